"""Who affects whom, as a signed graph."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from lvjax.analysis.jacobian import jacobian
from lvjax.analysis.plane.frame import velocities
from lvjax.analysis.units import glv_coefficients
from lvjax.errors import InputError
from lvjax.integrate.options import check_state
from lvjax.models import Model
from lvjax.plot.portrait import portrait_axes, require_portrait
from lvjax.plot.style import LITERAL, add_legend, line_style

MAX_GRAPH_SPECIES = 40

_EDGES = {
    1: ("helps", "-|>,head_length=0.6,head_width=0.25", ">", line_style(0)["color"]),
    -1: ("harms", "|-|,widthA=0,widthB=0.33", "|", line_style(1)["color"]),
}


def interaction_graph(
    model: Model, *, at: Any = None, ax: Axes | None = None, legend: bool = True
) -> Axes:
    """Draw an edge from each species to those whose per-capita growth it raises or lowers.

    Args:
        at: The state at which to take the signs, with every species present. Only a model that
            is not quadratic takes one, since its signs can change.
    """
    model = require_portrait(model, None, "plot.interaction_graph")
    count = len(model.species)
    if count > MAX_GRAPH_SPECIES:
        raise InputError(
            f"plot.interaction_graph draws up to {MAX_GRAPH_SPECIES} species; got {count}. Use "
            "plot.interactions."
        )
    signs = _signs(model, at)
    ax = portrait_axes(ax, "", "")
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.7, 1.7), aspect="equal")
    ax.set_axis_off()
    # Places are complex numbers on the unit circle, so that a product turns them.
    nodes = np.exp(1j * (np.pi * (1 if count == 2 else 0.5) - 2 * np.pi * np.arange(count) / count))
    radius = min(0.17, 1.1 / count)
    inside = count <= 10 and max(map(len, model.species)) <= 3
    for name, node, loop in zip(model.species, nodes, np.diag(signs) != 0, strict=True):
        disc = node + radius * np.exp(2j * np.pi * np.linspace(0, 1, 60))
        ax.fill(disc.real, disc.imag, facecolor="0.95", edgecolor="0.2", linewidth=1, zorder=3)
        place = node if inside else node * (1.1 + radius * (2.8 if loop else 1))
        side = 0 if inside else int(np.sign(round(node.real, 1)))
        style: dict[str, Any] = {"ha": ("center", "left", "right")[side], "va": "center"}
        style |= {"fontsize": 10 if count <= 16 else 7, **LITERAL}
        ax.text(place.real, place.imag, name if len(name) <= 24 else f"{name[:23]}…", **style)
    for i, j in np.argwhere(signs):
        label, head, _, colour = _EDGES[signs[i, j]]
        path = _edge(nodes[j], nodes[i], radius, bent=signs[j, i] != 0)
        style = {"color": colour, "linewidth": 1.4 if count <= 10 else 0.7, "gid": label}
        scale = 13 if count <= 10 else 8
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle=head, mutation_scale=scale, **style))
    if legend:
        add_legend(
            ax,
            [
                (Line2D([], [], color=colour, marker=marker, markeredgewidth=1.5), label)
                for sign, (label, _, marker, colour) in _EDGES.items()
                if (signs == sign).any()
            ],
        )
    return ax


def _signs(model: Model, at: Any) -> np.ndarray:
    """The sign of the effect of species j on the per-capita growth of species i."""
    if model.quadratic:
        if at is not None:
            raise InputError("at would be ignored: a quadratic model's signs never change.")
        return np.sign(glv_coefficients(model)[1]).astype(int)
    if at is None:
        raise InputError(
            f"The signs of {type(model).__name__} can depend on the state: give one with at=."
        )
    x = np.asarray(check_state(model, at, "at"))
    if not x.all():
        raise InputError("at must have every species present.")
    slopes, own = np.asarray(jacobian(model, x)), np.diag(velocities(model, x) / x)
    if not np.isfinite(effects := slopes - own).all():
        raise InputError("The equations have no derivative at this state.")
    # The diagonal is a difference, in which rounding must not pass for self-limitation.
    noise = 1e3 * np.finfo(x.dtype).eps * np.diag(np.abs(slopes * x).sum(axis=1) / x)
    return np.where(np.abs(effects) > noise, np.sign(effects), 0).astype(int)


def _edge(source: complex, target: complex, radius: float, *, bent: bool) -> Path:
    """A curve from rim to rim; a loop on the outer side if the two nodes are one."""
    if source == target:
        rim = np.exp(1j * np.array([0.6, 0.55, -0.55, -0.6])) * [1, 3.7, 3.7, 1.25]
        points = source * (1 + radius * rim)
    else:
        bend = (source + target) / 2 + 0.14j * bent * (target - source)
        first, last = (
            end + gap * radius * (bend - end) / abs(bend - end)
            for end, gap in ((source, 1), (target, 1.25))
        )
        points = np.array([first, (first + 2 * bend) / 3, (last + 2 * bend) / 3, last])
    return Path(np.column_stack([points.real, points.imag]), [Path.MOVETO, *[Path.CURVE4] * 3])
