"""What can lie behind a phase plane: basins of attraction, and level sets."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lvjax.analysis.long_run.basins import basins
from lvjax.analysis.plane.frame import Frame, Points, grid
from lvjax.models import Model
from lvjax.plot.portrait import Legend

_CELLS = 128
_TINTS = ("#DCEBF5", "#FBE5D3", "#DAF0E6", "#F4E2EE", "#FAF3CC", "#E4E1F5")
_LEVEL_COLOUR = "#B8860B"


def draw_basins(ax: Axes, model: Model, frame: Frame) -> Legend:
    """Shade each cell by where its centre ends up. Undecided cells are grey."""
    ranges = dict(zip(model.species, zip(frame.low, frame.high, strict=True), strict=True))
    found = basins(model, ranges=ranges, resolution=_CELLS, log=frame.log)
    # The label of an undecided start is -1, the last colour.
    colours = to_rgba_array([*(_TINTS[i % len(_TINTS)] for i in range(len(found.names))), "0.88"])
    edges = frame.from_unit(np.linspace([0, 0], [1, 1], _CELLS + 1))
    ax.pcolormesh(*edges.T, colours[found.labels.T], zorder=0, rasterized=True, gid="basins")
    names = [*(f"to {name}" for name in found.names), "fate undecided"]
    return {names[i]: Patch(facecolor=colours[i]) for i in np.unique(found.labels)}


def draw_level_sets(ax: Axes, function: Callable[[Points], np.ndarray], frame: Frame) -> Legend:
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
