"""Portraits of one and two species: the phase line and plane, and the trace-determinant chart."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lvjax.analysis.equilibria import find as finder
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.long_run.basins import basins as find_basins
from lvjax.analysis.plane import nullclines as zero_sets
from lvjax.analysis.plane import orbits as chosen
from lvjax.analysis.plane.frame import Curve, Frame, Points, grid, runs, velocities
from lvjax.analysis.plane.limits import frame_of_equilibria, plane_contents
from lvjax.analysis.plane.tracing import trace
from lvjax.analysis.units import natural_units
from lvjax.errors import InputError
from lvjax.models import Model
from lvjax.plot import portrait
from lvjax.plot.portrait import Legend
from lvjax.plot.style import add_caption, add_label, add_legend, line_style
from lvjax.theory.lyapunov import lyapunov_function

_ARROWS = 17
_CELLS = 128
_TINTS = ("#DCEBF5", "#FBE5D3", "#DAF0E6", "#F4E2EE", "#FAF3CC", "#E4E1F5")
_LEVEL_COLOUR = "#B8860B"


def phase_line(
    model: Model,
    *,
    ax: Axes | None = None,
    xlim: tuple[float, float] | None = None,
    legend: bool = True,
) -> Axes:
    """Draw one species' growth against its abundance, with the equilibria and the flow between."""
    model = portrait.require_portrait(model, 1, "plot.phase_line")
    limits = None if xlim is None else portrait.check_limits(xlim, "xlim")
    points = list(finder.equilibria(model))
    low, high = limits or (0.0, frame_of_equilibria(model, points).high[0])
    seen = [eq for eq in points if low <= eq.x[0] <= high and not eq.dimension]
    cuts = np.unique([low, *(eq.x[0] for eq in seen), high])
    xs = np.unique([np.linspace(a, b, 201) for a, b in itertools.pairwise(cuts)])
    rates = velocities(model, xs[:, None])[:, 0]

    (name,) = model.species
    ax = portrait.portrait_axes(ax, name, f"growth of {name}")
    ax.set_xlim(low, high)
    ax.plot(xs, rates, linewidth=1.9, gid="growth", **line_style(0))
    ax.fill_between(xs, rates, color=line_style(0)["color"], alpha=0.1, linewidth=0)
    (line,) = ax.plot([low, high], [0, 0], color="black", linewidth=1.5, zorder=3)
    for a, b in itertools.pairwise(cuts):
        middle = (a + b) / 2
        sign = np.sign(velocities(model, np.array([middle]))[0])
        if abs(sign) == 1 and b - a > 0.04 * (high - low):
            half = 0.012 * sign * (high - low)
            ax.add_artist(portrait.arrowhead((middle - half, 0), (middle + half, 0), line))
    marks = portrait.mark_equilibria(ax, seen, [(eq.x[0], 0) for eq in seen])
    if any(eq.dimension for eq in points):
        still = np.column_stack([xs, np.where(rates == 0, 0, np.nan)])
        marks |= portrait.draw_curves(ax, [still], "equilibria", **portrait.CONTINUUM)
    # The steep tail beyond the last equilibrium must not flatten the humps before it.
    between = np.abs(np.nan_to_num(rates[xs <= cuts[-2]], posinf=0, neginf=0)).max(initial=0)
    if between > 0 and limits is None:
        ax.set_ylim(*np.clip(ax.get_ylim(), -1.5 * between, 1.5 * between))
    if legend:
        add_legend(ax, marks)
    return ax


def phase_plane(
    model: Model,
    *,
    ax: Axes | None = None,
    starts: Any = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    log: bool = False,
    flow: bool = True,
    nullclines: bool = True,
    equilibria: bool = True,
    orbits: bool = True,
    separatrices: bool = True,
    cycles: bool = True,
    lyapunov: bool = False,
    basins: bool = False,
    legend: bool = True,
) -> Axes:
    """Draw the phase plane of two species. Each layer has a switch of its name.

    Args:
        starts: States from which to draw orbits, in place of the automatic ones.
        xlim: The first species' range, and `ylim` the second's. By default they hold the
            equilibria, the cycles, the turns of the nullclines and the orbits from `starts`.
        log: Whether both axes are logarithmic. Equilibria on an axis are then out of view.
        lyapunov: Whether to draw level sets of Volterra's Lyapunov function.
        basins: Whether to shade each start by where it ends up.
    """
    model = portrait.require_portrait(model, 2, "plot.phase_plane")
    starts = portrait.check_starts(model, starts)
    if starts is not None and not orbits:
        raise InputError("With orbits=False, starts would be ignored.")
    if starts is not None and log and not starts.all():
        raise InputError("Log axes cannot show a start at which a species is absent.")
    ranges = [
        None if limits is None else portrait.check_limits(limits, name, log=log)
        for name, limits in (("xlim", xlim), ("ylim", ylim))
    ]
    function = lyapunov_function(model) if lyapunov else None
    points = list(finder.equilibria(model))
    frame, loops, nested = plane_contents(model, points, starts, log=log, cycles=cycles)
    ends = [given or own for given, own in zip(ranges, zip(*frame[:2], strict=True), strict=True)]
    low, high = np.transpose(ends)
    frame = Frame(low, high, log)

    ax = portrait.portrait_axes(ax, *model.species)
    if log:
        ax.set(xscale="log", yscale="log")
    ax.set(xlim=ends[0], ylim=ends[1])
    behind = _draw_basins(ax, model, frame) if basins else {}
    behind |= {} if function is None else _draw_level_sets(ax, function, frame)
    if flow:
        _draw_flow(ax, model, frame)
    lines = _draw_nullclines(ax, model, frame) if nullclines else {}
    for stability, dashes in ("stable", "-"), ("unstable", (0, (3.5, 1.8))):
        curves = [loop.xs for loop in loops if loop.stability == stability]
        style = {"color": "black", "linewidth": 2.1, "linestyle": dashes, "zorder": 5}
        lines |= portrait.draw_curves(ax, curves, f"{stability} cycle", frame, **style)
    drawn = [_upsampled(loop.xs, frame) for loop in loops]
    if separatrices:
        lines |= _draw_separatrices(ax, model, points, frame, drawn)
    if starts is not None:
        curves = [trace(model, start, frame, length=25, reach=200) for start in starts]
        lines |= portrait.draw_curves(ax, curves, "orbit", frame, **portrait.ORBIT)
        seen = starts[frame.holds(starts)]
        lines |= portrait.draw_curves(
            ax, [seen], "start", marker=".", ls="none", clip_on=False, **portrait.ORBIT
        )
    elif orbits:
        curves = [loop.xs for loop in nested]
        whole = model.quadratic and nested and xlim is None and ylim is None
        if not whole:
            drawn += [_upsampled(curve, frame) for curve in curves]
            closed = [loop.xs for loop in loops]
            curves += chosen.filling_orbits(model, frame, drawn, points, closed)
        lines |= portrait.draw_curves(ax, curves, "orbit", frame, **portrait.ORBIT)
    marks = _draw_equilibria(ax, model, points, frame) if equilibria else {}
    if legend:
        add_legend(ax, lines | marks | behind)
    return ax


def _upsampled(curve: Curve, frame: Frame) -> Curve:
    """A loop with points close enough together to measure distances to it."""
    places = np.linspace(0, len(curve) - 1, 4 * len(curve))
    u = frame.to_unit(curve)
    return frame.from_unit(np.column_stack([np.interp(places, range(len(u)), c) for c in u.T]))


def _draw_basins(ax: Axes, model: Model, frame: Frame) -> Legend:
    """Shade each cell by where its centre ends up. Undecided cells are grey."""
    ranges = dict(zip(model.species, zip(frame.low, frame.high, strict=True), strict=True))
    found = find_basins(model, ranges=ranges, resolution=_CELLS, log=frame.log)
    # The label of an undecided start is -1, the last colour.
    colours = to_rgba_array([*(_TINTS[i % len(_TINTS)] for i in range(len(found.names))), "0.88"])
    edges = frame.from_unit(np.linspace([0, 0], [1, 1], _CELLS + 1))
    ax.pcolormesh(*edges.T, colours[found.labels.T], zorder=0, rasterized=True, gid="basins")
    names = [*(f"to {name}" for name in found.names), "fate undecided"]
    return {names[i]: Patch(facecolor=colours[i]) for i in np.unique(found.labels)}


def _draw_level_sets(ax: Axes, function: Callable[[Points], np.ndarray], frame: Frame) -> Legend:
    """Level sets of Volterra's function, which enclose areas that grow evenly in radius."""
    # Dense near the axes, where the function rises like a logarithm.
    side = np.linspace(1e-3, 1, 301) ** (1 if frame.log else 2)
    xs = frame.from_unit(grid(side, side))
    values = function(xs)
    areas = np.outer(np.gradient(side), np.gradient(side))
    shares = np.linspace(0.12, 0.96, 8) ** 2
    levels = np.unique(np.quantile(values, shares, weights=areas, method="inverted_cdf"))
    style: dict[str, Any] = {"colors": _LEVEL_COLOUR, "linewidths": 0.9, "linestyles": "dashed"}
    ax.contour(xs[..., 0], xs[..., 1], values, levels, zorder=1, **style).set_gid("level sets")
    return {"Lyapunov level": Line2D([], [], color=_LEVEL_COLOUR, linewidth=0.9, linestyle="--")}


def _draw_flow(ax: Axes, model: Model, frame: Frame) -> None:
    side = (np.arange(_ARROWS) + 0.5) / _ARROWS
    u = grid(side, side).reshape(-1, 2)
    half = 0.26 / _ARROWS * frame.headings(model, frame.from_unit(u))
    moving = np.isfinite(half).all(axis=1)
    tails, tips = frame.from_unit((u - half)[moving]), frame.from_unit((u + half)[moving])
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.0026}
    style |= {"headwidth": 4.2, "headlength": 5, "headaxislength": 4.4, "color": "0.76"}
    if moving.any():
        ax.quiver(*tails.T, *(tips - tails).T, zorder=1.5, gid="flow", **style)


def _draw_nullclines(ax: Axes, model: Model, frame: Frame) -> Legend:
    legend: Legend = {}
    found = zero_sets.nullclines(model, frame), zero_sets.axis_nullclines(model, frame)
    for i, (name, inner, axes) in enumerate(zip(model.species, *found, strict=True)):
        # Above the spines, or the axes' own nullclines would be hidden.
        style = line_style(i)
        style.update(linewidth=1.9, zorder=2.8, clip_on=False)
        legend |= portrait.draw_curves(
            ax, inner + axes, f"{name} nullcline", solid_capstyle="butt", **style
        )
    return legend


def _draw_separatrices(
    ax: Axes, model: Model, points: Sequence[Equilibrium], frame: Frame, drawn: list[Curve]
) -> Legend:
    """Draw the saddles' manifolds, and add them to `drawn`."""
    legend: Legend = {}
    cycles = list(drawn)
    for direction, label, colour in (-1, "stable manifold", 2), (1, "unstable manifold", 3):
        curves = [
            branch
            for eq in points
            if eq.kind == "saddle"
            for branch in chosen.separatrices(model, eq, frame, direction, cycles)
        ]
        style = line_style(colour) | {"linewidth": 1.5, "zorder": 4}
        legend |= portrait.draw_curves(ax, curves, label, frame, **style)
        drawn += curves
    return legend


def _draw_equilibria(ax: Axes, model: Model, points: Sequence[Equilibrium], frame: Frame) -> Legend:
    dimension = max((eq.dimension for eq in points), default=0)
    if dimension == 2:
        add_caption(ax, ["every state is an equilibrium"])
        return {}
    curves = zero_sets.continua(model, frame) if dimension else []
    curves = [run for curve in curves for run in runs(curve, frame.holds(curve))]
    # A continuum that was not traced, as on a nullcline with no change of sign, keeps its mark.
    seen = [eq for eq in points if frame.holds(np.asarray(eq.x)) and not (eq.dimension and curves)]
    marks = portrait.mark_equilibria(ax, seen, [eq.x for eq in seen])
    return marks | portrait.draw_curves(ax, curves, "equilibria", **portrait.CONTINUUM)


def trace_determinant(model: Model, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """Place a pair's equilibria, labelled by their abundances, among nodes, spirals and saddles."""
    model = portrait.require_portrait(model, 2, "plot.trace_determinant")
    found = finder.equilibria(model)
    points = [eq for eq in found if np.isfinite(eq.eigenvalues).all()]
    places = np.reshape([(eq.eigenvalues.sum(), eq.eigenvalues.prod()) for eq in points], (-1, 2))
    places = places.real
    traces, determinants = np.abs(places).max(axis=0, initial=0)
    # In these proportions the parabola leaves every region room for its name.
    width = max(1.3 * traces, 2.7 * np.sqrt(determinants)) or natural_units(model).rate
    top = min(max(1.4 * determinants, width**2 / 16), width**2 / 5)
    bottom = min(1.45 * places[:, 1].min(initial=0), -0.4 * top)

    ax = portrait.portrait_axes(ax, "trace", "determinant")
    ax.set(xlim=(-width, width), ylim=(bottom, top))
    edge = 2 * np.sqrt(top)
    text: dict[str, Any] = {"ha": "center", "va": "center", "color": "0.35", "style": "italic"}
    for sign, word, colour in (-1, "stable", 0), (1, "unstable", 1):
        side = sign * np.linspace(0, width, 201)
        parabola, fill = side**2 / 4, {"color": line_style(colour)["color"], "linewidth": 0}
        ax.fill_between(side, 0, parabola, alpha=0.2, **fill)
        ax.fill_between(side, parabola, np.maximum(parabola, top), alpha=0.07, **fill)
        ax.plot(side, parabola, color="0.3", linewidth=1, gid="repeated eigenvalues")
        ax.text(sign * 0.42 * edge, 0.88 * top, f"{word}\nspirals", **text)
        ax.text(sign * (0.3 * edge + 0.55 * width), 0.2 * top, f"{word}\nnodes", **text)
    ax.axhspan(bottom, 0, color="0.95", linewidth=0, zorder=0)
    ax.text(-0.8 * width, 0.85 * bottom, "saddles", **text)
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot([0, 0], [0, top], color="0.3", linewidth=1, linestyle="--")

    marks = portrait.mark_equilibria(ax, points, places)
    taken: list[np.ndarray] = []
    for eq, place in zip(points, places, strict=True):
        unit = place / [2 * width, top - bottom]
        crowd = sum(bool((np.abs(unit - other) < [0.18, 0.05]).all()) for other in taken)
        taken.append(unit)
        lift = (11 + 11 * (crowd // 2)) * (-1) ** (crowd + (place[1] < 0))
        add_label(ax, f"({eq.x[0]:.3g}, {eq.x[1]:.3g})", place, lift, fontsize=9)
    if missing := len(found) - len(points):
        add_caption(ax, [f"{missing} with no finite Jacobian not shown"])
    if legend:
        add_legend(ax, marks)
    return ax
