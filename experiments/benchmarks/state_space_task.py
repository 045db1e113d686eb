"""Noisy predators and prey for state_space.py and its peer, simulated without lvjax."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]
"""A family's parameters, and `process` and `noise`, by name."""

TOLERANCE = 0.5
"""Log-likelihoods this close count as equal: it is the cost of one standard error."""


class Case(NamedTuple):
    """dx = x per_capita dt + process x dW, observed at even times."""

    family: str
    per_capita: Callable[[Values, Any, Any], tuple[Any, Any]]
    truth: dict[str, float]
    fixed: dict[str, float]
    start: tuple[float, float]
    spacing: float


def saturating(p: Values, x: Any, y: Any) -> tuple[Any, Any]:
    attack = p["a"] / (p["h"] + x)
    return p["r"] * (1 - x / p["k"]) - attack * y, attack * x - p["d"]


def classic(p: Values, x: Any, y: Any) -> tuple[Any, Any]:
    return p["a"] - p["b"] * y, p["d"] * x - p["c"]


CASES = {
    # The Hopf point is at k = 0.9.
    "Near a Hopf point": Case(
        "RosenzweigMacArthur",
        saturating,
        {"r": 1.0, "k": 0.75, "a": 1.0, "h": 0.3, "d": 0.5, "process": 0.06, "noise": 0.1},
        {"e": 1.0},
        (0.55, 0.2),
        1.2,
    ),
    # 100 rows hold about eight cycles.
    "Neutral cycles": Case(
        "Classic",
        classic,
        {"a": 0.55, "b": 0.027, "c": 0.8, "d": 0.024, "process": 0.12, "noise": 0.1},
        {},
        (35.0, 10.0),
        0.8,
    ),
}


def split_step(case: Case, p: Values, logs: Any, dt: Any, normals: Any, exp: Callable) -> Any:
    """Half a step of drift, the whole step's noise, and the other half: of weak order two.

    `logs` and `normals` are pairs. `exp` is NumPy's or JAX's.
    """

    def slope(at: Any) -> list:
        return [rate - p["process"] ** 2 / 2 for rate in case.per_capita(p, *map(exp, at))]

    def moved(at: Any, by: Any, along: Any) -> list:
        return [u + by * v for u, v in zip(at, along, strict=True)]

    def runge_kutta(at: Any, h: Any) -> list:
        end, k = at, slope(at)
        for weight, node in (1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1):
            end, k = moved(end, weight * h, k), slope(moved(at, node * h, k))
        return moved(end, h / 6, k)

    kicked = moved(runge_kutta(logs, dt / 2), p["process"] * dt**0.5, normals)
    return runge_kutta(kicked, dt / 2)


def survey(case: Case, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and values: with lognormal errors if the case has `noise`, and else Poisson counts."""
    steps = 20
    hidden, observer = np.random.default_rng(seed).spawn(2)
    logs, path = np.log(case.start), [case.start]
    for interval in hidden.normal(size=(rows - 1, steps, 2)):
        for normals in interval:
            logs = split_step(case, case.truth, logs, case.spacing / steps, normals, np.exp)
        path.append(np.exp(logs))
    ts = case.spacing * np.arange(rows)
    if "noise" not in case.truth:
        return ts, observer.poisson(path).astype(float)
    return ts, observer.lognormal(np.log(path), case.truth["noise"])


def guess(case: Case, seed: int) -> dict[str, float]:
    """The truth with each value 30% too high or as much too low, at random."""
    signs = np.random.default_rng([seed, 1]).choice([-1, 1], len(case.truth)).tolist()
    return {n: v * 1.3**sign for (n, v), sign in zip(case.truth.items(), signs, strict=True)}
