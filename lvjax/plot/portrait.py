"""The marks that all phase portraits share: equilibria, orbits and their arrowheads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame, lengths, runs
from lvjax.errors import InputError
from lvjax.integrate.options import check_state
from lvjax.models import Model, require_model, require_single, structure_of
from lvjax.models.arrays import without_tracers
from lvjax.plot.style import LITERAL, prepare_axes

Legend = dict[str, Any]
"""The artist that stands for each label."""

MAX_STARTS = 500
PORTRAIT_SIZE = (6.9, 4.6)
ORBIT: dict[str, Any] = {"color": "0.3", "linewidth": 0.9, "zorder": 3}
CONTINUUM: dict[str, Any] = {"color": "black", "linewidth": 5, "linestyle": (0, (0.01, 1.5))}
CONTINUUM |= {"dash_capstyle": "round", "zorder": 6, "clip_on": False}

_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"markerfacecolor": "black"},
    "unstable": {},
    "saddle": {"fillstyle": "left", "markerfacecolor": "black", "markerfacecoloralt": "white"},
    "centre": {"marker": "P", "markerfacecolor": "0.6"},
    "undecided": {"marker": "D", "markerfacecolor": "0.6", "markersize": 7},
    "on a continuum": {"marker": "s", "markerfacecolor": "0.6", "markersize": 7},
}
_RIGHT_PLOT = {1: "plot.phase_line", 2: "plot.phase_plane", 3: "plot.phase_space or plot.simplex"}


def require_portrait(model: Model, count: int | None, verb: str) -> Model:
    """The model's plain values, if it is autonomous and has `count` species."""
    require_model(model, verb)
    require_single(model, verb)
    if not model.autonomous:
        frozen = ", or draw model.at(t)" if hasattr(model, "at") else ""
        raise InputError(
            f"{verb} needs an autonomous model, but these equations depend on t. Simulate it and "
            f"use plot.trajectory{frozen}."
        )
    if complications := structure_of(model).complications:
        raise InputError(
            f"{verb} needs smooth ordinary differential equations, but this model has "
            f"{' and '.join(complications)}. Simulate it and use plot.trajectory."
        )
    if count not in (None, has := len(model.species)):
        right = _RIGHT_PLOT.get(has, "plot.interaction_graph or plot.trajectory")
        raise InputError(f"{verb} draws {count} species, but this model has {has}. Use {right}.")
    return without_tracers(model, verb)


def check_starts(model: Model, starts: Any) -> Curve | None:
    """One start or several, as rows."""
    if starts is None:
        return None
    rows = np.atleast_2d(np.asarray(check_state(model, starts, "starts", members=True), float))
    if not 0 < len(rows) <= MAX_STARTS:
        raise InputError(f"starts must hold 1 to {MAX_STARTS} states; got {len(rows)}.")
    return rows


def check_limits(limits: Any, name: str, *, log: bool = False) -> tuple[float, float]:
    """The two ends of an axis."""
    try:
        low, high = map(float, np.asarray(limits, float))
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high < np.inf or (log and low == 0):
        least = "0 < low < high on log axes" if log else "0 <= low < high"
        raise InputError(f"{name} must be (low, high) with {least}; got {limits!r}.")
    return low, high


def portrait_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The given axes or new ones, with labels that stay literal text."""
    if isinstance(ax, Axes) and ax.name != "rectilinear":
        raise InputError(f"ax must be ordinary, flat axes; got the projection {ax.name!r}.")
    ax = prepare_axes(ax, PORTRAIT_SIZE)
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)
    return ax


def mark_equilibria(ax: Axes, points: Sequence[Equilibrium], places: Any) -> Legend:
    """Mark each equilibrium at its place, by what its linearisation says."""
    legend: Legend = {}
    for label, mark in _MARKS.items():
        here = [place for eq, place in zip(points, places, strict=True) if _mark_of(eq) == label]
        if here:
            style: dict[str, Any] = {"marker": "o", "markersize": 8.5, "markerfacecolor": "white"}
            style |= mark
            style |= {"color": "black", "linestyle": "none", "markeredgewidth": 1.1, "zorder": 8}
            (legend[label],) = ax.plot(*np.transpose(here), clip_on=False, gid=label, **style)
            legend[label].set_in_layout(False)
    return legend


def draw_curves(
    ax: Axes, curves: Sequence[Curve], label: str, frame: Frame | None = None, **style: Any
) -> Legend:
    """Draw curves under one label. With a frame they are orbits, and get arrowheads within it."""
    legend: Legend = {}
    for curve in curves:
        (legend[label],) = ax.plot(*curve.T, gid=label, **style)
        if frame is not None:
            _add_arrowheads(ax, curve, frame, legend[label])
    return legend


def _add_arrowheads(ax: Axes, curve: Curve, frame: Frame, line: Line2D) -> None:
    """One to three heads along each part of an orbit that is in view."""
    for part in runs(curve, frame.holds(curve)):
        u = frame.to_unit(part)
        run = lengths(u)
        count = int(np.clip(round(run[-1] / 0.8), run[-1] > 0.08, 3))
        for place in (np.arange(count) + 0.45) / max(count, 1) * run[-1]:
            ends = [[np.interp(place + d, run, column) for column in u.T] for d in (-0.012, 0.004)]
            tail, tip = frame.from_unit(np.array(ends))
            ax.add_artist(arrowhead(tail, tip, line))


def arrowhead(tail: Any, tip: Any, line: Line2D, kind: type = FancyArrowPatch) -> FancyArrowPatch:
    """A head with no shaft, in the manner of `line`."""
    head = kind(
        tail,
        tip,
        arrowstyle="-|>,head_length=0.55,head_width=0.2",
        mutation_scale=11 + 3 * line.get_linewidth(),
        color=line.get_color(),
        linewidth=0,
        shrinkA=0,
        shrinkB=0,
        zorder=line.get_zorder(),
        clip_on=False,
    )
    head.set_in_layout(False)
    return head


def _mark_of(eq: Equilibrium) -> str:
    if eq.dimension:
        return "on a continuum"
    return "saddle" if "saddle" in eq.kind else "centre" if eq.kind == "centre" else eq.stability
