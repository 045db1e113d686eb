"""A series above its early-warning indicators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lvjax.bifurcation.early_warnings import INDICATORS, EarlyWarnings
from lvjax.deferred import plt
from lvjax.errors import InputError
from lvjax.plot.scales import chosen_columns
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    line_style,
    prepare_axes,
    require_result,
)


def early_warnings(
    result: EarlyWarnings,
    *,
    species: str | Sequence[str] | None = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Three panels: the series with its trend, the variance, and the autocorrelation.

    Returns the axes; `ax` needs three. An indicator is drawn at the end of its window.
    """
    require_result(
        result, EarlyWarnings, "plot.early_warnings needs the result of lvjax.early_warnings"
    )
    columns = chosen_columns(result.species, species)
    if ax is None:
        ax = plt.subplots(3, figsize=(7.5, 6), sharex=True, layout="constrained")[1]
    panels: Any = np.ravel(np.array(ax, dtype=object))
    if len(panels) != 3:
        raise InputError(f"ax must hold 3 axes; got {len(panels)}.")

    for panel, name in zip(panels, ("xs", *INDICATORS), strict=True):
        prepare_axes(panel)
        entries = []
        for i in columns:
            width = 0.7 if name == "xs" else 1.5
            (line,) = panel.plot(result.ts, getattr(result, name)[:, i], lw=width, **line_style(i))
            entries.append((line, _label(result, name, i)))
        if name != "xs":
            panel.set_ylabel(name if name == "variance" else f"lag-1 {name}")
        elif result.trend.any():
            lines = panel.plot(result.ts, result.trend[:, columns], color="black", linewidth=0.8)
            entries.append((lines[0], "trend"))
        add_legend(panel, entries if len(columns) <= MAX_NAMED_SPECIES // 2 else [])
        panel.set(xlim=(result.ts[0], result.ts[-1]), xlabel="time" * (panel is panels[-1]))
    panels[0].axvspan(result.ts[0], result.ts[result.window - 1], color="0.94", zorder=0)
    add_caption(panels[0], [f"grey: the first window, of {result.window} samples"])
    return panels


def _label(result: EarlyWarnings, indicator: str, column: int) -> str:
    name = result.species[column]
    if indicator == "xs":
        return name
    chances = getattr(result, f"{indicator}_p")
    chance = "" if chances is None else f", p = {chances[column]:.2g}"
    return f"{name[:14]}: tau = {getattr(result, f'{indicator}_trend')[column]:.2f}{chance}"
