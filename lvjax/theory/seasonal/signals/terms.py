"""The terms of a `Signal` that are not plain formulas: piecewise, delayed or only sampled."""

import cmath
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from lvjax.theory.seasonal.signals.intervals import EVERYTHING, Interval
from lvjax.theory.seasonal.signals.signal import Enclosure, Signal, Term, Timing


class Piecewise(Term):
    """Straight pieces, each from `first` at its knot to `last` at the next.

    With a period the last knot is the first one again. Without, `outside` holds on either side.
    """

    def __init__(
        self,
        knots: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        outside: tuple[float, float],
        period: float | None,
    ) -> None:
        self.knots, self.period = knots, period
        self.anchors = np.append(knots[0], knots)
        before, after = outside if period is None else (first[0], last[-1])
        self.levels = np.concatenate([[before], first, [after]])
        self.slopes = np.pad((last - first) / np.diff(knots), 1)
        self.sums = np.pad(np.cumsum((first + last) / 2 * np.diff(knots)), (2, 0))
        self.whole = Interval(*(pick(np.append(self.levels, last)) for pick in (np.min, np.max)))
        if period is None:
            self.timing = Timing(settled=knots[-1], breaks=((knots, None),))
        else:
            self.timing = Timing(frozenset([period]), breaks=((knots[:-1], period),))

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        (lap, piece, since), (end_lap, end_piece, until) = self._place(start), self._place(end)
        slope = self.slopes[piece]
        ends = [self.levels[piece] + np.where(slope == 0, 0, slope * s) for s in (since, until)]
        across = (lap != end_lap) | (piece != end_piece)
        value = Interval(np.minimum(*ends), np.maximum(*ends))
        return value.unless(across, self.whole), Interval(slope, slope).unless(across, EVERYTHING)

    def integral(self, start: np.ndarray, end: np.ndarray) -> Interval:
        def accumulated(t: np.ndarray) -> np.ndarray:
            lap, piece, since = self._place(t)
            rest = since * (self.levels[piece] + self.slopes[piece] * since / 2)
            return lap * self.sums[-1] + self.sums[piece] + rest

        return Interval(*[accumulated(end) - accumulated(start)] * 2)

    def _place(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole periods before `t`, its piece, and the time since that began."""
        lap = np.zeros_like(t)
        if self.period is not None:
            lap = np.floor((t - self.knots[0]) / self.period)
            t = t - lap * self.period
        piece = np.searchsorted(self.knots, t, "right")
        return lap, piece, t - self.anchors[piece]


class Choice(Term):
    """`chosen` where `flag` is 1, and `otherwise` where it is 0."""

    def __init__(self, flag: Signal, otherwise: Signal, chosen: Signal) -> None:
        self.parts = flag, otherwise, chosen
        self.timing = Timing.of(part.timing for part in self.parts)

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        (flag, _), off, on = (part.enclose(start, end) for part in self.parts)
        either = Interval(np.minimum(off[0].low, on[0].low), np.maximum(off[0].high, on[0].high))
        value, slope = (
            unsure.unless(flag.high < 0.5, off[k]).unless(flag.low > 0.5, on[k])
            for k, unsure in enumerate([either, EVERYTHING])
        )
        return value, slope


class Sampled(Term):
    """A function of other signals that can be evaluated at a time, but not bounded over a span."""

    def __init__(self, function: Callable[..., np.ndarray], arguments: Sequence[Signal]) -> None:
        self.function, self.arguments = function, arguments
        self.timing = Timing.of(part.timing for part in arguments)._replace(sampled=True)

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        unknown = Interval(np.full(start.shape, -np.inf), np.full(start.shape, np.inf))
        if not np.array_equal(start, end):
            return unknown, unknown
        values = self.function(*(part.values(start.ravel()) for part in self.arguments))
        return Interval(*[values.reshape(start.shape)] * 2), unknown


@dataclasses.dataclass(eq=False)
class Retimed(Term):
    """`signal` a time `lag` earlier, with what is known of its timing."""

    signal: Signal
    lag: float
    timing: Timing

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        return self.signal.enclose(start - self.lag, end - self.lag)


class Window(Term):
    """The integral of a term over the last stretch of time of a given length."""

    def __init__(self, term: Term, length: float) -> None:
        self.term, self.length = term, length
        self.timing = Timing.of([term.timing, term.timing.later(length)])

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        term, length = self.term, self.length
        leaving = term.enclose(start - length, end - length)[0]
        slope = term.enclose(start, end)[0].plus(leaving.scaled(-1))
        drift = slope.times(Interval(0 * start, end - start))
        value = term.integral(start - length, start).plus(drift)
        return value.within(term.enclose(start - length, end)[0].scaled(length)), slope


def delayed(signal: Signal, lag: float) -> Signal:
    """`signal` a time `lag` earlier."""
    if signal.is_waves:
        return Signal.of_waves(
            signal.constant, [(w, c * cmath.exp(-1j * w * lag)) for w, c in signal.waves]
        )
    return Signal.of(Retimed(signal, lag, signal.timing.later(lag)))


def trailing_integral(signal: Signal, length: float) -> Signal:
    """The integral of `signal` from t - length to t."""
    if not length:
        return Signal()
    waves = [(w, c * (1 - cmath.exp(-1j * w * length)) / (1j * w)) for w, c in signal.waves]
    return Signal(
        (signal.constant - signal.trend * length / 2) * length,
        signal.trend * length,
        tuple(waves),
        tuple((Window(term, length), weight) for term, weight in signal.terms),
    )
