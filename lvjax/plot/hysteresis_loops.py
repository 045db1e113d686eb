"""Both legs of a slow sweep, against the parameter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from lvjax.bifurcation.hysteresis import Hysteresis, Leg
from lvjax.bifurcation.results import Diagram
from lvjax.errors import InputError
from lvjax.plot.diagrams import draw_branches
from lvjax.plot.portrait import portrait_axes
from lvjax.plot.scales import chosen_columns, plotted, show_exponents_as_values
from lvjax.plot.style import add_caption, add_legend, line_style, prepare_axes, require_result

_MAX_PATHS = 30
# Blue and red belong to the diagram.
_COLOURS = {"up": line_style(2)["color"], "down": line_style(3)["color"]}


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
    entries: list[tuple[Any, str]] = []
    if diagram is None:
        ax = portrait_axes(prepare_axes(ax), sweep.parameter, name)
    elif isinstance(diagram, Diagram) and diagram.parameter == sweep.parameter:
        ax, entries = draw_branches(diagram, name, False, log, False, ax)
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
    colour = _COLOURS[leg.direction]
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
