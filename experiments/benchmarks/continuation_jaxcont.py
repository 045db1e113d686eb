"""JaxCont's side of continuation.py, in a process of its own. Prints one JSON object.

JaxCont cannot start cycles from a Hopf point, so it is handed a simulated cycle at k = 0.92. Nor
does it stop exactly at k = 3, so its last period is judged at its own last k. Neither is timed.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxcont as jc
import numpy as np
from continuation_task import (
    HOPF,
    PARAMETERS,
    POINTS,
    SPAN,
    START,
    TOLERANCE,
    Outcome,
    matching_step,
)
from harness import race, seconds
from jaxcont.core.collocation import Collocation
from jaxcont.problems.periodic import periodic_orbit_problem
from scipy.integrate import solve_ivp

jax.config.update("jax_enable_x64", True)
R, A, H, D = (PARAMETERS[name] for name in "rahd")
FIRST_CYCLE = 0.92


def per_capita(x: Any, y: Any, k: Any) -> list[Any]:
    return [R * (1 - x / k) - A * y / (H + x), A * x / (H + x) - D]


def field(u: jax.Array, k: jax.Array, args: Any) -> jax.Array:
    return u * jnp.stack(per_capita(u[0], u[1], k))


def simulated_cycle(k: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and states over one period of the attracting cycle."""

    def section(t: float, logs: np.ndarray) -> float:
        return logs[0] - np.log(START[0])

    run = solve_ivp(
        lambda t, logs: per_capita(*np.exp(logs), k),
        (0, 1500),
        np.log([0.4, 0.4]),
        "DOP853",
        events=section,
        dense_output=True,
        rtol=1e-12,
        atol=1e-12,
    )
    ts = np.linspace(*run.t_events[0][[-3, -1]], 400)
    return ts - ts[0], np.exp(run.sol(ts).T)


def continued(problem: Any, events: list[Any], step: float) -> Any:
    settings = jc.ContinuationPar(ds=step, ds_max=step, max_steps=300, newton_tol=1e-9)
    span = (float(problem.p0), SPAN[1])
    return jc.continuation(problem, p_span=span, settings=settings, events=events)


def measure(
    task: str, run: Callable[[float], Any], step: float, error: Callable[[Any], float], rounds: int
) -> Outcome:
    first = seconds(lambda: run(step).branch.states)
    step = matching_step(lambda s: len(run(s).branch.params), step, POINTS[task])
    result = run(step)
    warm = race({task: lambda: run(step).branch.states}, rounds)[task]
    return Outcome(len(result.branch.params), error(result), first, warm, f"ds={step:.3g}")


def equilibria(rounds: int) -> Outcome:
    def error(result: Any) -> float:
        return min((abs(hit.p - HOPF) for hit in result.events), default=np.inf)

    problem = jc.bif_problem(field, u0=jnp.array(START), p0=SPAN[0])
    run = partial(continued, problem, [jc.Fold(), jc.Hopf()])
    return measure("equilibria", run, 0.018, error, rounds)


def cycles(rounds: int) -> Outcome | str:
    def error(result: Any) -> float:
        k, period = float(result.branch.params[-1]), float(result.branch.states[-1, -1])
        return abs(period / simulated_cycle(k)[0][-1] - 1) if k > SPAN[1] - 0.05 else np.inf

    ts, states = simulated_cycle(FIRST_CYCLE)
    for intervals in (70, 100, 140):
        mesh = Collocation(ntst=intervals, ncol=4)
        problem = periodic_orbit_problem(field, states, ts, ts[-1], FIRST_CYCLE, mesh)
        events = [jc.Fold(), jc.PeriodDoubling(field, mesh), jc.NeimarkSacker(field, mesh)]
        run = partial(continued, problem, events)
        # Arclength is not scaled by the number of unknowns.
        step, start = 0.075 * intervals**0.5, time.perf_counter()
        result = run(step)
        first = time.perf_counter() - start
        if error(result) <= TOLERANCE["cycles"]:
            found = measure("cycles", run, step, error, rounds)
            return found._replace(first=first, settings=f"{found.settings} ntst={intervals} ncol=4")
    return (
        f"not accurate enough with {intervals} intervals: stops at k = "
        f"{result.branch.params[-1]:.4g}, error {error(result):.1e}"
    )


if __name__ == "__main__":
    rounds = int(sys.argv[1])
    print(json.dumps({"equilibria": equilibria(rounds), "cycles": cycles(rounds)}))
