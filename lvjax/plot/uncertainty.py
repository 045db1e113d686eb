"""Figures of a fit's uncertainty: profiles, and draws in pairs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lvjax.deferred import pd, plt
from lvjax.errors import InputError
from lvjax.inference.problem.unknowns import select
from lvjax.inference.uncertainty.profile import Profile
from lvjax.plot.style import add_caption, line_style, prepare_axes

_MAX_PAIRED = 12
_MAX_POINTS = 2000


def profiles(profile: Profile, *, ax: Axes | Sequence[Axes] | None = None) -> np.ndarray:
    """One panel for each profile, with its interval. Returns the axes; `ax` needs one each."""
    if not isinstance(profile, Profile):
        raise InputError(
            f"plot.profiles needs the result of lvjax.profile; got {type(profile).__name__}."
        )
    count = len(profile.curves)
    panels: Any = _profile_grid(count) if ax is None else np.ravel(np.array(ax, dtype=object))
    if len(panels) != count:
        raise InputError(f"ax must hold {count} axes, one for each profile; got {len(panels)}.")
    colour = line_style(0)["color"]
    for panel, (name, curve) in zip(panels, profile.curves.items(), strict=True):
        prepare_axes(panel)
        if curve.values[0] > 0 and curve.values[-1] > 30 * curve.values[0]:
            panel.set_xscale("log")
        panel.plot(curve.values, curve.deviance, ".-", color=colour, markersize=4)
        panel.axhline(profile.threshold, color="0.4", linestyle="--", linewidth=0.9)
        low, high = np.clip([curve.low, curve.high], curve.values[0], curve.values[-1])
        if np.isfinite(low + high):
            panel.axvspan(low, high, color=colour, alpha=0.12, linewidth=0)
        panel.set_xlabel(name, parse_math=False, usetex=False)
        panel.set(
            ylabel="deviance", ylim=(min(0, curve.deviance.min()) - 0.2, 1.7 * profile.threshold)
        )
    add_caption(panels[0], [f"dashed: {100 * profile.level:g}% threshold"])
    return panels


def _profile_grid(count: int) -> np.ndarray:
    columns = min(count, max(3, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    size = (3 * columns, 2.4 * rows)
    _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    panels = grid.ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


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
    if not 1 <= len(chosen) <= _MAX_PAIRED:
        raise InputError(
            f"plot.pairs shows 1 to {_MAX_PAIRED} unknowns; got {len(chosen)}. Choose with "
            "parameters."
        )
    values = table[chosen].to_numpy(float)
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        raise InputError("plot.pairs found no finite samples to draw.")

    panels, colour = _square_grid(ax, len(chosen)), line_style(0)["color"]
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


def _square_grid(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        side = max(4.2, 1.25 * count + 0.6)
        options: Any = {"figsize": (side, side), "layout": "constrained", "squeeze": False}
        return plt.subplots(count, count, **options)[1]
    panels = np.atleast_2d(np.array(ax, dtype=object))
    if panels.shape != (count, count) or not all(isinstance(p, Axes) for p in panels.flat):
        raise InputError(f"ax must be a {count} by {count} grid of matplotlib Axes.")
    return panels
