"""pypomp's side of state_space.py. It has its own process, where JAX keeps single precision.

The settings were chosen on other data sets than the benchmark's. At one cost, thousands of
particles for a dozen iterations come nearer to the optimum than hundreds for many, and one step
between rows is enough.
"""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats
from state_space_task import CASES, TOLERANCE, Case, Values, guess, split_step, survey

SPECIES = ["prey", "predator"]
PARTICLES = [1000, 2000, 4000, 8000]
ITERATIONS = 12
WALK = (0.02, 0.0005)
"""The first and last size of the rates' random walk, on logs. The noise levels' is twice this."""


def make_pomp(case: Case, ts: np.ndarray, xs: np.ndarray, steps: int) -> pypomp.Pomp:
    """The later rows given the first, from the normal log start that lvjax defines.

    The hidden states are log abundances. pypomp finds these functions' arguments by name.
    """
    counts = "noise" not in case.truth

    def rinit(theta_: Values, key: Any, covars: Any, t0: float) -> dict:
        centre = xs[0] - 0.5 * counts
        width = centre**-0.5 if counts else theta_["noise"]
        logs = np.log(centre) + width * jax.random.normal(key, (2,))
        return dict(zip(SPECIES, logs, strict=True))

    @pypomp.vectorized
    def rproc(X_: Values, theta_: Values, key: Any, covars: Any, t: float, dt: float) -> dict:
        logs = [X_[name] for name in SPECIES]
        normals = jax.random.normal(key, (2, *logs[0].shape))
        return dict(zip(SPECIES, split_step(case, theta_, logs, dt, normals, jnp.exp), strict=True))

    def dmeas(Y_: Values, X_: Values, theta_: Values, covars: Any, t: float) -> Any:
        if counts:
            return sum(stats.poisson.logpmf(Y_[name], jnp.exp(X_[name])) for name in SPECIES)
        logs = {name: jnp.log(Y_[name]) for name in SPECIES}
        return sum(stats.norm.logpdf(logs[n], X_[n], theta_["noise"]) - logs[n] for n in SPECIES)

    return pypomp.Pomp(
        pd.DataFrame(xs[1:], ts[1:], SPECIES),
        pypomp.PompParameters(case.truth),
        SPECIES,
        ts[0],
        rinit,
        rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(
            lambda values: jax.tree.map(jnp.log, values), lambda logs: jax.tree.map(jnp.exp, logs)
        ),
        nstep=steps,
    )


def filter_runs(pomp: pypomp.Pomp, points: list[Values], particles: int, runs: int) -> np.ndarray:
    """Independent estimates of the log-likelihood: a row for each point, a column for each run."""
    theta, columns = pypomp.PompParameters(points), []
    for key in jax.random.split(jax.random.key(0), runs):
        pomp.pfilter(particles, key=key, theta=theta)
        columns.append(pomp.theta.logLik)
    return np.column_stack(columns)


def iterated_filtering(pomp: pypomp.Pomp, start: Values, particles: int, seed: int) -> list[Values]:
    """The ends of independent searches, one on each device."""
    first, last = WALK
    sizes = {name: first * (2 if name in ("process", "noise") else 1) for name in start}
    # pypomp asks for the factor after 50 iterations.
    walk = pypomp.RWSigma(sizes).geometric_cooling((last / first) ** (50 / ITERATIONS))
    starts = pypomp.PompParameters([start] * jax.device_count())
    pomp.mif(particles, ITERATIONS, walk, key=jax.random.key(seed), theta=starts)
    return pomp.theta.params(as_list=True)


def catch_up(name: str, seed: int, estimates: Values, tries: int) -> dict[str, Any]:
    """Score lvjax's `estimates`, then search with ever more particles until as good a score."""
    case = CASES[name]
    ts, xs = survey(case, 100, seed)
    searcher, judge = make_pomp(case, ts, xs, steps=1), make_pomp(case, ts, xs, steps=2)
    ours = filter_runs(judge, [estimates] * jax.device_count(), 10_000, 8).ravel()
    score, searches = float(pypomp.maths.logmeanexp(ours)), []
    for particles in PARTICLES:
        times, shortfalls = [], []
        for attempt in range(tries):
            began = time.perf_counter()
            ends = iterated_filtering(searcher, guess(case, seed), particles, attempt)
            times.append(time.perf_counter() - began)
            scores = pypomp.maths.logmeanexp(filter_runs(judge, ends, 10_000, 3), axis=1)
            shortfalls.append(score - float(np.max(scores)))
        shortfall = float(np.median(shortfalls))
        label = f"{len(ends)} searches, {particles:,} particles, {ITERATIONS} iterations"
        searches.append((label, times[0], min(times[1:]), shortfall))
        if shortfall <= TOLERANCE:
            break
    error = float(pypomp.maths.logmeanexp_se(ours))
    return {"version": pypomp.__version__, "score": score, "error": error, "searches": searches}


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    print(json.dumps(catch_up(**json.load(sys.stdin))))
