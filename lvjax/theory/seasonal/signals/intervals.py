"""Interval arithmetic on arrays. NaN marks a value that is undefined.

Rounding is not directed: its error is far inside the tolerance with which hypotheses are checked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    low: Any
    high: Any

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        # An infinite end stands for numbers that are large but finite, so zero times it is zero.
        products = [
            np.where((a == 0) & np.isinf(b) | np.isinf(a) & (b == 0), 0, a * b)
            for a in self
            for b in other
        ]
        return Interval(np.min(products, axis=0), np.max(products, axis=0))

    def scaled(self, factor: float) -> "Interval":
        ends = self.low * factor, self.high * factor
        return Interval(*(ends if factor > 0 else ends[::-1]))

    def through(self, rising: Callable) -> "Interval":
        """The range of a function that never falls."""
        return Interval(rising(self.low), rising(self.high))

    def within(self, other: "Interval") -> "Interval":
        """The overlap with a second enclosure of the same values, where that one is defined."""
        return Interval(
            np.where(other.low > self.low, other.low, self.low),
            np.where(other.high < self.high, other.high, self.high),
        )

    def unless(self, where: Any, other: "Interval") -> "Interval":
        return Interval(
            np.where(where, other.low, self.low), np.where(where, other.high, self.high)
        )

    @property
    def magnitude(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))


EVERYTHING, ZERO, ONE = Interval(-np.inf, np.inf), Interval(0.0, 0.0), Interval(1.0, 1.0)

Rule = Callable[[Interval], tuple[Interval, Interval]]
"""From the range of an argument to the ranges of a function and of its derivative."""


def cosine(x: Interval) -> Interval:
    if np.array_equal(x.low, x.high):
        return Interval(*[np.cos(x.low)] * 2)
    ends, turns = (np.cos(x.low), np.cos(x.high)), x.scaled(1 / (2 * np.pi))
    return Interval(
        np.where(np.floor(turns.high - 0.5) >= turns.low - 0.5, -1, np.minimum(*ends)),
        np.where(np.floor(turns.high) >= turns.low, 1, np.maximum(*ends)),
    )


def sine(x: Interval) -> Interval:
    return cosine(Interval(x.low - np.pi / 2, x.high - np.pi / 2))


def absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), x.magnitude)


def power(x: Interval, exponent: float) -> Interval:
    if exponent < 0:
        low, high = power(x, -exponent)
        inverse = Interval(1 / high, np.where(low == 0, np.inf, 1 / low))
        return inverse.unless((low < 0) & (high >= 0), EVERYTHING)
    if exponent % 2 == 0:
        x = absolute(x)
    elif exponent % 1:
        x = _inside(x, 0, np.inf)
    return Interval(np.power(x.low, exponent), np.power(x.high, exponent))


def power_rule(exponent: float) -> Rule:
    return lambda x: (power(x, exponent), power(x, exponent - 1).scaled(exponent))


def _inside(x: Interval, low: float, high: float) -> Interval:
    """`x` cut to a function's domain, which an enclosure may overshoot."""
    return x.within(Interval(low, high)).unless((x.high < low) | (x.low > high), x)


def _rising(
    function: Callable,
    slope: Callable[[Interval], Interval],
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Rule:
    def rule(x: Interval) -> tuple[Interval, Interval]:
        x = _inside(x, *domain)
        return x.through(function), slope(x)

    return rule


def _stairs(function: Callable) -> Rule:
    return _rising(function, lambda x: EVERYTHING.unless(function(x.low) == function(x.high), ZERO))


def _of_square(constant: float, sign: int, exponent: float) -> Callable[[Interval], Interval]:
    return lambda x: power(power(x, 2).scaled(sign).plus(Interval(constant, constant)), exponent)


def _cosh(x: Interval) -> Interval:
    return absolute(x).through(np.cosh)


RULES: dict[str, Rule] = {
    "sin": lambda x: (sine(x), cosine(x)),
    "cos": lambda x: (cosine(x), sine(x).scaled(-1)),
    "abs": lambda x: (absolute(x), x.through(np.sign)),
    "ramp": _rising(lambda v: np.maximum(v, 0), lambda x: x.through(lambda v: 1.0 * (v > 0))),
    "cosh": lambda x: (_cosh(x), x.through(np.sinh)),
    "sinh": _rising(np.sinh, _cosh),
    "tanh": _rising(np.tanh, lambda x: power(_cosh(x), -2)),
    "exp": _rising(np.exp, lambda x: x.through(np.exp)),
    "log": _rising(np.log, lambda x: power(x, -1), (0, np.inf)),
    "atan": _rising(np.arctan, _of_square(1, 1, -1)),
    "asinh": _rising(np.arcsinh, _of_square(1, 1, -0.5)),
    "asin": _rising(np.arcsin, _of_square(1, -1, -0.5), (-1, 1)),
    "atanh": _rising(np.arctanh, _of_square(1, -1, -1), (-1, 1)),
    "acosh": _rising(np.arccosh, _of_square(-1, 1, -0.5), (1, np.inf)),
    "step": _stairs(lambda v: np.heaviside(v, 0)),
    "sign": _stairs(np.sign),
    "floor": _stairs(np.floor),
    "trunc": _stairs(np.trunc),
}
