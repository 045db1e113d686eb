"""The task that continuation.py sets every program, and the form of their answers."""

from collections.abc import Callable
from typing import NamedTuple

PARAMETERS = {"r": 1.0, "a": 1.0, "h": 0.3, "d": 0.5}
SPAN = (0.4, 3.0)
START = (0.3, 0.15)
"""The interior equilibrium at the low end of the span."""

HOPF = 0.9
"""h (a + d) / (a - d)."""
PERIOD = 38.139273965
"""At k = 3, from AUTO at 1e-10, confirmed by shooting."""

POINTS = {"equilibria": 150, "cycles": 73}
TOLERANCE = {"equilibria": 1e-8, "cycles": 1e-6}
"""Absolute on the Hopf point, relative on the period."""


class Outcome(NamedTuple):
    """One program on one branch. Times are in seconds."""

    points: int
    error: float
    first: float
    warm: float
    settings: str


def matching_step(count: Callable[[float], int], step: float, wanted: int) -> float:
    """The step with which `count` comes nearest to the wanted number of points."""
    misses = {}
    for _ in range(8):
        got = count(step)
        misses[step] = abs(got - wanted)
        if abs(got - wanted) <= 0.02 * wanted:
            break
        step *= min(max(got / wanted, 0.5), 2)
    return min(misses, key=misses.__getitem__)
