"""Figures that check a fit: its residuals and its likelihood profiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lvjax.deferred import plt
from lvjax.errors import InputError
from lvjax.inference.problem.data import series_names, series_position
from lvjax.inference.result import Fit
from lvjax.inference.uncertainty.profile import Profile
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    line_style,
    marker_style,
    prepare_axes,
    species_styles,
)


def residuals(fit: Fit, *, series: int | str | None = None, ax: Axes | None = None) -> Axes:
    """Standardised residuals against time, of one series or all. Runs of one sign show misfit."""
    if not isinstance(fit, Fit):
        raise InputError(f"plot.residuals needs the result of lvjax.fit; got {type(fit).__name__}.")
    table = fit.residuals()
    if series is not None:
        table = table[table["series"] == series_names(fit.data)[series_position(fit.data, series)]]
    ax = prepare_axes(ax)
    ax.axhspan(-2, 2, color="0.94", zorder=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    entries: list[tuple[Any, str]] = []
    styles = species_styles(fit.model.species)
    for i, name in enumerate(fit.model.species):
        own = table[table["species"] == name]
        for _, part in own.groupby("series"):
            ax.plot(part["time"], part["residual"], linewidth=0.7, alpha=0.5, **styles[i])
        if len(own):
            marks = marker_style(i) | {"color": styles[i]["color"]}
            entries.append((ax.plot(own["time"], own["residual"], **marks)[0], name))
    add_legend(ax, entries if len(entries) <= MAX_NAMED_SPECIES else [])
    missing = table["residual"].isna()
    caption = [] if fit.ok else [f"FIT FAILED ({fit.status})"]
    caption.append("grey: within 2 standard deviations")
    if missing.any():
        caption.append(f"{missing.sum()} values have no residual")
        # Their times still belong on the axis.
        ax.update_datalim([(table["time"].min(), 0), (table["time"].max(), 0)])
        ax.autoscale_view()
    if missing.all() and not fit.ok:
        text = f"The fit failed ({fit.status}):\nthere are no residuals to draw."
        ax.text(0.5, 0.75, text, transform=ax.transAxes, ha="center", va="center")
    add_caption(ax, caption)
    ax.set_ylabel("standardised residual")
    return ax


def profiles(profile: Profile, *, ax: Axes | Sequence[Axes] | None = None) -> np.ndarray:
    """One panel for each profile, with its interval. Returns the axes; `ax` needs one each."""
    if not isinstance(profile, Profile):
        raise InputError(
            f"plot.profiles needs the result of lvjax.profile; got {type(profile).__name__}."
        )
    count = len(profile.curves)
    panels: Any = _grid(count) if ax is None else np.ravel(np.array(ax, dtype=object))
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


def _grid(count: int) -> np.ndarray:
    columns = min(count, max(3, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    size = (3 * columns, 2.4 * rows)
    panels = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[
        1
    ].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
