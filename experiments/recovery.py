"""Does `fit` find the optimum with no guess, and do its intervals cover the truth?

Each data set has random parameters, uneven times and lognormal noise of 5 to 25%, and is made by
SciPy. The three kinds take turns: predator and prey over 2 to 10 cycles, saturating predation,
and two competitors grown alone and together.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import lvjax as lv

# `trial` is also used from outside this folder, where `record` cannot be imported.
if TYPE_CHECKING:
    from record import Record

ROWS = 48


class Truth(NamedTuple):
    family: type[lv.Model]
    parameters: dict[str, float]
    rates: Callable[[np.ndarray], np.ndarray]
    starts: list[np.ndarray]
    duration: float


def around(rng: np.random.Generator, *values: float, factor: float = 2.0) -> np.ndarray:
    return np.array(values) * factor ** rng.uniform(-1, 1, len(values))


def predator_prey(rng: np.random.Generator) -> Truth:
    a, c = around(rng, 1, 1)
    prey, predator = around(rng, 100, 10, factor=100)
    b, d = a / predator, c / prey
    phase, size = rng.uniform(0, 2 * np.pi), rng.uniform(0.5, 1.3)
    start = np.array([prey, predator]) * np.exp(size * np.array([np.cos(phase), np.sin(phase)]))

    def rates(x: np.ndarray) -> np.ndarray:
        return np.array([a - b * x[1], d * x[0] - c])

    duration = rng.uniform(2, 10) * 2 * np.pi / np.sqrt(a * c)
    return Truth(lv.Classic, {"a": a, "b": b, "c": c, "d": d}, rates, [start], duration)


def saturating(rng: np.random.Generator) -> Truth:
    r, h, a, e = around(rng, 1, 30, 2, 0.5, factor=1.5)
    d = e * a * rng.uniform(0.35, 0.6)
    prey = h * d / (e * a - d)
    k = (h + 2 * prey) * rng.uniform(0.8, 1.5)  # On either side of the Hopf point.
    predator = r * (1 - prey / k) * (h + prey) / a

    def rates(x: np.ndarray) -> np.ndarray:
        return np.array([r * (1 - x[0] / k) - a * x[1] / (h + x[0]), e * a * x[0] / (h + x[0]) - d])

    start = around(rng, 0.5 * k, 0.15 * predator, factor=1.5)
    duration = rng.uniform(2, 5) * 2 * np.pi / np.sqrt(r * (1 - prey / k) * d * h / (h + prey))
    parameters = {"r": r, "k": k, "a": a, "h": h, "d": d, "e": e}
    return Truth(lv.RosenzweigMacArthur, parameters, rates, [start], duration)


def competition(rng: np.random.Generator) -> Truth:
    r, k = around(rng, 0.8, 0.8, factor=1.5), around(rng, 200, 200)
    effects = rng.uniform(0.3, 1.4, 2) * k / k[::-1]

    def rates(x: np.ndarray) -> np.ndarray:
        return r * (1 - (x + effects * x[::-1]) / k)

    starts = [around(rng, *(0.02 * k)) * present for present in ([1, 1], [1, 0], [0, 1])]
    names = ["r[0]", "r[1]", "k[0]", "k[1]", "alpha[0,1]", "alpha[1,0]"]
    parameters = dict(zip(names, [*r, *k, *effects], strict=True))
    return Truth(lv.Competition, parameters, rates, starts, rng.uniform(15, 30))


def trial(kind: Callable[[np.random.Generator], Truth], seed: int) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    truth, noise = kind(rng), rng.uniform(0.05, 0.25)
    data, true_rss = [], 0.0
    for start in truth.starts:
        ts = (np.arange(ROWS) + rng.uniform(-0.3, 0.3, ROWS)) * truth.duration / ROWS
        run = solve_ivp(
            lambda t, x: x * truth.rates(x),
            ts[[0, -1]],
            start,
            "DOP853",
            ts,
            rtol=1e-10,
            atol=1e-30,
        )
        errors = noise * rng.standard_normal((ROWS, 2))
        data.append(lv.Series(ts, run.y.T * np.exp(errors)))
        true_rss += np.sum(errors[:, start > 0] ** 2)
    fit = lv.fit(truth.family, data, throw=False)
    intervals = fit.intervals(0.95)
    covered = [intervals[n][0] <= value <= intervals[n][1] for n, value in truth.parameters.items()]
    reached = fit.ok and fit.rss <= true_rss
    return {
        "kind": kind.__name__,
        "seed": seed,
        "reached": reached,
        "covered": sum(covered),
        "intervals": len(covered),
    }


def run(record: "Record") -> None:
    s = record.settings
    kinds = {kind.__name__: kind for kind in (predator_prey, saturating, competition)}
    turns = [kinds[name] for name in s["kinds"]]
    seeds = range(s["seed"], s["seed"] + s["sets"])
    trials = pd.DataFrame([trial(turns[seed % len(turns)], seed) for seed in seeds])
    groups = trials.groupby("kind", sort=False)
    coverage = groups["covered"].sum() / groups["intervals"].sum()
    summary = {"sets": groups.size(), "reached": groups["reached"].mean(), "coverage": coverage}
    record.found["summary"] = pd.DataFrame(summary)
    missed = trials["seed"][~trials["reached"]].tolist()
    record.equal("sets with a loss worse than the truth's", missed, [], "the true parameters")
    # One set's intervals tend to miss together, so the sampling error counts sets.
    errors = np.sqrt(0.95 * 0.05 / groups.size())
    for kind in coverage.index:
        record.close(f"{kind}: coverage", coverage[kind], 0.95, "the level", atol=3 * errors[kind])

    ax = record.axes(height=2.4)
    shares = (trials["covered"] / trials["intervals"]).groupby(trials["kind"], sort=False)
    labels = [kind.replace("_", " and ") for kind in coverage.index]
    ax.errorbar(coverage, labels, xerr=2 * shares.sem(), fmt="o", color="black", capsize=3)
    ax.axvline(0.95, color="0.4", linestyle="--", linewidth=1)
    ax.set_xlabel("share of 95% intervals that cover the truth, with two standard errors")
    ax.margins(y=0.3)


if __name__ == "__main__":
    from record import main

    main(__file__)
