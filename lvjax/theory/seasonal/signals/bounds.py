"""Safe bounds on a signal's infimum, supremum and long-run averages."""

import functools
from typing import NamedTuple

import numpy as np

from lvjax.errors import InputError
from lvjax.theory.seasonal.signals.intervals import Interval
from lvjax.theory.seasonal.signals.signal import Product, Signal, Term, Timing

MAX_SPANS = 2_000_000

_SPANS = 2048
_MOST_OPEN_SPANS = 4096
_ROUNDS = 30
# Relative to a signal's size: when the search has converged, and what is taken for zero.
_SHARP, _NEGLIGIBLE = 1e-14, 1e-13
_FAR = 1e15


class Infimum(NamedTuple):
    """The infimum is at least `bound`, and at most the value `seen` at `time`."""

    bound: float
    seen: float
    time: float


class Average(NamedTuple):
    """The lower and the upper long-run average both lie between `low` and `high`."""

    low: float
    high: float
    estimate: float


def extremes(signal: Signal, t0: float) -> tuple[Interval, Interval]:
    """An interval that holds every value from `t0` on, and one whose ends are seen."""
    if signal.is_constant:
        return (Interval(signal.constant, signal.constant),) * 2
    low, high = infimum(signal, t0), infimum(-signal, t0)
    ends = np.array([low.bound, -high.bound, low.seen, -high.seen])
    # A function that touches zero keeps its sign, whatever the rounding.
    if np.isfinite(ends[:2]).all():
        ends[np.abs(ends) <= _NEGLIGIBLE * np.abs(ends).max()] = 0
    return Interval(*ends[:2]), Interval(*ends[2:])


@functools.lru_cache(maxsize=1024)
@np.errstate(invalid="ignore")
def infimum(signal: Signal, t0: float) -> Infimum:
    """The infimum from `t0` on, by branch and bound over spans of time."""
    if signal.is_constant:
        return Infimum(signal.constant, signal.constant, t0)
    if signal.is_waves and len(signal.waves) == 1:
        ((w, c),) = signal.waves
        value = signal.constant - abs(c)
        return Infimum(value, value, t0 + (np.pi - np.angle(c) - w * t0) % (2 * np.pi) / w)

    start, end, rest = _cover(signal.timing, t0)
    bound = np.inf if rest is None else _lower(signal.ranges(*np.array([[rest], [np.inf]]))[0])[0]
    times = np.concatenate([start, end])
    values = _lower(signal.at(times).scaled(-1))
    seen, time = -values.max(), times[values.argmax()]
    size = np.median(np.abs(values[np.isfinite(values)])) if np.isfinite(seen) else 0
    for remaining in reversed(range(_ROUNDS)):
        spans, middles = signal.ranges(start, end)
        lows, values = _lower(spans), -_lower(middles.scaled(-1))
        if values.min() < seen:
            seen, time = values.min(), (start + end)[values.argmin()] / 2
        unsettled = lows < min(seen - _SHARP * max(size, abs(seen)), bound)
        if not 0 < unsettled.sum() <= _MOST_OPEN_SPANS or not remaining:
            break
        bound = min(bound, lows[~unsettled].min(initial=np.inf))
        edges = np.linspace(start[unsettled], end[unsettled], 5)
        start, end = edges[:-1].ravel(), edges[1:].ravel()
    return Infimum(float(min(bound, lows.min(), seen)), float(seen), float(time))


def average(signal: Signal) -> Average:
    """Bounds on the averages over ever longer intervals of late time."""
    total = np.full(3, signal.constant + (signal.trend and signal.trend * np.inf))
    for term, weight in signal.terms:
        low, high, estimate = _term_average(term)
        with np.errstate(invalid="ignore"):
            total += [*Interval(low, high).scaled(weight), estimate * weight]
    return Average(*np.where(np.isnan(total), [-np.inf, np.inf, np.nan], total).tolist())


def one_period(timing: Timing, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """At least `count` spans that make up a period of what a signal settles to, if it has one."""
    if (period := timing.period) is None:
        return None
    first = max(timing.settled, 0.0)
    return _spans(timing, first, first + period, count)


@functools.lru_cache(maxsize=1024)
def _term_average(term: Term) -> Average:
    signal = Signal.of(term)
    if isinstance(term, Product) and term.expanded is not None:
        return average(term.expanded)
    if (spans := one_period(term.timing, 8 * _SPANS)) is not None:
        start, end = spans
        low, high = np.sum(signal.areas(start, end), axis=1) / np.sum(end - start)
        estimate = np.average(signal.values((start + end) / 2), weights=end - start)
        return Average(low, high, estimate)
    low, high = signal.ranges(*np.array([[_FAR], [np.inf]]))[0]
    late = np.random.default_rng(0).uniform(1e6, 1e7, 8 * _SPANS)
    with np.errstate(all="ignore"):
        return Average(low[0], high[0], signal.values(late).mean())


def _lower(interval: Interval) -> np.ndarray:
    return np.where(np.isnan(interval.low), -np.inf, interval.low)


def _cover(timing: Timing, t0: float) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Spans from `t0` on, and the time after which they do not show all that the signal does."""
    if (period := timing.period) is not None:
        return *_spans(timing, t0, max(t0, timing.settled) + period, _SPANS), None
    once = [times.max() for times, period in timing.breaks if period is None]
    last = max([t0, *once]) + min(
        64 * max(timing.periods, default=1.0), 1024 * min(timing.periods, default=1.0)
    )
    start, end = _spans(timing, t0, last, _SPANS)
    if timing.settled < np.inf:
        return start, end, last
    # Nothing says on which scale of time the rest happens, so every scale gets its share.
    edges = last + (last - t0) * (np.geomspace(1, 1e12, _SPANS // 2) - 1)
    return np.append(start, edges[:-1]), np.append(end, edges[1:]), edges[-1]


def _spans(timing: Timing, first: float, last: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Spans that cover `first` to `last`, and of which none holds a jump or corner."""
    laps = (last - first) / min(timing.periods, default=np.inf)
    repeats = sum(len(times) * (last - first) / p for times, p in timing.breaks if p is not None)
    if repeats > MAX_SPANS:
        raise InputError(f"The coefficients have more than {MAX_SPANS:,} corners to examine.")
    edges = [np.linspace(first, last, int(np.clip(16 * laps, count, MAX_SPANS // 8)) + 1)]
    for times, period in timing.breaks:
        if period is not None:
            turns = np.arange(np.ceil((last - first) / period) + 1)[:, None]
            times = (times + (np.floor((first - times) / period) + turns) * period).ravel()
        edges.append(times[(times > first) & (times < last)])
    cuts = np.unique(np.concatenate(edges))
    # Stopping a rounding error short of a jump keeps two coefficients that jump together in step.
    scale = max([0.0, *(np.abs(times).max() + p for times, p in timing.breaks if p is not None)])
    inset = 8 * np.finfo(float).eps * (np.abs(cuts) + scale)
    jumps = np.sort(np.concatenate([[first, last] * bool(timing.breaks), *edges[1:]]))
    inset *= np.searchsorted(jumps, cuts + inset) > np.searchsorted(jumps, cuts - inset)
    start, end = (cuts + inset)[:-1], (cuts - inset)[1:]
    return start[start < end], end[start < end]
