"""Figures of a fit: its curves over the data, residuals, profiles, and draws in pairs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lvjax.deferred import pd, plt
from lvjax.errors import InputError
from lvjax.inference.problem.data import series_names, series_position
from lvjax.inference.problem.unknowns import select
from lvjax.inference.result import Fit
from lvjax.inference.uncertainty.bands import Bands, bands
from lvjax.inference.uncertainty.profile import Profile
from lvjax.plot.style import (
    MAX_NAMED_SPECIES,
    add_caption,
    add_legend,
    chosen_columns,
    line_style,
    marker_style,
    prepare_axes,
    scale_hint,
    show_exponents_as_values,
    species_styles,
)

_CURVE_POINTS = 901
_CROWDED_POINTS = 150

_MAX_PAIRED = 12
_MAX_POINTS = 2000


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
