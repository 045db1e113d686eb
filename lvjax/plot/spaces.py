"""Three species: in space, and by their shares on a triangle."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import proj3d

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.equilibria.find import equilibria
from lvjax.analysis.plane.frame import Curve, Frame, lengths, runs
from lvjax.analysis.plane.limits import bounded_orbits, frame_of_equilibria, widened
from lvjax.analysis.plane.orbits import boundary_connections, telling_starts
from lvjax.analysis.plane.tracing import trace
from lvjax.deferred import plt
from lvjax.errors import InputError
from lvjax.models import Model
from lvjax.plot.portrait import (
    PORTRAIT_SIZE,
    Legend,
    arrowhead,
    check_starts,
    draw_curves,
    mark_equilibria,
    portrait_axes,
    require_portrait,
)
from lvjax.plot.style import LITERAL, add_label, add_legend, line_style

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
_ORBIT = line_style(0) | {"linewidth": 0.9, "zorder": 3}
_INVASION = line_style(1) | {"linewidth": 1.6, "zorder": 4}
_START: dict[str, Any] = line_style(0) | {"marker": ".", "linestyle": "none", "zorder": 3}


def phase_space(
    model: Model, *, ax: Axes | None = None, starts: Any = None, legend: bool = True
) -> Axes:
    """Draw orbits and equilibria of three species in three dimensions.

    Args:
        ax: Axes made with `projection="3d"`. Turn the view with `ax.view_init`.
        starts: States from which to draw orbits, in place of the automatic ones.
    """
    model = require_portrait(model, 3, "plot.phase_space")
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise InputError('ax must be three-dimensional: make it with projection="3d".')
    frame, points, orbits, invasions = _scene(model, check_starts(model, starts))
    if ax is None:
        ax = plt.figure(figsize=PORTRAIT_SIZE, layout="constrained").add_subplot(projection="3d")
    space: Any = ax
    space.computed_zorder = False
    space.view_init(elev=20, azim=28)
    space.set_box_aspect((1, 1, 0.9), zoom=0.98)
    space.set(xlim=(0, frame.high[0]), ylim=(0, frame.high[1]), zlim=(0, frame.high[2]))
    space.grid(False)
    for axis, name in zip((space.xaxis, space.yaxis, space.zaxis), model.species, strict=True):
        axis.set_label_text(name, **LITERAL)
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.pane.set(facecolor="0.975", edgecolor="0.7", alpha=1)
    entries = _draw_in_space(ax, orbits, "orbit", frame, _ORBIT)
    entries |= draw_curves(ax, [np.array([orbit[0] for orbit in orbits])], "start", **_START)
    entries |= _draw_in_space(ax, invasions, "invasion", frame, _INVASION)
    entries |= mark_equilibria(ax, points, [eq.x for eq in points])
    if legend:
        add_legend(ax, entries)
    return ax


def simplex(
    model: Model, *, ax: Axes | None = None, starts: Any = None, legend: bool = True
) -> Axes:
    """Draw three species by their shares of the total, on a triangle with one at each corner.

    The total is not shown, so orbits may seem to cross, and the species should share a unit.

    Args:
        starts: States from which to draw orbits, in place of the automatic ones.
    """
    model = require_portrait(model, 3, "plot.simplex")
    starts = check_starts(model, starts)
    if starts is not None and not starts.any(axis=1).all():
        raise InputError("A start with no species present has no shares.")
    _, points, orbits, invasions = _scene(model, starts)
    ax = portrait_axes(ax, "", "")
    ax.set(xlim=(-0.08, 1.08), ylim=(-0.12, 0.98), aspect="equal")
    ax.set_axis_off()
    ax.fill(*_CORNERS.T, facecolor="0.975", edgecolor="0.5", linewidth=0.8)
    for name, corner, up in zip(model.species, _CORNERS, (-1, -1, 1), strict=True):
        add_label(ax, name, corner, 15 * up, **LITERAL)
    view = Frame(np.full(2, -0.01), np.full(2, 1.01))
    entries = draw_curves(ax, list(map(_shares, orbits)), "orbit", view, **_ORBIT)
    entries |= draw_curves(ax, [_shares(np.array([o[0] for o in orbits]))], "start", **_START)
    entries |= draw_curves(ax, list(map(_shares, invasions)), "invasion", view, **_INVASION)
    points = [eq for eq in points if eq.present]
    entries |= mark_equilibria(ax, points, [_shares(np.asarray(eq.x)) for eq in points])
    if legend:
        add_legend(ax, entries)
    return ax


def _scene(
    model: Model, starts: Curve | None
) -> tuple[Frame, list[Equilibrium], list[Curve], list[Curve]]:
    """What both figures show: the view, equilibria, orbits, and connections along the boundary."""
    points = list(equilibria(model))
    frame = frame_of_equilibria(model, points)
    length = 32.0
    if starts is None:
        starts = telling_starts(points, frame)
        length = max(length / len(starts), 6)
    frame = widened(frame, [starts])
    frame = widened(frame, bounded_orbits(model, starts, frame))
    invasions = boundary_connections(model, points, frame)
    frame = widened(frame, [curve for curve in invasions if (curve < 2.5 * frame.high).all()])
    orbits = [trace(model, start, frame, length=length, reach=1) for start in starts]
    return frame, points, orbits, invasions


def _shares(xs: np.ndarray) -> np.ndarray:
    total = xs.sum(axis=-1, keepdims=True)
    return xs / np.where(total > 0, total, np.nan) @ _CORNERS


def _draw_in_space(
    ax: Axes, curves: list[Curve], label: str, frame: Frame, style: dict[str, Any]
) -> Legend:
    # Three-dimensional axes do not clip.
    parts = [part for curve in curves for part in runs(curve, frame.holds(curve))]
    legend = draw_curves(ax, parts, label, **style)
    for part in parts:
        run = lengths(frame.to_unit(part))
        count = int(np.clip(round(run[-1] / 2), run[-1] > 0.1, 3))
        for place in (np.arange(count) + 0.45) / max(count, 1) * run[-1]:
            ends = [[np.interp(place + d, run, column) for column in part.T] for d in (-0.02, 0)]
            ax.add_artist(arrowhead(ends[0], ends[1], legend[label], _HeadInSpace))
    return legend


class _HeadInSpace(FancyArrowPatch):
    """An arrowhead between two points in space, which follows the view as it turns."""

    def __init__(self, tail: Any, tip: Any, **style: Any) -> None:
        super().__init__((0, 0), (1, 1), **style)
        self._ends = np.transpose([tail, tip])

    def do_3d_projection(self) -> float:
        xs, ys, depths = proj3d.proj_transform(*self._ends, self.axes.M)  # type: ignore[union-attr]
        self.set_positions((xs[0], ys[0]), (xs[1], ys[1]))
        return depths.min()
