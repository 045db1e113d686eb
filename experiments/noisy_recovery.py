"""Do a fit's intervals cover the truth when the population is itself noisy?

NumPy makes each data set, with environmental noise and again without. Each is fitted with no
guess, with `process="shared"` and, as the baseline, without.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from record import BLUE, EXACT, RED, Record, main
from scipy import stats

import lvjax as lv

Values = dict[str, float]

OBSERVATION_NOISE = 0.1
STEPS_IN_AN_INTERVAL = 100
# The beginnings of the warnings from a fit's checks of itself.
CHECKS = ("The residuals of", "The model predicts", "A particle filter disagrees")


class Case(NamedTuple):
    """`derived` holds quantities besides the parameters, as closed forms in them."""

    family: type[lv.Model]
    truth: Values
    rates: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    intensity: float
    start: tuple[float, float]
    ts: np.ndarray
    derived: dict[str, Callable[[Values], float]]
    options: dict[str, Any]


def saturating_frequency(p: Values) -> float:
    prey = p["h"] * p["d"] / (p["a"] - p["d"])
    return np.sqrt(p["r"] * (1 - prey / p["k"]) * p["d"] * p["h"] / (p["h"] + prey))


def damped_frequency(p: Values) -> float:
    share = p["c"] / (p["d"] * p["k"])
    return np.sqrt(p["a"] * p["c"] * (1 - share) - (p["a"] * share / 2) ** 2)


CASES = {
    # The Hopf point is at k = h + 2 h d / (a - d) = 0.9.
    "near a Hopf point": Case(
        lv.RosenzweigMacArthur,
        {"r": 1, "k": 0.75, "a": 1, "h": 0.3, "d": 0.5},
        lambda x, y: [1 - x / 0.75 - y / (0.3 + x), x / (0.3 + x) - 0.5],
        0.06,
        (0.55, 0.2),
        1.2 * np.arange(100),
        {"frequency": saturating_frequency},
        {"fixed": {"e": 1}},
    ),
    "neutral cycles": Case(
        lv.Classic,
        {"a": 0.6, "b": 0.03, "c": 0.8, "d": 0.02},
        lambda x, y: [0.6 - 0.03 * y, 0.02 * x - 0.8],
        0.12,
        (30, 8),
        0.73 * np.arange(100),
        {"frequency": lambda p: np.sqrt(p["a"] * p["c"])},
        {},
    ),
    "damped cycles": Case(
        lv.PredatorPrey,
        {"a": 1, "b": 0.05, "c": 0.6, "d": 0.02, "k": 150},
        lambda x, y: [1 - x / 150 - 0.05 * y, 0.02 * x - 0.6],
        0.1,
        (80, 5),
        0.6 * np.arange(100),
        {"frequency": damped_frequency},
        {"fixed": {"f": 0}},
    ),
    # The first species is excluded once alpha[0,1] passes k[0] / k[1].
    "counted competitors": Case(
        lv.Competition,
        {"r[0]": 0.9, "r[1]": 0.5, "k[0]": 120, "k[1]": 150, "alpha[0,1]": 0.5, "alpha[1,0]": 0.6},
        lambda x, y: [0.9 * (1 - (x + 0.5 * y) / 120), 0.5 * (1 - (y + 0.6 * x) / 150)],
        0.1,
        (8, 4),
        0.5 * np.arange(100),
        {"margin": lambda p: p["k[0]"] / p["k[1]"] - p["alpha[0,1]"]},
        {"error": "poisson"},
    ),
}
HOPF_MARGIN = 0.15


def observe(case: Case, intensity: float, rng: np.random.Generator) -> lv.Series:
    """One data set, by Heun's method on the logs, whose Itô drift is the rate less half of s^2."""

    def drift(logs: np.ndarray) -> np.ndarray:
        return np.array(case.rates(*np.exp(logs))) - intensity**2 / 2

    h, logs = (case.ts[1] - case.ts[0]) / STEPS_IN_AN_INTERVAL, np.log(case.start)
    path = [logs]
    shape = len(case.ts) - 1, STEPS_IN_AN_INTERVAL, 2
    for kicks in intensity * np.sqrt(h) * rng.standard_normal(shape):
        for kick in kicks:
            first = drift(logs)
            logs = logs + kick + h / 2 * (first + drift(logs + kick + h * first))
        path.append(logs)
    if case.options.get("error") == "poisson":
        return lv.Series(case.ts, rng.poisson(np.exp(path)))
    return lv.Series(case.ts, np.exp(rng.normal(path, OBSERVATION_NOISE)))


def derived_interval(fit: lv.Fit, quantity: Callable[[Values], float]) -> tuple[float, float]:
    """The 95% interval of a function of the estimates, from their covariance."""

    def at(values: np.ndarray) -> float:
        return quantity(dict(zip(fit.names, values, strict=True)))

    steps = np.diag(1e-6 * np.maximum(fit.estimates, 1e-6))
    with np.errstate(invalid="ignore"):
        slopes = [(at(fit.estimates + s) - at(fit.estimates - s)) / (2 * s.sum()) for s in steps]
        error = np.sqrt(slopes @ fit.covariance @ slopes)
        half = stats.t.ppf(0.975, fit.observations - fit.rank) * error
        return at(fit.estimates) - half, at(fit.estimates) + half


def judge(case: Case, data: lv.Series, process: str | None, intensity: float) -> dict[str, Any]:
    """Whether each interval covers the truth. One that cannot be had does not."""
    fit = lv.fit(case.family, data, process=process, throw=False, **case.options)
    intervals, truth = fit.intervals(), dict(case.truth)
    for name, quantity in case.derived.items():
        intervals[name], truth[name] = derived_interval(fit, quantity), quantity(case.truth)
    if case.family is lv.RosenzweigMacArthur:
        point = lv.find_hopf(fit.model, "k", data.xs.mean(axis=0), throw=False)
        intervals["margin"], truth["margin"] = (np.nan, np.nan), HOPF_MARGIN
        if fit.ok and point.ok:
            intervals["margin"] = lv.threshold_interval(fit, point).margin_interval
    if process and intensity:
        truth["process"] = intensity
    errors = [fit.estimates[fit.names.index(name)] / case.truth[name] for name in case.truth]
    return {
        "covered": {
            n: fit.ok and intervals[n][0] <= v <= intervals[n][1] for n, v in truth.items()
        },
        "converged": fit.ok,
        "warned": any(warning.startswith(CHECKS) for warning in fit.warnings),
        "error": np.sqrt(np.mean(np.log(errors) ** 2)),
    }


def run(record: Record) -> None:
    s = record.settings
    axes = np.ravel(record.axes(1, len(s["cases"]), height=3.6, sharex=True))
    for name, ax in zip(s["cases"], axes, strict=True):
        case, coverage, summary = CASES[name], {}, {}
        for noisy, count in [(True, s["sets"]), (False, s["quiet_sets"])]:
            intensity = case.intensity * noisy
            seeds = [[s["seed"], list(CASES).index(name), noisy, n] for n in range(count)]
            sets = [observe(case, intensity, np.random.default_rng(seed)) for seed in seeds]
            for process in "shared", None:
                label = (
                    f"{'noisy' if noisy else 'quiet'}, {'with' if process else 'without'} process="
                )
                trials = pd.DataFrame([judge(case, data, process, intensity) for data in sets])
                coverage[label] = pd.DataFrame(list(trials["covered"])).mean()
                summary[label] = {
                    "sets": count,
                    "converged": trials["converged"].mean(),
                    "warned": trials["warned"].mean(),
                    "median error": trials["error"].median(),
                }
        coverage, summary = pd.DataFrame(coverage), pd.DataFrame(summary).T
        record.found[f"{name}: coverage"], record.found[f"{name}: summary"] = coverage, summary
        check(record, name, coverage, summary)
        draw(ax, name, coverage)
    axes[0].set_xlabel("share of 95% intervals\nthat cover the truth")
    record.one_legend()


def draw(ax: Axes, name: str, coverage: pd.DataFrame) -> None:
    found = coverage[::-1]
    ax.axvspan(0.9, 0.98, color="0.9")
    ax.plot(found["noisy, with process="], found.index, "o", color=BLUE, label="with process=")
    ax.plot(found["noisy, without process="], found.index, "x", color=RED, label="without")
    ax.set(title=name, xlim=(0, 1.03))
    ax.legend()


def check(record: Record, name: str, coverage: pd.DataFrame, summary: pd.DataFrame) -> None:
    s = record.settings
    for quantity, share in coverage["noisy, with process="].items():
        record.between(f"{name}: coverage of {quantity}", share, *s["coverage"], EXACT)
    quiet = coverage["quiet, with process="].dropna()
    record.between(f"{name}: coverage with no process noise", quiet, s["coverage"][0], 1, EXACT)
    errors = summary["median error"]
    harm = errors["quiet, with process="] / errors["quiet, without process="]
    record.between(
        f"{name}: error with no process noise, over the baseline's", harm, 0, s["harm"], EXACT
    )
    right = summary["warned"].drop("noisy, without process=")
    record.between(f"{name}: warnings of a right model", right, 0, s["false_alarms"], EXACT)


if __name__ == "__main__":
    main(__file__)
