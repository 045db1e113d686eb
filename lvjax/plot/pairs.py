"""A corner plot of draws from a posterior or a bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lvjax.deferred import plt
from lvjax.errors import InputError
from lvjax.inference.problem.selection import select
from lvjax.plot.style import add_caption, line_style

MAX_NAMES = 12
_MAX_POINTS = 2000


def pairs(
    source: Any, parameters: str | Sequence[str] | None = None, *, ax: Any = None
) -> np.ndarray:
    """Each unknown's histogram, and each pair's scatter below the diagonal. Returns the axes.

    Args:
        source: Anything with a `samples` DataFrame, such as a posterior or a bootstrap.
        parameters: The parameters, entries or noise levels to show; by default all.
        ax: A square grid of axes, with a row for each name.
    """
    table = getattr(source, "samples", None)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "plot.pairs needs a result with samples, from lvjax.sample or lvjax.bootstrap; "
            f"got {type(source).__name__}."
        )
    names, model = list(table.columns), getattr(getattr(source, "fit", None), "model", None)
    chosen = [names[position] for position in select(parameters, names, model)]
    if not 1 <= len(chosen) <= MAX_NAMES:
        raise InputError(
            f"plot.pairs shows 1 to {MAX_NAMES} unknowns; got {len(chosen)}. Choose with "
            "parameters."
        )
    values = table[chosen].to_numpy(float)
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        raise InputError("plot.pairs found no finite samples to draw.")

    panels, colour = _grid(ax, len(chosen)), line_style(0)["color"]
    points = values[np.linspace(0, len(values) - 1, min(len(values), _MAX_POINTS)).astype(int)]
    limits = [_limits(column) for column in values.T]
    for (row, column), panel in np.ndenumerate(panels):
        if column > row:
            panel.set_visible(False)
            continue
        panel.spines[["top", "right"]].set_visible(False)
        if row == column:
            panel.hist(values[:, row], 30, range=limits[row], color=colour, histtype="stepfilled")
            panel.spines["left"].set_visible(False)
            panel.set_yticks([])
        else:
            opacity = float(np.clip(400 / len(points), 0.2, 0.8))
            style = {"color": colour, "alpha": opacity, "markersize": 2, "markeredgewidth": 0}
            panel.plot(points[:, column], points[:, row], "o", rasterized=True, **style)
            panel.set_ylim(limits[row])
            panel.yaxis.set_major_locator(MaxNLocator(3))
        panel.set_xlim(limits[column])
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.ticklabel_format(useOffset=False)
        panel.tick_params(labelsize=8, labelbottom=row == len(chosen) - 1, labelleft=column == 0)
        panel.tick_params(axis="x", labelrotation=45)
        if row == len(chosen) - 1:
            panel.set_xlabel(str(chosen[column]), parse_math=False, usetex=False)
        if column == 0 < row:
            panel.set_ylabel(str(chosen[row]), parse_math=False, usetex=False)

    left_out = len(table) - len(values)
    caption = ["see the result's warnings"] * bool(getattr(source, "warnings", ()))
    add_caption(panels[0, 0], caption + [f"{left_out} not finite"] * bool(left_out))
    return panels


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = values.min(), values.max()
    margin = max(0.04 * (high - low), 1e-6 * abs(high)) or 0.5
    return low - margin, high + margin


def _grid(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        side = max(4.2, 1.25 * count + 0.6)
        options: Any = {"figsize": (side, side), "layout": "constrained", "squeeze": False}
        return plt.subplots(count, count, **options)[1]
    panels = np.atleast_2d(np.array(ax, dtype=object))
    if panels.shape != (count, count) or not all(isinstance(p, Axes) for p in panels.flat):
        raise InputError(f"ax must be a {count} by {count} grid of matplotlib Axes.")
    return panels
