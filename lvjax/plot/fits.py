"""Figures of a fit against time: its curves over the data, a forecast, and its residuals."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lvjax.data.names import with_unit
from lvjax.data.series import Series
from lvjax.deferred import pd
from lvjax.errors import InputError
from lvjax.inference.prediction.bands import Bands
from lvjax.inference.problem.arguments import has_process_noise
from lvjax.inference.problem.data import series_names, series_position
from lvjax.inference.result import Fit
from lvjax.inference.uncertainty.bands import bands
from lvjax.inference.uncertainty.forecast import Forecast
from lvjax.plot.panels import MAX_BLOCKS, add_captions, beside_legend, group_species, make_panels
from lvjax.plot.style import (
    LITERAL,
    MAX_NAMED_SPECIES,
    add_legend,
    chosen_columns,
    marker_style,
    plotted,
    require_result,
    scale_hint,
    shortened,
    show_exponents_as_values,
    species_styles,
)
from lvjax.plot.time_axis import label_time

_CURVE_POINTS = 901
_CROWDED_POINTS = 150
_MAX_ROWS, _MAX_ROWS_OF_SEVERAL = 6, 4
_MAX_MARKED_SERIES = 5
_MAX_NAME = 40
_RUNAWAY = 10
# A forecast at fewer times is drawn as bars, since a line would invent its course.
_FEWEST_JOINED = 4

Chosen = int | str | Sequence[int | str] | None


@dataclasses.dataclass
class _FittedSeries:
    """What is drawn of one series.

    Attributes:
        curves: With a log axis, the exponents, which do not underflow.
        remarks: What the caption must say of this series.
    """

    data: Series
    times: Float[np.ndarray, " time"]
    curves: Float[np.ndarray, "time species"]
    bands: Bands | None
    remarks: list[str]
    forecast: Forecast | None = None

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.data.xs).all(axis=0)

    @property
    def peaks(self) -> Float[np.ndarray, " species"]:
        """The size of each species. The data decide, since a poor curve may go anywhere."""
        seen, fitted = (np.fmax.reduce(np.abs(xs)) for xs in (self.data.xs, self.curves))
        return np.nan_to_num(np.where(self.observed, seen, fitted), posinf=0)


def fit(
    source: Any,
    *,
    series: Chosen = 0,
    species: str | Sequence[str] | None = None,
    band: float | None = None,
    t_end: float | None = None,
    log: bool = False,
    ax: Axes | Figure | None = None,
) -> Axes:
    """Draw the observations as points and the fitted model, or its smoothed states, as curves.

    Species that differ in their unit, or tenfold in size, get panels of their own, unless the axis
    is logarithmic or `ax` is one axes. The horizontal coordinate is the series' time, also where
    it is labelled with dates.

    Args:
        source: The result of `lvjax.fit`. If it did not converge, the figure says so. With `band`,
            also that of `bootstrap` or `sample`. That of `forecast` is drawn with its bands, after
            the series that it continues.
        series: Which of the fitted series to draw, by position or name; a list, or None for all.
        species: The species to draw; by default all.
        band: A level such as 0.95. Shades the trajectory's interval, and more lightly that of a
            new observation.
        t_end: Continue the curves to this time, as a forecast.
        log: Use a logarithmic axis, whose coordinates are log10(abundance).
        ax: Axes to draw one series on, or an empty figure to size and fill; by default a new one.

    Returns:
        The first panel. Its `figure.axes` has them all.
    """
    fit = getattr(source, "fit", source)
    if not isinstance(fit, Fit):
        raise InputError(f"plot.fit needs the result of lvjax.fit; got {type(fit).__name__}.")
    forecast = source if isinstance(source, Forecast) else None
    if forecast is not None:
        if t_end is not None or (series != 0 and _positions(fit, series) != [forecast.series]):
            raise InputError("A forecast has its own series and times: leave out series and t_end.")
        source, series = fit, forecast.series
    positions, names = _positions(fit, series), fit.model.species
    if len(positions) > (1 if isinstance(ax, Axes) else MAX_BLOCKS):
        raise InputError(
            f"plot.fit draws one series on given axes, and up to {MAX_BLOCKS} on a figure; got "
            f"{len(positions)}. Choose with series."
        )
    columns = chosen_columns(names, species)
    shown = [_fitted_series(source, fit, i, columns, band, t_end, log) for i in positions]
    shown[0].forecast = forecast
    groups = [columns] if log or isinstance(ax, Axes) else _groups(shown, columns)
    observed = np.any([one.observed for one in shown], axis=0)
    panels = make_panels(ax, len(shown), list(map(len, groups)))

    for one, block in zip(shown, panels, strict=True):
        for group, panel in zip(groups, block, strict=True):
            _draw_species(panel, one, group, log)
            alone = len(group) == 1 < len(groups)
            label, entries = _labels(one.data, group, observed, alone=alone)
            panel.set_ylabel(label, **LITERAL)
            if block is beside_legend(panels) and not alone and len(group) <= MAX_NAMED_SPECIES:
                handles = [_handle(names, i, points=observed[i]) for i in group]
                add_legend(panel, list(zip(handles, entries, strict=True)))
        label_time(block[-1], [one.data])
        if lacking := [names[i] for i in columns if observed[i] and not one.observed[i]]:
            one.remarks.append(f"no data on {shortened(', '.join(lacking), 30)}")
        if not log:
            hints = [scale_hint(one.peaks[g][None], [names[i] for i in g]) for g in groups]
            one.remarks += next(filter(None, hints), [])

    curves = "smoothed states" if _is_state_space(fit) else "fitted"
    caption = ["points: observed", f"curves: {curves}", *_failure(fit)]
    if max(map(len, groups)) > MAX_NAMED_SPECIES:
        caption.append(f"{len(columns)} species")
    if band is not None:
        caption.append(f"bands: {100 * band:g}% (pale: new data)")
    if forecast is not None:
        pale = " (pale: new data)" * (band is None)
        caption.append(f"forecast: median and {100 * forecast.level:g}%{pale}")
        caption += ["see the forecast's warnings"] * bool(forecast.warnings)
    add_captions(panels, _titles(fit, positions), caption, [one.remarks for one in shown])
    return panels[0][0]


def _positions(fit: Fit, series: Any) -> list[int]:
    if series is None:
        return list(range(len(fit.data)))
    several = isinstance(series, Sequence) and not isinstance(series, str)
    if several and not series:
        raise InputError("series must name at least one series to draw.")
    chosen = series if several else [series]
    return list(dict.fromkeys(series_position(fit.data, one) for one in chosen))


def _titles(fit: Fit, positions: Sequence[int]) -> list[str]:
    """Each series' name, unless it is the only one and has none."""
    if len(fit.data) == 1 and not fit.data[0].name:
        return [""]
    names = series_names(fit.data)
    among = f" (one of {len(names)})" * (len(positions) == 1 < len(names))
    return [f"series {shortened(names[i], _MAX_NAME)}{among}" for i in positions]


def _is_state_space(fit: Fit) -> bool:
    return has_process_noise(fit.model, fit.settings)


def _failure(fit: Fit) -> list[str]:
    return [] if fit.ok else [f"FIT FAILED ({fit.status})"]


def _fitted_series(
    source: Any,
    fit: Fit,
    position: int,
    columns: list[int],
    band: float | None,
    t_end: float | None,
    log: bool,
) -> _FittedSeries:
    data, remarks = fit.data[position], []
    times = np.linspace(data.ts[0], data.ts[-1] if t_end is None else t_end, _CURVE_POINTS)
    band_times = times[::3]
    if _is_state_space(fit):
        # Smoothed states have a corner, and their bands a waist, at each observation.
        own = data.ts[data.ts < times[-1]]
        times, band_times = np.union1d(times, own), np.union1d(band_times, own)
        remarks += ["curves after the data: without noise"] * bool(times[-1] > data.ts[-1])
    sol = fit.predict(times, series=position, throw=False)
    if not sol.ok:
        remarks.append(f"{sol.status} at t = {sol.t_stop:.6g}")
    if log and (hidden := np.sum(data.xs[:, columns] <= 0)):
        remarks.append(f"{hidden} values <= 0 not drawn")
    found = None if band is None else bands(source, band_times, level=band, series=position)
    curves = np.asarray(sol.log_xs / np.log(10) if log else sol.xs)
    return _FittedSeries(data, times, curves, found, remarks)


def _groups(shown: Sequence[_FittedSeries], columns: list[int]) -> list[list[int]]:
    """The species of each row of panels, alike in all series so that one legend serves."""
    units = {name: unit for one in shown for name, unit in one.data.units.items()}
    groups = group_species(
        np.array([one.peaks[columns] for one in shown]),
        [units.get(shown[0].data.species[i], "") for i in columns],
        _MAX_ROWS if len(shown) == 1 else _MAX_ROWS_OF_SEVERAL,
    )
    return [[columns[i] for i in group] for group in groups]


def _labels(
    data: Series, group: list[int], observed: np.ndarray, *, alone: bool
) -> tuple[str, list[str]]:
    """The label of a panel's axis, and of each species. A unit that all share goes on the axis."""
    names = [data.species[i] for i in group]
    units = [data.units.get(name, "") for name in names]
    notes = ["" if observed[i] else "not observed" for i in group]
    if alone:
        below = with_unit(names[0], units[0] or notes[0]).removeprefix(names[0]).strip()
        return "\n".join(shortened(line, 24) for line in (names[0], below) if line), names
    if len(set(units)) == 1:
        label, units = with_unit("abundance", shortened(units[0], 24)), [""] * len(group)
    else:
        label = "abundance"
    return label, [with_unit(n, note or u) for n, note, u in zip(names, notes, units, strict=True)]


def _points_style(species: Sequence[str], i: int, count: int = 0) -> dict[str, Any]:
    crowded: dict[str, Any] = {"markersize": 2.5, "markeredgewidth": 0.6, "alpha": 0.5}
    style = marker_style(i) | {"color": species_styles(species)[i]["color"]}
    return style | crowded if count > _CROWDED_POINTS else style


def _handle(species: Sequence[str], i: int, *, points: bool) -> Line2D:
    """What stands for a species in a legend, whichever series have data on it."""
    style = _points_style(species, i) if points else {}
    return Line2D([], [], linewidth=1.6, **style | species_styles(species)[i])


def _draw_species(ax: Axes, one: _FittedSeries, group: list[int], log: bool) -> None:
    data, styles = one.data, species_styles(one.data.species)
    for i in group:
        ax.plot(one.times, one.curves[:, i], linewidth=1.6, **styles[i])
        if one.observed[i]:
            style = _points_style(data.species, i, len(data))
            ax.plot(data.ts, plotted(data.xs[:, i], log), **style)
    if one.bands is not None:
        _shade(ax, one.bands, group, log)
    if one.forecast is not None:
        ax.axvline(data.ts[-1], color="0.4", linestyle=":", linewidth=0.9)
        _draw_forecast(ax, one.forecast, group, log)
    ax.update_datalim([(one.times[0], 0)], updatey=not log)
    ax.margins(x=0.02)
    ax.autoscale_view()
    if log:
        show_exponents_as_values(ax.yaxis)
    else:
        _keep_data_in_view(ax, one, group)


def _keep_data_in_view(ax: Axes, one: _FittedSeries, group: list[int]) -> None:
    """Cut the axis where a curve or a band runs away. A curve that continues the data may grow."""
    later = one.curves[one.times > one.data.ts[-1]] if one.forecast is None else one.forecast.xs
    later = later[:, group]
    size = max(one.peaks[group].max(), later.max(initial=0) if np.isfinite(later).all() else 0)
    if 0 < _RUNAWAY * size < ax.dataLim.ymax:
        lowest = np.fmin.reduce(one.data.xs[:, group], axis=None, initial=0)
        ax.set_ylim(lowest - 0.1 * size, 3 * size)
        if "cut off at the top" not in one.remarks:
            one.remarks.append("cut off at the top")


def _draw_forecast(ax: Axes, forecast: Forecast, group: list[int], log: bool) -> None:
    styles = species_styles(forecast.species)
    bars = len(np.unique(forecast.ts)) < _FEWEST_JOINED
    look: dict[str, Any] = {"marker": "_", "markersize": 11, "linestyle": "none"} if bars else {}
    for i in group:
        ax.plot(forecast.ts, plotted(forecast.xs[:, i], log), linewidth=1.6, **styles[i] | look)
    _shade(ax, forecast, group, log, bars=bars)


def _shade(ax: Axes, found: Bands, columns: list[int], log: bool, *, bars: bool = False) -> None:
    styles = species_styles(found.species)
    for low, high, opacity in (found.new_low, found.new_high, 0.1), (found.low, found.high, 0.25):
        for i in columns:
            ends = plotted(low[:, i], log), plotted(high[:, i], log)
            if bars:
                ax.vlines(found.ts, *ends, color=styles[i]["color"], alpha=1.5 * opacity, lw=6)
            else:
                ax.fill_between(found.ts, *ends, color=styles[i]["color"], alpha=opacity, lw=0)


def residuals(fit: Fit, *, series: Chosen = None, ax: Axes | Figure | None = None) -> Axes:
    """Standardised residuals against time. Runs of one sign show misfit.

    With process noise they are the errors of predicting each time from those before it.

    Args:
        fit: The result of `lvjax.fit`.
        series: The series to draw, by position or name; by default all. Up to 24 get a panel each.
        ax: Axes to draw all of them on, or an empty figure to size and fill; by default a new one.

    Returns:
        The first panel. Its `figure.axes` has them all.
    """
    require_result(fit, Fit, "plot.residuals needs the result of lvjax.fit")
    positions, table, names = _positions(fit, series), fit.residuals(), series_names(fit.data)
    if len(positions) > 1 and (isinstance(ax, Axes) or len(positions) > MAX_BLOCKS):
        blocks, titles = [positions], [f"{len(positions)} series"]
    else:
        blocks, titles = [[position] for position in positions], _titles(fit, positions)
    panels, remarks = make_panels(ax, len(blocks), [len(fit.model.species)]), []
    table = table[table["series"].isin([names[i] for i in positions])]
    marked = [names[i] for i in blocks[0]] if 1 < len(blocks[0]) <= _MAX_MARKED_SERIES else []

    for block, (panel,) in zip(blocks, panels, strict=True):
        own, data = (
            table[table["series"].isin([names[i] for i in block])],
            [fit.data[i] for i in block],
        )
        if panel is not panels[0][0]:
            panel.sharey(panels[0][0])
        _draw_residuals(panel, own, data, marked)
        missing = own["residual"].isna()
        remarks.append(
            [f"no residual for {missing.sum()} of {len(own)} values"] if missing.any() else []
        )
        if missing.all() and not fit.ok:
            text = f"The fit failed ({fit.status}):\nthere are no residuals to draw."
            panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", va="bottom")

    add_legend(beside_legend(panels)[0], _residual_legend(fit.model.species, table, marked))
    caption = _failure(fit) + ["errors of one-step predictions"] * _is_state_space(fit)
    add_captions(panels, titles, [*caption, "grey: within 2 standard deviations"], remarks)
    return panels[0][0]


def _draw_residuals(ax: Axes, table: "pd.DataFrame", data: list[Series], marked: list[str]) -> None:
    """Colours tell the species apart, and shapes do too, unless they are for `marked` series."""
    ax.axhspan(-2, 2, color="0.94", zorder=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    species = data[0].species
    styles, count = species_styles(species), max(map(len, data))
    for i, name in enumerate(species):
        for series, part in table[table["species"] == name].groupby("series", sort=False):
            marks = _points_style(species, i, count)
            if marked:
                marks["marker"] = marker_style(marked.index(str(series)))["marker"]
            ax.plot(part["time"], part["residual"], linewidth=0.7, alpha=0.5, **styles[i])
            ax.plot(part["time"], part["residual"], **marks)
    # Times without a residual still belong on the axis.
    ax.update_datalim([(time, 0) for series in data for time in series.ts[[0, -1]]])
    ax.autoscale_view()
    ax.set_ylabel("standardised residual")
    label_time(ax, data)


def _residual_legend(
    species: Sequence[str], table: "pd.DataFrame", marked: list[str]
) -> list[tuple[Any, str]]:
    present = set(table["species"])
    entries = [
        (_handle(species, i, points=not marked), name)
        for i, name in enumerate(species)
        if name in present
    ]
    grey: dict[str, Any] = {"color": "0.3"}
    return (entries if len(entries) <= MAX_NAMED_SPECIES else []) + [
        (Line2D([], [], **marker_style(i) | grey), f"series {name}")
        for i, name in enumerate(marked)
    ]
