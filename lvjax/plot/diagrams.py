"""Bifurcation diagrams in one parameter and in two, and the hysteresis loops drawn over them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator

from lvjax.bifurcation.follow import BifurcationCurve
from lvjax.bifurcation.hysteresis import Hysteresis, Leg
from lvjax.bifurcation.results import Branch, CycleBranch, Diagram, Point
from lvjax.errors import InputError
from lvjax.plot.point_labels import mark_points
from lvjax.plot.portrait import portrait_axes
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    chosen_columns,
    line_style,
    plotted,
    prepare_axes,
    require_result,
    scale_hint,
    show_exponents_as_values,
)

Entries = list[tuple[Any, str]]

_BLUE, _RED = (line_style(index)["color"] for index in range(2))
_GREY = "0.25"
# Stable lines lie on top, as the branches of different faces often coincide in one species.
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"linestyle": "-", "linewidth": 2.0, "zorder": 3.0, "solid_capstyle": "butt"},
    "unstable": {"linestyle": (0, (4, 2.5)), "linewidth": 1.2, "zorder": 2.0},
    "neutral": {"linestyle": (0, (1, 1.2)), "linewidth": 2.0, "zorder": 2.5},
    "undecided": {"linestyle": (0, (1, 3)), "linewidth": 1.2, "zorder": 2.5},
}
_END: dict[str, Any] = {"color": _GREY, "linestyle": "-.", "linewidth": 0.8, "gid": "divergence"}
_SHADE = 0.1
_CURVES = {
    "fold": _LINES["stable"] | {"color": _BLUE},
    "Hopf, supercritical": _LINES["stable"] | {"color": _RED},
    "Hopf, subcritical": _LINES["unstable"] | {"color": _RED, "linewidth": 1.6},
    "Hopf, undecided": _LINES["neutral"] | {"color": _RED},
}

_MAX_PATHS = 30
# Blue and red belong to the diagram.
_LEG_COLOURS = {"up": line_style(2)["color"], "down": line_style(3)["color"]}


def diagram(
    result: Diagram | Branch | CycleBranch | BifurcationCurve | Sequence[BifurcationCurve],
    *,
    species: str | Sequence[str] | None = None,
    period: bool = False,
    log: bool = False,
    log_parameter: bool = False,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw branches against their parameter, or fold and Hopf curves in the plane of two.

    Solid is stable, dashed unstable and dotted neutral. A cycle is drawn as its least and
    greatest abundance, shaded between if it is stable. A branch that soars runs off the axes.

    Args:
        result: From `diagram`, `equilibrium_branch` or `cycle_branch`; or one curve from
            `follow`, or a list of them.
        species: The species to draw; by default all, each in its own colour.
        period: Draw the period of the cycles in place of abundance.
        log: Use a logarithmic vertical axis. Its coordinates are log10 of the values.
        log_parameter: Put the horizontal axis on a logarithmic scale.
        legend: Whether to add one.
        ax: Where to draw; by default on a new figure.
    """
    if isinstance(result, Diagram | Branch | CycleBranch):
        ax, entries = _draw_branches(result, species, period, log, log_parameter, ax)
    else:
        curves = _checked_curves(result)
        if species is not None or period:
            raise InputError("species and period do not apply to a plane of two parameters.")
        ax, entries = _draw_plane(curves, log, log_parameter, ax)
    if log:
        show_exponents_as_values(ax.yaxis)
    add_legend(ax, entries if legend else [])
    return ax


def _draw_branches(
    result: Diagram | Branch | CycleBranch,
    species: str | Sequence[str] | None,
    period: bool,
    log: bool,
    log_parameter: bool,
    ax: Axes | None,
) -> tuple[Axes, Entries]:
    """Draw a result in one parameter. Returns the axes, and the entries for their legend."""
    branches: list[Any]
    if isinstance(result, Diagram):
        branches, span = [*result.branches, *result.cycles], result.span
    else:
        branches, span = [result], (result.values.min(), result.values.max())
    columns = chosen_columns(result.species, species)
    names = [result.species[column] for column in columns]
    if period:
        if species is not None:
            raise InputError("Give species or period=True, not both.")
        branches = [branch for branch in branches if isinstance(branch, CycleBranch)]
        if not branches:
            raise InputError("period=True needs cycles, and this result has none.")
        columns, names = [0], ["period"]
    single = len(columns) == 1
    up = names[0] if single else "abundance"
    ax = _parameter_axes(ax, result.parameter, up, span[0], log_parameter)

    drawn, shown, divergence = [], set(), []
    # The smallest faces come last, so that their gaps cover the dashes of the others.
    for branch, column in itertools.product(branches[::-1], columns):
        cyclic = isinstance(branch, CycleBranch)
        colour = (_RED if cyclic else _BLUE) if single else line_style(column)["color"]
        sides = plotted(_sides(branch, column, period), log)
        drawn += [(plotted(branch.values, log_parameter), side) for side in sides]
        for stability, run in _runs(branch.stability):
            if not np.isfinite(sides[:, run]).any():
                continue
            shown.add((cyclic, stability))
            style = _style(cyclic, stability, colour)
            if stability != "stable" and len(branch.present) < len(branch.species):
                # Two dashed lines out of step would add up to a solid one.
                style["gapcolor"] = ax.get_facecolor()
            for side in sides:
                ax.plot(branch.values[run], side[run], **style)
            if len(sides) == 2 and stability == "stable":
                ax.fill_between(branch.values[run], *sides[:, run], fc=colour, alpha=_SHADE, lw=0)
        if branch.ends[1] == "diverging period":
            last = branch.values[-1]
            divergence = (
                [ax.axvline(last, **_END)] if period else ax.plot([last] * 2, sides[:, -1], **_END)
            )

    places = [(p, _places(p, branches, columns, period, log)) for p in result.points]
    entries: Entries = []
    if 1 < len(columns) <= MAX_NAMED_SPECIES:
        colours = [Patch(color=line_style(column)["color"]) for column in columns]
        entries += zip(colours, names, strict=True)
    for cyclic, stability in itertools.product((False, True), _LINES):
        if (cyclic, stability) in shown:
            style = _style(cyclic, stability, (_RED if cyclic else _BLUE) if single else _GREY)
            handle: Any = Line2D([], [], **style)
            if cyclic and stability == "stable" and not period:
                handle = (Patch(fc=style["color"], alpha=1.5 * _SHADE, lw=0), handle)
            entries.append((handle, style["gid"]))
    entries += [(line, "period diverges") for line in divergence] + mark_points(ax, places)

    if span[0] < span[1]:
        ax.set_xlim(span)
    if shown:
        marked = np.concatenate([[] if log else [0], *(spots[:, 1] for _, spots in places)])
        ax.set_ylim(_limits(drawn, marked, log))
        if not log and not single:
            peaks = [max(_sides(b, column, False).max() for b in branches) for column in columns]
            add_caption(ax, scale_hint(np.minimum(peaks, ax.get_ylim()[1]), names))
    else:
        add_caption(ax, [f"no {'positive ' * log}equilibrium was found"])
    return ax, entries


def _parameter_axes(
    ax: Axes | None, across: str, up: str, least: float, log_parameter: bool
) -> Axes:
    if log_parameter and least <= 0:
        raise InputError(f"A logarithmic axis needs {across} above 0; it reaches {least:g}.")
    ax = portrait_axes(prepare_axes(ax), across, up)
    if isinstance(locator := ax.yaxis.get_major_locator(), AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])
    if log_parameter:
        ax.set_xscale("log")
    return ax


def _style(cyclic: bool, stability: str, colour: str) -> dict[str, Any]:
    name = f"{stability} {'cycle' if cyclic else 'equilibrium'}"
    thinner = {"linewidth": 0.7 * _LINES[stability]["linewidth"] + 0.1} if cyclic else {}
    return _LINES[stability] | thinner | {"color": colour, "gid": name}


def _sides(branch: Branch | CycleBranch, column: int, period: bool) -> np.ndarray:
    """The values along each line that stands for a branch."""
    if isinstance(branch, Branch):
        return branch.xs[None, :, column]
    if period:
        return branch.periods[None]
    return np.stack([branch.least[:, column], branch.greatest[:, column]])


def _runs(states: np.ndarray) -> Iterator[tuple[str, slice]]:
    """Runs of samples with one stability. Neighbours share the bifurcation point."""
    words = "unstable", "stable", "undecided"
    either = {word: (states[:-1] == word) | (states[1:] == word) for word in words}
    start = 0
    for word, steps in itertools.groupby(np.select([*either.values()], [*either], "neutral")):
        end = start + len(list(steps))
        yield str(word), slice(start, end + 1)
        start = end


def _places(
    point: Point, branches: Sequence[Any], columns: Sequence[int], period: bool, log: bool
) -> np.ndarray:
    """Where a point is marked, the highest place first."""
    values = np.array([point.period]) if period else np.asarray(point.x)[columns]
    for branch in branches:
        # A point of cycles holds any one state of its cycle, so it is marked on the envelope.
        if isinstance(branch, CycleBranch) and any(point is own for own in branch.points):
            misfit = np.abs(branch.values - point.value) + np.abs(branch.periods - point.period)
            values = np.concatenate(
                [_sides(branch, c, period)[:, misfit.argmin()] for c in columns]
            )
    heights = -np.sort(-plotted(values, log))
    return np.column_stack([np.full(len(heights), point.value), heights])


def _limits(
    lines: Sequence[tuple[np.ndarray, np.ndarray]], marked: np.ndarray, log: bool
) -> tuple[float, float]:
    """Room for the marked heights, and for each line unless its last tenth dwarfs the rest."""
    usual, every = [marked[np.isfinite(marked)]], []
    for values, heights in lines:
        finite = np.isfinite(heights)
        if finite.sum() > 1:
            travel = np.abs(np.gradient(values[finite]))
            order = np.argsort(heights[finite])
            shares = np.cumsum(travel[order])
            usual.append(np.interp([0.1, 0.9] * shares[-1:], shares, heights[finite][order]))
        else:
            usual.append(heights[finite])
        every.append(heights[finite])
    low, high = np.quantile(np.concatenate(usual), [0, 1])
    least, greatest = np.quantile(np.concatenate(usual + every), [0, 1])
    room = max(high - low, 1.0 * log) or abs(greatest) or 1.0
    bottom = least if low - least <= 2 * room else low - room / 2
    top = greatest if greatest - high <= 2 * room else high + room / 2
    margin = (top - bottom) or room
    return bottom - 0.04 * margin, top + 0.08 * margin


def _checked_curves(result: Any) -> list[BifurcationCurve]:
    curves = list(result) if isinstance(result, list | tuple) else [result]
    if not curves or not all(isinstance(curve, BifurcationCurve) for curve in curves):
        raise InputError(
            "plot.diagram needs a diagram, one branch, or curves from follow; got "
            f"{type(result).__name__}."
        )
    if len({frozenset(curve.parameters) for curve in curves}) > 1:
        raise InputError("The curves must all lie in the plane of the same two parameters.")
    return curves


def _draw_plane(
    curves: Sequence[BifurcationCurve], log: bool, log_parameter: bool, ax: Axes | None
) -> tuple[Axes, Entries]:
    across, up = curves[0].parameters
    tracks = [
        curve.values[:, [curve.parameters.index(n) for n in (across, up)]] for curve in curves
    ]
    least = np.concatenate(tracks).min(axis=0)
    ax = _parameter_axes(ax, across, up, least[0], log_parameter)

    handles, places = {}, []
    for curve, track in zip(curves, tracks, strict=True):
        signs = np.nan_to_num(curve.lyapunov_coefficients).copy()
        for point in curve.points:
            place = np.array([[point.params[across], point.params[up]]])
            signs[np.isclose(track, place, rtol=1e-9, atol=0).all(axis=1)] = 0
            places.append((point, np.column_stack([place[:, 0], plotted(place[:, 1], log)])))
        births = np.select([signs < 0, signs > 0], ["stable", "unstable"], "neutral")
        for cycles, run in _runs(births):
            word = {"stable": "supercritical", "unstable": "subcritical"}.get(cycles, "undecided")
            name = "fold" if curve.kind == "fold" else f"Hopf, {word}"
            (handles[name],) = ax.plot(
                track[run, 0], plotted(track[run, 1], log), gid=f"{name} curve", **_CURVES[name]
            )
    if not log_parameter:
        # The first parameter is free, and may go far beyond any value of interest.
        marked = np.array([place[0, 0] for _, place in places])
        ax.set_xlim(_limits([(track[:, 1], track[:, 0]) for track in tracks], marked, False))
    entries = [(handles[name], name) for name in _CURVES if name in handles]
    return ax, entries + mark_points(ax, places)


def hysteresis(
    sweep: Hysteresis,
    *,
    diagram: Diagram | None = None,
    species: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw one species on the way up and on the way down, with a triangle at each jump.

    Args:
        sweep: The result of `lvjax.hysteresis`.
        diagram: The result of `lvjax.diagram` in the same parameter, to draw behind it.
        species: The species to draw; by default the first.
        log: Use a logarithmic vertical axis. Its coordinates are log10(abundance).
        ax: Where to draw; by default on a new figure.
    """
    require_result(sweep, Hysteresis, "plot.hysteresis needs the result of lvjax.hysteresis")
    if not isinstance(species, str | None):
        raise InputError("plot.hysteresis draws one species: give its name.")
    column = chosen_columns(sweep.species, species)[0]
    name, limits = sweep.species[column], []
    entries: Entries = []
    if diagram is None:
        ax = portrait_axes(prepare_axes(ax), sweep.parameter, name)
    elif isinstance(diagram, Diagram) and diagram.parameter == sweep.parameter:
        ax, entries = _draw_branches(diagram, name, False, log, False, ax)
        limits = list(ax.get_ylim())
    else:
        raise InputError(f"diagram must be the result of lvjax.diagram in {sweep.parameter}.")

    drawn = [_draw_leg(ax, leg, column, log) for leg in sweep.legs]
    add_legend(ax, [entry for entry, _ in drawn] + entries)
    heights = np.concatenate([part[np.isfinite(part)] for _, part in drawn] + [[] if log else [0]])
    if heights.size:
        margin = 0.04 * (np.ptp(heights) or 1)
        limits += [heights.min() - margin, heights.max() + margin]
        ax.set_ylim(min(limits), max(limits))
    ax.set_xlim(sweep.up.values[0], sweep.up.values[-1])
    if sweep.up.xs.ndim > 2:
        count = len(sweep.up.xs)
        add_caption(ax, [f"{_MAX_PATHS} of " * (count > _MAX_PATHS) + f"{count} paths"])
    if log:
        show_exponents_as_values(ax.yaxis)
    return ax


def _draw_leg(ax: Axes, leg: Leg, column: int, log: bool) -> tuple[tuple[Any, str], np.ndarray]:
    """The leg's entry in the legend, and the heights that were drawn."""
    colour = _LEG_COLOURS[leg.direction]
    heights = plotted(np.atleast_2d(leg.xs[..., column])[:_MAX_PATHS], log)
    curves = [np.column_stack([leg.values, path]) for path in heights]
    opacity = max(0.9 / np.sqrt(len(curves)), 0.25)
    style: dict[str, Any] = {"color": colour, "linewidth": 1.1, "zorder": 3.5}
    ax.add_collection(LineCollection(curves, alpha=opacity, gid=leg.direction, **style))

    marker = ">" if leg.direction == "up" else "<"
    middles = plotted(np.array([(j.before + j.after)[column] / 2 for j in leg.jumps]), log)
    places = [jump.value for jump in leg.jumps]
    ax.plot(places, middles, marker, color=colour, mec="black", mew=0.6, zorder=4, gid="jumps")
    first = np.atleast_1d(leg.jump)
    label = "no jump found"
    if leg.jumps:
        middle = np.nanmedian(first)
        label = f"jump at {middle:.4g}" if len(first) == 1 else f"median jump {middle:.4g}"
    handle = Line2D([], [], marker=marker if leg.jumps else "", mec="black", mew=0.6, **style)
    return (handle, f"{leg.direction}: {label}"), heights
