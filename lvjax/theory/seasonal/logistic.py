"""Long-run bounds on the positive solutions of x' = x (g(t) - a(t) x), where g may change sign."""

import functools
from typing import get_args

import numpy as np
from scipy.special import exprel

from lvjax.theory.seasonal.hypotheses import View
from lvjax.theory.seasonal.signals.bounds import average, extremes, one_period
from lvjax.theory.seasonal.signals.intervals import Interval
from lvjax.theory.seasonal.signals.signal import Signal, Timing

_SPANS = 8192


@functools.lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def long_run_range(g: Signal, a: Signal, t0: float) -> dict[View, Interval]:
    """The lower and upper limits of x: an interval that holds them, one whose ends they must
    reach, and an estimate."""
    growth, crowding, timing = average(g), average(a), Timing.of([g.timing, a.timing])
    if growth.high <= 0:
        return dict.fromkeys(get_args(View), Interval(0.0, 0.0))
    late = t0 if timing.settled == np.inf else max(t0, timing.settled)
    outer, estimate = (Interval(*np.maximum(ends, 0)) for ends in extremes(g * a**-1, late))
    # The average of a x equals that of g.
    inner = Interval(
        np.divide(growth.high, max(crowding.low, 0)), max(growth.low, 0) / crowding.high
    )
    if g.is_waves:
        # The integral of g never strays further than this from that of its mean.
        swing, (low, high) = sum(2 * abs(c) / w for w, c in g.waves), extremes(a, late)[0]
        bounds = g.constant * np.exp([-swing, swing]) / [high, max(low, 0)]
        outer = outer.within(Interval(*bounds))
    if (spans := one_period(timing, _SPANS)) is not None:
        lengths, middles = spans[1] - spans[0], (spans[0] + spans[1]) / 2
        solution = _periodic(g.values(middles), a.values(middles), lengths)
        estimate = Interval(solution.min(), solution.max())
        (g_low, g_high), (a_low, a_high) = (signal.ranges(*spans)[0] for signal in (g, a))
        if np.isfinite([g_low, g_high, a_high]).all() and (a_low > 0).all():
            below, above = _periodic(g_low, a_high, lengths), _periodic(g_high, a_low, lengths)
            outer = outer.within(Interval(below.min(), above.max()))
            inner = Interval(min(inner.low, above.min()), max(inner.high, below.max()))
    return {"worst": outer, "best": inner, "estimate": estimate.within(outer)}


def _periodic(g: np.ndarray, a: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The attracting solution at the ends of spans on which g and a are constant.

    It is monotone within each. 1/x obeys a linear equation, which is summed here in logarithms.
    """
    grown = np.cumsum(g * lengths)
    if grown[-1] <= 0:
        return np.zeros(1)
    steps = g * lengths
    added = np.log(a * lengths * exprel(-np.abs(steps))) + grown - np.minimum(steps, 0)
    sums = np.logaddexp.accumulate(added)
    first = sums[-1] - grown[-1] - np.log(-np.expm1(-grown[-1]))
    return np.exp(grown - np.logaddexp(first, sums))
