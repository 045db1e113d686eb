"""The standard workload, and SciPy's answer to it.

Each parameter of a family is multiplied by Uniform(0.5, 1.5). Every member starts from (1, 1) and
is saved at 21 times on [0, 10].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import lvjax as lv

TS = np.linspace(0, 10, 21)
TARGET = 1e-5


class Workload(NamedTuple):
    """A family, its central parameters, and its per-capita rates for any kind of number."""

    family: type[lv.Model]
    centre: dict[str, float]
    per_capita: Callable[..., tuple[Any, Any]]

    def draw(self, members: int) -> np.ndarray:
        factors = np.random.default_rng(0).uniform(0.5, 1.5, (members, len(self.centre)))
        return factors * list(self.centre.values())

    def model(self, parameters: Any) -> lv.Model:
        return self.family(**dict(zip(self.centre, parameters.T, strict=True)))

    def reference(self, parameters: np.ndarray) -> np.ndarray:
        """DOP853 at 1e-13, on all members as one system."""

        def rates(t: float, logs: np.ndarray) -> np.ndarray:
            return np.concatenate(self.per_capita(*np.exp(logs.reshape(2, -1)), *parameters.T))

        start = np.zeros(2 * len(parameters), parameters.dtype)
        run = solve_ivp(rates, TS[[0, -1]], start, "DOP853", TS, rtol=1e-13, atol=1e-13)
        return np.exp(run.y.reshape(2, len(parameters), -1).transpose(1, 2, 0))

    def reference_gradient(self, parameters: np.ndarray) -> np.ndarray:
        """The gradient of the sum of each member's abundances, by the complex step."""
        steps = 1e-30j * np.eye(len(self.centre))
        return (
            np.stack([self.reference(parameters + step).imag.sum((1, 2)) for step in steps], 1)
            * 1e30
        )


def classic(x: Any, y: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return a - b * y, d * x - c


def saturating(x: Any, y: Any, r: Any, k: Any, a: Any, h: Any, d: Any) -> tuple[Any, Any]:
    risk = a / (h + x)
    return r * (1 - x / k) - risk * y, risk * x - d


CLASSIC = Workload(lv.Classic, {"a": 1.5, "b": 1, "c": 3, "d": 1}, classic)
SATURATING = Workload(
    lv.RosenzweigMacArthur, {"r": 1.5, "k": 3, "a": 3, "h": 1, "d": 1}, saturating
)
