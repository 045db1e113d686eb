"""A fitted model over its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lvjax.errors import InputError
from lvjax.inference.problem.data import series_position
from lvjax.inference.result import Fit
from lvjax.inference.uncertainty.bands import Bands, bands
from lvjax.plot.scales import chosen_columns, scale_hint, show_exponents_as_values
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    marker_style,
    prepare_axes,
    species_styles,
)

_CURVE_POINTS = 901
_CROWDED_POINTS = 150


def fit(
    source: Any,
    *,
    series: int | str = 0,
    species: str | Sequence[str] | None = None,
    band: float | None = None,
    t_end: float | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observations as points and the fitted model as curves.

    Args:
        source: The result of `lvjax.fit`. If it did not converge, the figure says so. With `band`,
            also that of `bootstrap` or `sample`.
        series: Which of the fitted series to draw, by position or name.
        species: The species to draw; by default all.
        band: A level such as 0.95. Shades the trajectory's interval, and more lightly that of a
            new observation.
        t_end: Continue the curves to this time, as a forecast.
        log: Use a logarithmic axis, whose coordinates are log10(abundance).
        ax: Where to draw; by default on a new figure.
    """
    fit = getattr(source, "fit", source)
    if not isinstance(fit, Fit):
        raise InputError(f"plot.fit needs the result of lvjax.fit; got {type(fit).__name__}.")
    series = series_position(fit.data, series)
    data, names = fit.data[series], fit.model.species
    columns = chosen_columns(names, species)
    caption = ["points: observed", "curves: fitted"]
    if not fit.ok:
        caption.append(f"FIT FAILED ({fit.status})")

    times = np.linspace(data.ts[0], data.ts[-1] if t_end is None else t_end, _CURVE_POINTS)
    sol = fit.predict(times, series=series, throw=False)
    curves = np.asarray(sol.log_xs / np.log(10) if log else sol.xs)
    if not sol.ok:
        caption.append(f"{sol.status} at t = {sol.t_stop:.6g}")
    points = data.xs
    if log:
        if hidden := np.sum(points <= 0):
            caption.append(f"{hidden} values <= 0 not drawn")
        points = np.log10(np.where(points > 0, points, np.nan))

    ax = prepare_axes(ax)
    entries: list[tuple[Any, str]] = []
    styles = species_styles(names)
    for i in columns:
        name = names[i]
        (curve,) = ax.plot(times, curves[:, i], linewidth=1.6, **styles[i])
        if np.isnan(data.xs[:, i]).all():
            entries.append(((curve,), f"{name} (not observed)"))
            continue
        crowded: dict[str, Any] = {"markersize": 2.5, "markeredgewidth": 0.6, "alpha": 0.5}
        style = marker_style(i) | (crowded if len(data) > _CROWDED_POINTS else {})
        style["color"] = styles[i]["color"]
        entries.append(((curve, *ax.plot(data.ts, points[:, i], **style)), name))
    if len(entries) > MAX_NAMED_SPECIES:
        caption.append(f"{len(entries)} species")
        entries = []
    if band is not None:
        _shade(ax, bands(source, times[::3], level=band, series=series), columns, log)
        caption.append(f"bands: {100 * band:g}% (pale: new data)")
    if not log and sol.ok and (hint := scale_hint(curves[:, columns], [names[i] for i in columns])):
        caption[-1] += f"\n{hint[0]}"
    add_legend(ax, entries)
    add_caption(ax, caption)

    ax.update_datalim([(times[0], 0)], updatey=not log)
    ax.margins(x=0.02)
    ax.autoscale_view()
    if log:
        show_exponents_as_values(ax.yaxis)
    return ax


def _shade(ax: Axes, found: Bands, columns: Sequence[int], log: bool) -> None:
    styles = species_styles(found.species)
    for low, high, opacity in (found.new_low, found.new_high, 0.1), (found.low, found.high, 0.25):
        if log:
            low, high = (np.log10(np.where(end > 0, end, np.nan)) for end in (low, high))
        for i in columns:
            colour = styles[i]["color"]
            ax.fill_between(found.ts, low[:, i], high[:, i], color=colour, alpha=opacity, lw=0)
