"""Rolling variance and autocorrelation, which rise as a state loses its stability."""

import dataclasses
import numbers
import sys
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float
from scipy import signal, stats

from lvjax.bifurcation.hysteresis import Leg
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import InputError, check_seed, unknown_name, whole_number
from lvjax.integrate.solution import Solution

Detrending = Literal["gaussian", "linear", "none"]
Columns = Float[np.ndarray, "time species"]

INDICATORS = ("variance", "autocorrelation")
MAX_SURROGATE_VALUES = 200_000_000
_LEAST_WINDOW, _LEAST_WINDOWS = 5, 5
_UNEVEN = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EarlyWarnings:
    """Indicators over the `window` samples that end at each time; NaN until the first is full.

    Attributes:
        xs: The abundances that were used, and `trend` what was taken off them.
        autocorrelation: At a lag of one sample.
        variance_trend: For each species, Kendall's tau of the variance against time; likewise
            `autocorrelation_trend`.
        variance_p: The share of surrogates whose trend is at least as great, or None if none were
            asked for; likewise `autocorrelation_p`.
        notes: What was left out, and reasons for caution.
    """

    species: tuple[str, ...]
    ts: Float[np.ndarray, " time"]
    xs: Columns
    trend: Columns
    window: int
    variance: Columns
    autocorrelation: Columns
    variance_trend: Float[np.ndarray, " species"]
    autocorrelation_trend: Float[np.ndarray, " species"]
    variance_p: Float[np.ndarray, " species"] | None
    autocorrelation_p: Float[np.ndarray, " species"] | None
    notes: tuple[str, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """The abundance, its trend and both indicators, indexed by time and species."""
        index = pd.MultiIndex.from_product([self.ts, self.species], names=["time", "species"])
        columns = {"abundance": self.xs, "trend": self.trend}
        columns |= {name: getattr(self, name) for name in INDICATORS}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def __repr__(self) -> str:
        header, columns = ["Kendall's tau"], []
        for name in INDICATORS:
            for heading, suffix in (name, "trend"), ("p", "p"):
                if (values := getattr(self, f"{name}_{suffix}")) is not None:
                    header.append(heading)
                    columns.append(values.tolist())
        rows = list(zip(self.species, *columns, strict=True))
        lines = [
            f"Early warnings: {len(self.ts)} samples from t = {self.ts[0]:g} to {self.ts[-1]:g}, "
            f"in windows of {self.window}",
            format_table(header, rows[:20], 3),
            *[f"and {len(rows) - 20} more species"] * (len(rows) > 20),
        ]
        if self.variance_p is None:
            lines.append("Windows overlap, so chance alone gives large trends; see surrogates.")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def early_warnings(
    data: Any,
    *,
    ts: Any = None,
    species: str | Sequence[str] | None = None,
    window: float = 0.5,
    detrend: Detrending = "gaussian",
    bandwidth: float | None = None,
    surrogates: int | None = None,
    seed: int | None = None,
) -> EarlyWarnings:
    """The variance and lag-1 autocorrelation of a series in a moving window, and their trends.

    Args:
        data: One `Solution`, a `Series`, a pandas series or frame indexed by time, an array
            (time,) or (time, species), or a leg of `hysteresis`, which is cut before its first
            jump. Times must be evenly spaced, and no value missing.
        ts: The times of an array; by default 0, 1, 2, ...
        species: The species to use; by default all.
        window: A share of the series, below 1, or a number of samples.
        detrend: "gaussian" takes off a local line, fitted with Gaussian weights; "linear" one line.
        bandwidth: The standard deviation of those weights, given like `window`; by default 0.05.
        surrogates: How many stationary AR(1) series to compare the trends with, for p-values.
        seed: Seeds the surrogates; by default 0.
    """
    if detrend not in get_args(Detrending):
        raise unknown_name("detrend", detrend, get_args(Detrending))
    if bandwidth is not None and detrend != "gaussian":
        raise InputError(f"bandwidth would be ignored, because detrend is {detrend!r}.")
    if seed is not None and surrogates is None:
        raise InputError("seed would be ignored, because there are no surrogates.")
    series, notes = _as_series(data, ts)
    names = (species,) if isinstance(species, str) else tuple(species or series.species)
    for name in set(names) - set(series.species):
        raise unknown_name("species", name, series.species)
    xs = series.xs[:, [series.species.index(name) for name in names]]
    _check_sampling(series.ts, xs, names)
    longest = len(xs) - _LEAST_WINDOWS + 1
    size = round(_in_samples(window, "window", len(xs), _LEAST_WINDOW, longest))
    width = max(0.05 * len(xs), 2)
    if bandwidth is not None:
        width = _in_samples(bandwidth, "bandwidth", len(xs), 1, len(xs))

    trend = _trend(xs, detrend, width)
    residuals = xs - trend
    flat = np.ptp(residuals, axis=0) <= 1e-12 * np.abs(xs).max(axis=0)
    indicators = _indicators(np.where(flat, 0, residuals), size)
    trends = _kendall(indicators, size)
    chances: Any = (None, None)
    if surrogates is not None:
        count = whole_number(surrogates, "surrogates", 19, max(MAX_SURROGATE_VALUES // xs.size, 19))
        rng = np.random.default_rng(check_seed(0 if seed is None else seed))
        memory, matched = np.nan_to_num(_indicators(residuals, len(xs))[1, -1]), np.ones((2, 1))
        for _ in range(count):
            fake = _autoregressions(memory, len(xs), rng)
            fake -= _trend(fake, detrend, width)
            matched = matched + (_kendall(_indicators(fake, size), size) >= trends)
        chances = np.where(np.isnan(trends), np.nan, matched / (count + 1))

    smooth = (indicators[1, size - 1 :] > 0.99).mean(axis=0) > 0.5
    cautions = {
        "does not fluctuate, so it has no trends": flat,
        "hardly changes between samples: without noise, these indicators mean nothing": smooth,
        "ends at zero; leave out the times after an extinction": (xs[-2:] == 0).all(0) & ~flat,
    }
    for text, applies in cautions.items():
        notes += [f"{names[i]} {text}." for i in np.flatnonzero(applies)[:5]]
    return EarlyWarnings(
        species=names,
        ts=series.ts,
        xs=xs,
        trend=trend,
        window=size,
        variance=indicators[0],
        autocorrelation=indicators[1],
        variance_trend=trends[0],
        autocorrelation_trend=trends[1],
        variance_p=chances[0],
        autocorrelation_p=chances[1],
        notes=tuple(notes),
    )


class _TimeSeries(NamedTuple):
    ts: np.ndarray
    xs: Columns
    species: tuple[str, ...]


def _series(ts: Any, xs: Any, species: Any = None) -> _TimeSeries:
    times, values = _numbers(ts, "times"), _numbers(xs, "values")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or times.shape != values.shape[:1] or not values.size:
        raise InputError(
            f"early_warnings needs one row of values for each time; got shapes {values.shape} and "
            f"{times.shape}."
        )
    names = [f"x{i + 1}" for i in range(values.shape[1])] if species is None else species
    return _TimeSeries(times, values, tuple(map(str, names)))


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        array = np.ma.asarray(given)
        if array.dtype.kind in "mMc":
            raise TypeError(f"got {array.dtype}")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be an array of real numbers: {error}.") from None


def _as_series(data: Any, ts: Any) -> tuple[_TimeSeries, list[str]]:
    pandas = sys.modules.get("pandas")
    is_table = pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)
    timed = hasattr(data, "ts") and hasattr(data, "xs")
    if ts is not None and (timed or is_table):
        raise InputError(f"ts would be ignored: a {type(data).__name__} has its own times.")
    if is_table:
        times, frame = data.index, data.to_frame(data.name or "x") if data.ndim == 1 else data
        if times.dtype.kind in "mM":
            times = (times - times.min()) / np.timedelta64(1, "D")
        return _series(times, frame, frame.columns), []
    if not timed:
        if hasattr(data, "names") or not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
            raise InputError(
                "early_warnings needs one series: a Solution, a leg such as sweep.up, a Series or "
                f"an array; got {type(data).__name__}."
            )
        return _series(np.arange(len(data)) if ts is None else ts, data), []
    if isinstance(data, Solution | Leg) and data.xs.ndim > 2:
        raise InputError("early_warnings takes one path. Pick a member, as in paths[0].")
    if isinstance(data, Leg) and data.jumps:
        jump = data.jumps[0]
        if (kept := data.ts <= jump.departure).sum() < _LEAST_WINDOW + _LEAST_WINDOWS:
            raise InputError(f"The leg has only {kept.sum()} samples before its jump: too few.")
        note = f"Cut at {data.parameter} = {data.values[kept][-1]:.5g}, before the jump."
        return _series(data.ts[kept], data.xs[kept], data.species), [note]
    return _series(data.ts, data.xs, getattr(data, "species", None)), []


def _check_sampling(ts: np.ndarray, xs: Columns, names: Sequence[str]) -> None:
    if len(ts) < (least := _LEAST_WINDOW + _LEAST_WINDOWS):
        raise InputError(f"early_warnings needs at least {least} samples; got {len(ts)}.")
    for row, column in np.argwhere(~np.isfinite(xs))[:1]:
        raise InputError(
            f"{names[column]} has no finite value at t = {ts[row]:g}. Filling a gap would raise "
            "the autocorrelation, so use a stretch that has none."
        )
    steps = np.diff(ts)
    if not (usual := np.median(steps)) > 0:
        raise InputError("The times must be finite and increasing, with one sample at each.")
    for row in np.flatnonzero(~(np.abs(steps - usual) < _UNEVEN * usual))[:1]:
        raise InputError(
            f"A lag of one sample needs evenly spaced times, but {ts[row]:g} is followed by "
            f"{ts[row + 1]:g} where the usual step is {usual:g}. If the steps are equal in effect, "
            "as months are, pass the values alone."
        )


def _in_samples(given: Any, name: str, length: int, least: int, most: int) -> float:
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        count = float(given) * (length if given < 1 else 1)
        if least <= count <= most:
            return count
    raise InputError(
        f"{name} must come to between {least} and {most} of the {length} samples, as a count or a "
        f"share below 1; got {given!r}."
    )


def _trend(xs: Columns, detrend: Detrending, width: float) -> Columns:
    if detrend != "gaussian":
        return xs - signal.detrend(xs, axis=0) if detrend == "linear" else np.zeros_like(xs)
    # A local mean would lag a slope at both ends, and so raise the variance in the last windows.
    reach = min(int(np.ceil(6 * width)), len(xs))
    offsets = np.arange(-reach, reach + 1)[:, None] / width

    def moment(values: np.ndarray, power: int) -> np.ndarray:
        weights = offsets**power * np.exp(-(offsets**2) / 2)
        return signal.fftconvolve(values, weights, mode="same", axes=0)

    s0, s1, s2 = (moment(np.ones((len(xs), 1)), power) for power in range(3))
    mean = xs.mean(axis=0)
    return mean + (s2 * moment(xs - mean, 0) - s1 * moment(xs - mean, 1)) / (s0 * s2 - s1**2)


def _indicators(residuals: Columns, window: int) -> Float[np.ndarray, "2 time species"]:
    # Running sums lose their digits to a large mean.
    frame = pd.DataFrame(residuals - residuals.mean(axis=0))
    variance = frame.rolling(window).var().to_numpy()
    correlation = frame.rolling(window - 1).corr(frame.shift()).to_numpy()
    defined = (variance > 0) & np.isfinite(correlation)
    return np.stack([variance, np.where(defined, correlation.clip(-1, 1), np.nan)])


def _kendall(indicators: np.ndarray, window: int) -> Float[np.ndarray, "2 species"]:
    # SciPy's p-value takes the windows to be independent, which they are far from.
    full = indicators[:, window - 1 :]
    order = np.arange(full.shape[1])
    return np.array([[stats.kendalltau(order, v).statistic for v in each.T] for each in full])


def _autoregressions(memory: np.ndarray, length: int, rng: np.random.Generator) -> Columns:
    """A stationary AR(1) series for each coefficient. No rank depends on its variance."""
    columns = []
    for phi in memory.clip(-1 + 1e-9, 1 - 1e-9):
        shocks = rng.normal(size=length)
        shocks[0] /= np.sqrt(1 - phi**2)
        columns.append(signal.lfilter([1], [1, -phi], shocks))
    return np.column_stack(columns)
