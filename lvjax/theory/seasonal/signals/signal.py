"""A function of time: a constant, a trend and sine waves, plus weighted terms of other kinds."""

import cmath
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lvjax.analysis.cycles.period import common_period
from lvjax.errors import InputError
from lvjax.theory.seasonal.signals import intervals
from lvjax.theory.seasonal.signals.intervals import EVERYTHING, Interval

Enclosure = tuple[Interval, Interval]
"""The ranges of a function and of its derivative, on each of many spans of time."""

MAX_OPERATIONS = 5_000
_SAME_FREQUENCY = 1e-12
_MOST_WAVE_PRODUCTS = 4096
_PANELS = 64


class Timing(NamedTuple):
    """How a function depends on time.

    Attributes:
        periods: Those of its parts.
        settled: From this time on only the periodic parts vary; infinite if that never happens.
        breaks: Groups of times of jumps and corners, each with its period or None.
        sampled: Whether some part can only be evaluated, and not bounded.
        size: The operations that one evaluation takes.
    """

    periods: frozenset[float] = frozenset()
    settled: float = -np.inf
    breaks: tuple[tuple[np.ndarray, float | None], ...] = ()
    sampled: bool = False
    size: int = 1

    @classmethod
    def of(cls, parts: Iterable["Timing"]) -> "Timing":
        periods, settled, breaks, sampled, sizes = zip(cls(), *parts, strict=True)
        if sum(sizes) > MAX_OPERATIONS:
            raise InputError(f"A coefficient takes more than {MAX_OPERATIONS:,} operations.")
        return cls(
            frozenset().union(*periods), max(settled), sum(breaks, ()), any(sampled), sum(sizes)
        )

    @property
    def period(self) -> float | None:
        """A time after which it repeats, once settled; None if it is not known to."""
        if self.settled == np.inf:
            return None
        return common_period(self.periods) if self.periods else max(1.0, self.settled)

    def later(self, lag: float) -> "Timing":
        breaks = tuple((times + lag, period) for times, period in self.breaks)
        return self._replace(settled=self.settled + lag, breaks=breaks)


class Term:
    """A function of time that is not a sum."""

    timing: Timing

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        raise NotImplementedError

    def integral(self, start: np.ndarray, end: np.ndarray) -> Interval:
        """Safe bounds on the integral; for a term that is only sampled, an estimate."""
        if self.timing.sampled:
            nodes, weights = np.polynomial.legendre.leggauss(_PANELS)
            values = Signal.of(self).values(start + np.multiply.outer(1 + nodes, end - start) / 2)
            return Interval(*[np.tensordot(weights, values, 1) * (end - start) / 2] * 2)
        edges = np.linspace(start, end, _PANELS + 1)
        return Interval(*np.sum(Signal.of(self).areas(edges[:-1], edges[1:]), axis=1))


@dataclasses.dataclass(frozen=True)
class Signal:
    """constant + trend t + the real part of the sum of c exp(i w t) + the sum of weighted terms."""

    constant: float = 0.0
    trend: float = 0.0
    waves: tuple[tuple[float, complex], ...] = ()
    terms: tuple[tuple[Term, float], ...] = ()

    @classmethod
    def of(cls, term: Term) -> "Signal":
        return cls(terms=((term, 1.0),))

    @classmethod
    def of_waves(cls, constant: float, waves: Iterable[tuple[float, complex]]) -> "Signal":
        """Frequencies may be negative, zero or repeated."""
        merged: list[tuple[float, complex]] = []
        turned = [(w, c) if w >= 0 else (-w, c.conjugate()) for w, c in waves]
        for w, c in sorted(turned, key=lambda wave: wave[0]):
            if w == 0:
                constant += c.real
            elif merged and w - merged[-1][0] <= _SAME_FREQUENCY * w:
                merged[-1] = merged[-1][0], merged[-1][1] + c
            else:
                merged.append((w, c))
        return cls(constant, waves=tuple(wave for wave in merged if wave[1]))

    @property
    def is_constant(self) -> bool:
        return not (self.trend or self.waves or self.terms)

    @property
    def is_waves(self) -> bool:
        """Whether it is a constant and sine waves alone."""
        return not (self.trend or self.terms)

    @functools.cached_property
    def timing(self) -> Timing:
        periods = frozenset(2 * np.pi / w for w, _ in self.waves)
        own = Timing(periods, np.inf if self.trend else -np.inf)
        return Timing.of([own, *(term.timing for term, _ in self.terms)])

    def __add__(self, other: "Signal | float") -> "Signal":
        if not isinstance(other, Signal):
            return Signal(self.constant + float(other), self.trend, self.waves, self.terms)
        if other.is_constant:
            return self + other.constant
        weights = dict(self.terms)
        for term, weight in other.terms:
            weights[term] = weights.get(term, 0.0) + weight
        waves = Signal.of_waves(0, self.waves + other.waves).waves
        terms = tuple(entry for entry in weights.items() if entry[1])
        return Signal(self.constant + other.constant, self.trend + other.trend, waves, terms)

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: "Signal | float") -> "Signal":
        return self + -other

    def __mul__(self, other: "Signal | float") -> "Signal":
        if not isinstance(other, Signal):
            if not (factor := float(other)):
                return Signal()
            return Signal(
                self.constant * factor,
                self.trend and self.trend * factor,
                tuple((w, c * factor) for w, c in self.waves),
                tuple((term, weight * factor) for term, weight in self.terms),
            )
        if self.is_constant or other.is_constant:
            return other * self.constant if self.is_constant else self * other.constant
        product = Product(self, other)
        # Without a common period, the range is bounded better factor by factor.
        if product.timing.period is not None and product.expanded is not None:
            return product.expanded
        return Signal.of(product)

    def __pow__(self, exponent: float) -> "Signal":
        if exponent in (0, 1):
            return self if exponent else Signal(1.0)
        return self.through(float(exponent))

    def through(self, function: str | float) -> "Signal":
        """The function of that name in `intervals.RULES`, or that power, of this signal."""
        if function in ("sin", "cos") and not (self.waves or self.terms):
            amplitude = cmath.exp(1j * self.constant) * (-1j if function == "sin" else 1)
            return Signal.of_waves(0.0, [(self.trend, amplitude)])
        call = Signal.of(Call(function, self))
        return Signal(float(call.values(np.zeros(1))[0])) if self.is_constant else call

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        """Plain interval arithmetic, on the span from each `start` to its `end`."""
        time = Interval(start, end)
        value, slope = (
            Interval(*[np.full(start.shape, v)] * 2) for v in (self.constant, self.trend)
        )
        if self.trend:
            value = value.plus(time.scaled(self.trend))
        for w, c in self.waves:
            angle = Interval(w * start + cmath.phase(c), w * end + cmath.phase(c))
            value = value.plus(intervals.cosine(angle).scaled(abs(c)))
            slope = slope.plus(intervals.sine(angle).scaled(-w * abs(c)))
        for term, weight in self.terms:
            own = term.enclose(start, end)
            value, slope = value.plus(own[0].scaled(weight)), slope.plus(own[1].scaled(weight))
        return value, slope

    @np.errstate(all="ignore")
    def at(self, times: np.ndarray) -> Interval:
        """The values; an interval only where they involve a numerical integral."""
        return self.enclose(times, times)[0]

    def values(self, times: np.ndarray) -> np.ndarray:
        low, high = self.at(times)
        with np.errstate(invalid="ignore"):
            return low / 2 + high / 2

    @np.errstate(all="ignore")
    def ranges(self, start: np.ndarray, end: np.ndarray) -> tuple[Interval, Interval]:
        """The range on each span, whose excess falls with the square of its length, and the value
        in its middle."""
        (value, slope), middle = self.enclose(start, end), self.at((start + end) / 2)
        reach = slope.magnitude * (end - start) / 2
        return value.within(middle.plus(Interval(-reach, reach))), middle

    @np.errstate(all="ignore")
    def areas(self, start: np.ndarray, end: np.ndarray) -> Interval:
        """The integral over each short span: the midpoint rule, with a bound on its error."""
        (value, slope), middle = self.enclose(start, end), self.at((start + end) / 2)
        error = (slope.high - slope.low) * (end - start) / 8
        low, high = value.within(middle.plus(Interval(-error, error)))
        return Interval(low * (end - start), high * (end - start))


@dataclasses.dataclass(frozen=True)
class Product(Term):
    first: Signal
    second: Signal

    @functools.cached_property
    def timing(self) -> Timing:  # type: ignore[override]
        return Timing.of([self.first.timing, self.second.timing])

    @functools.cached_property
    def expanded(self) -> Signal | None:
        """The product of two sums of waves, as one."""
        first, second = self.first, self.second
        if not (first.is_waves and second.is_waves):
            return None
        if len(first.waves) * len(second.waves) > _MOST_WAVE_PRODUCTS:
            return None
        waves = []
        for v, b in [(0.0, complex(first.constant)), *first.waves]:
            for w, c in [(0.0, complex(second.constant)), *second.waves]:
                beat = v - w if abs(v - w) > _SAME_FREQUENCY * w else 0.0
                waves += [(v + w, b * c / 2), (beat, b * c.conjugate() / 2)]
        return Signal.of_waves(0.0, waves)

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        (f, df), (g, dg) = self.first.enclose(start, end), self.second.enclose(start, end)
        return f.times(g), df.times(g).plus(f.times(dg))


@dataclasses.dataclass(frozen=True)
class Call(Term):
    function: str | float
    argument: Signal

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.argument.timing

    def enclose(self, start: np.ndarray, end: np.ndarray) -> Enclosure:
        name = self.function
        rule = intervals.RULES[name] if isinstance(name, str) else intervals.power_rule(name)
        inner, inner_slope = self.argument.enclose(start, end)
        value, slope = rule(inner)
        return value, slope.times(inner_slope)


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
    """The integral of a term from t - length to t."""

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
        waves = [(w, c * cmath.exp(-1j * w * lag)) for w, c in signal.waves]
        return Signal.of_waves(signal.constant, waves)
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
