"""Figures against time: a run or an ensemble, varying parameters, and early-warning indicators."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from lvjax.bifurcation.early_warnings import INDICATORS, EarlyWarnings
from lvjax.deferred import plt
from lvjax.errors import InputError, unknown_name
from lvjax.integrate.options import check_times
from lvjax.integrate.solution import Solution
from lvjax.models import Coefficient, Model, require_model, require_single, structure_of
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    chosen_columns,
    line_style,
    prepare_axes,
    require_result,
    scale_hint,
    show_exponents_as_values,
    species_styles,
)

# More curves than this make a solid band, and take long to draw.
_MAX_CURVES = 600
_CURVES_IN_A_BAND = 5

_COEFFICIENT_POINTS = 4001
_MAX_BREAKS = 20_000


def trajectory(
    sol: Solution,
    *,
    species: str | Sequence[str] | None = None,
    log: bool = False,
    band: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the result of `simulate` or `ensemble`.

    A cross on the top edge marks the time at which a run failed, and a triangle on the bottom edge
    that at which a species died out. Of a large ensemble a fixed random sample is drawn, and the
    figure says so; every failure and extinction is still marked.

    Args:
        sol: One run or an ensemble.
        species: The species to draw; by default all.
        log: Use a logarithmic axis. Its coordinates are log10(abundance), taken from
            `sol.log_xs`, so that troughs below 1e-308 are drawn too.
        band: For an ensemble, a share such as 0.9. Draws the median and a band that holds that
            share of the members at each time, with a few of them. Both end at the first failure.
        ax: Where to draw; by default on a new figure.
    """
    require_result(sol, Solution, "trajectory needs the result of simulate or ensemble")
    columns = chosen_columns(sol.species, species)
    values = np.asarray(sol.log_xs if log else sol.xs).reshape(-1, *sol.xs.shape[-2:])
    times = np.broadcast_to(sol.ts, sol.xs.shape[:-1]).reshape(values.shape[:2])
    if band is not None and not (isinstance(band, numbers.Real) and 0 < band < 1):
        raise InputError(f"band must be a share between 0 and 1, such as 0.9; got {band!r}.")
    if band is not None and (len(values) == 1 or (times != times[0]).any()):
        raise InputError("band needs an ensemble whose members share their times.")
    most = max(1, _MAX_CURVES // len(columns)) if band is None else _CURVES_IN_A_BAND
    members, styles = _sample(len(values), most), species_styles(sol.species)
    values = values / np.log(10) if log else values
    ax = prepare_axes(ax)

    entries: list[tuple[Any, str]] = []
    for column in columns:
        heights = values[members, :, column]
        every = values[..., column]
        absent = " (absent)" if np.isneginf(every).any() and not np.isfinite(every).any() else ""
        handle = _draw_curves(ax, times[members], heights, styles[column], faint=band is not None)
        if band is not None:
            _draw_band(ax, times[0], every, band, styles[column])
        entries.append((handle, sol.species[column] + absent))

    caption = []
    if len(members) < len(values):
        caption.append(f"{len(members)} of {len(values)} members drawn")
    elif len(values) > 1:
        caption.append(f"{len(values)} members")
    if band is not None:
        caption.append(f"median and middle {100 * band:g}% of all")
    shown = values[..., columns]
    if (np.isneginf(shown).any(axis=1) & np.isfinite(shown).any(axis=1)).any():
        caption.append("zeros not drawn")
    if not log and np.all(sol.ok):
        caption += scale_hint(shown, [sol.species[column] for column in columns])
    if len(entries) > MAX_NAMED_SPECIES:
        caption.append(f"{len(entries)} species")
        entries = []
    add_legend(ax, entries + _mark_extinctions(ax, sol, columns, styles) + _mark_failures(ax, sol))
    add_caption(ax, caption)

    # The whole span, so that a run that ended early is seen to.
    ax.update_datalim([(times.min(), 0), (times.max(), 0)], updatey=not log)
    ax.margins(x=0)
    ax.autoscale_view()
    if log:
        show_exponents_as_values(ax.yaxis)
    return ax


def _sample(count: int, most: int) -> np.ndarray:
    # Random, because every nth member of a grid may share the value of one parameter.
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _draw_curves(
    ax: Axes, times: np.ndarray, heights: np.ndarray, style: dict[str, Any], faint: bool
) -> Line2D:
    """Draw one species in every member, and return the line that stands for it in a legend."""
    heights = np.where(np.isfinite(heights), heights, np.nan)
    # A value with no neighbour makes no line.
    known = np.pad(np.isfinite(heights), [(0, 0), (1, 1)])
    lone = known[:, 1:-1] & ~known[:, :-2] & ~known[:, 2:]
    if len(heights) == 1:
        dots = {"marker": "o", "markevery": lone[0].tolist()} if lone.any() else {}
        return ax.plot(times[0], heights[0], linewidth=1.6, **style | dots)[0]
    opacity = 0.35 if faint else float(np.clip(2 / np.sqrt(len(heights)), 0.12, 0.85))
    curves = list(np.stack([times, heights], axis=-1))
    ax.add_collection(LineCollection(curves, linewidth=0.6 if faint else 1, alpha=opacity, **style))
    if lone.any():
        ax.plot(times[lone], heights[lone], ".", color=style["color"])
    return Line2D([], [], linewidth=1.6, **style)


def _draw_band(
    ax: Axes, times: np.ndarray, heights: np.ndarray, share: float, style: dict[str, Any]
) -> None:
    # Members' own values, as nothing lies between a logarithm of zero and the next.
    levels = [(1 - share) / 2, 0.5, (1 + share) / 2]
    low, median, high = np.quantile(heights, levels, axis=0, method="inverted_cdf")
    floor = heights[np.isfinite(heights)].min(initial=np.inf)
    ax.fill_between(times, np.maximum(low, floor), high, fc=style["color"], alpha=0.2, lw=0)
    ax.plot(times, np.where(np.isfinite(median), median, np.nan), lw=2, gid="median", **style)


def _mark_extinctions(
    ax: Axes, sol: Solution, columns: Sequence[int], styles: Sequence[dict[str, Any]]
) -> list[tuple[Line2D, str]]:
    times = np.asarray(sol.extinction_times).reshape(-1, len(sol.species))
    seen = np.isfinite(np.asarray(sol.log_xs)).any(axis=-2).reshape(times.shape)
    entries = []
    for column in columns:
        when = times[seen[:, column] & np.isfinite(times[:, column]), column]
        if not when.size:
            continue
        style: dict[str, Any] = {"color": styles[column]["color"], "gid": "extinction"}
        edge = ax.get_xaxis_transform()
        (marks,) = ax.plot(when, 0 * when, "v", transform=edge, clip_on=False, zorder=4, **style)
        where = f"at t = {when[0]:.4g}" if len(times) == 1 else f"in {len(when)} of {len(times)}"
        entries.append((marks, f"{sol.species[column]} died out {where}"))
    if len(columns) + len(entries) > MAX_NAMED_SPECIES and entries:
        return [(Line2D([], [], color="0.3", marker="v", linestyle="none"), "died out")]
    return entries


def _mark_failures(ax: Axes, sol: Solution) -> list[tuple[Line2D, str]]:
    names, stops = np.ravel(sol.status.name), np.ravel(sol.t_stop)
    failures = [name for name in sol.status.counts() if name != "ok"]
    entries = []
    for name, marker in zip(failures, "x+123", strict=False):
        when = stops[names == name]
        (marks,) = ax.plot(
            when,
            np.ones(len(when)),
            marker=marker,
            color="black",
            linestyle="none",
            transform=ax.get_xaxis_transform(),
            clip_on=False,
        )
        if len(names) == 1:
            ax.axvline(when[0], color="0.4", linestyle=":", linewidth=1)
            entries.append((marks, f"{name} at t = {when[0]:.6g}"))
        else:
            entries.append((marks, f"{name}: {len(when)} of {len(names)}"))
    return entries


def coefficients(
    model: Model, ts: Any, parameters: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the parameters that are functions of time. No pulse is too short to show.

    Args:
        model: A model with such parameters.
        ts: Times, of which the first and the last are the ends of the axis.
        parameters: The keys of `model.coefficients` to draw; by default all.
        ax: Where to draw; by default on a new figure.
    """
    require_model(model, "plot.coefficients")
    require_single(model, "plot.coefficients")
    varying = structure_of(model).coefficients
    if not varying:
        raise InputError("plot.coefficients needs a parameter that is a function of time.")
    chosen = [parameters] if isinstance(parameters, str) else list(parameters or varying)
    for name in chosen:
        if name not in varying:
            raise unknown_name("function of time", name, varying)
    start, end = np.asarray(check_times(ts, None)[0], float)[[0, -1]]
    if start == end:
        raise InputError("ts must span some time, as in (0, 10).")

    ax = prepare_axes(ax)
    entries: list[tuple[Any, str]] = []
    for name in chosen:
        times = np.union1d(
            np.linspace(start, end, _COEFFICIENT_POINTS), _beside_breaks(varying[name], start, end)
        )
        values = np.asarray(varying[name](times))
        for entry in np.ndindex(values.shape[1:]):
            (line,) = ax.plot(times, values[:, *entry], linewidth=1.4, **line_style(len(entries)))
            entries.append((line, name + f"[{','.join(map(str, entry))}]" * bool(entry)))
    if len(entries) > MAX_NAMED_SPECIES:
        add_caption(ax, [f"{len(entries)} functions"])
        entries = []
    add_legend(ax, entries)
    ax.set(xlim=(start, end), ylabel="value")
    return ax


def _beside_breaks(coefficient: Coefficient, start: float, end: float) -> np.ndarray:
    if coefficient.is_smooth:
        return np.zeros(0)
    breaks = np.ravel(np.asarray(coefficient.break_times(), float))
    if coefficient.repeat_period is not None:
        period = float(coefficient.repeat_period)
        laps = np.arange(min((end - start) / period + 1, max(_MAX_BREAKS // len(breaks), 1)))
        breaks = np.ravel(start + (breaks - start) % period + period * laps[:, None])
    margin = 16 * np.finfo(coefficient.break_times().dtype).eps * max(abs(start), abs(end))
    return np.concatenate([breaks - margin, breaks + margin]).clip(start, end)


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
            entries.append((line, _indicator_label(result, name, i)))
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


def _indicator_label(result: EarlyWarnings, indicator: str, column: int) -> str:
    name = result.species[column]
    if indicator == "xs":
        return name
    chances = getattr(result, f"{indicator}_p")
    chance = "" if chances is None else f", p = {chances[column]:.2g}"
    return f"{name[:14]}: tau = {getattr(result, f'{indicator}_trend')[column]:.2f}{chance}"
