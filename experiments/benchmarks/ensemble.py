"""`ensemble` against `jax.vmap` over `diffeqsolve`, at the same achieved error.

The workload is `Classic` with (1.5, 1, 3, 1) times Uniform(0.5, 1.5) each, from (1, 1), saved at
21 times on [0, 10]. Each method gets the loosest tolerance at which its worst relative error, over
all members and times, is under the target. The reference is SciPy's DOP853 at 1e-13.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, print_table, race, seconds
from scipy.integrate import solve_ivp

import lvjax as lv

TS = np.linspace(0, 10, 21)
TARGET = 1e-5
TOLERANCES = 10.0 ** np.arange(-5, -11, -0.25)


def reference(parameters: np.ndarray) -> np.ndarray:
    a, b, c, d = parameters.T

    def rates(t: float, logs: np.ndarray) -> np.ndarray:
        x, y = np.exp(logs.reshape(2, -1))
        return np.concatenate([a - b * y, d * x - c])

    start = np.zeros(2 * len(a))
    run = solve_ivp(rates, TS[[0, -1]], start, "DOP853", TS, rtol=1e-13, atol=1e-13)
    return np.exp(run.y.reshape(2, len(a), -1).transpose(1, 2, 0))


def with_lvjax(parameters: np.ndarray, rtol: float) -> jax.Array:
    model = lv.Classic(**dict(zip("abcd", parameters.T, strict=True)))
    return lv.ensemble(model, [1, 1], TS, rtol=rtol).xs


@jax.jit
def with_vmap(parameters: np.ndarray, rtol: float) -> jax.Array:
    def rates(t: Any, logs: jax.Array, p: Any) -> jax.Array:
        x, y = jnp.exp(logs)
        return jnp.stack([p[0] - p[1] * y, p[3] * x - p[2]])

    def one(p: jax.Array) -> jax.Array:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            TS[0],
            TS[-1],
            None,
            jnp.zeros(2),
            p,
            saveat=diffrax.SaveAt(ts=TS),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
        )
        return jnp.exp(run.ys)

    return jax.vmap(one)(parameters)


def tune(method: Callable, parameters: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """The loosest tolerance at which `method` meets the target, and its error there."""
    for rtol in TOLERANCES.tolist():
        error = float(np.abs(method(parameters, rtol) / exact - 1).max())
        if error < TARGET:
            return rtol, error
    raise RuntimeError(f"{method.__name__} never reached {TARGET}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=16384)
    members = parser.parse_args().members
    parameters = np.random.default_rng(0).uniform(0.5, 1.5, (members, 4)) * [1.5, 1, 3, 1]
    exact = reference(parameters)

    rows, tuned = {}, {}
    methods = {"`lvjax.ensemble`": with_lvjax, "`jax.vmap` over `diffeqsolve`": with_vmap}
    for name, method in methods.items():
        first = seconds(partial(method, parameters, 1e-5))
        rtol, error = tune(method, parameters, exact)
        rows[name] = [name, f"{rtol:.1e}", f"{error:.1e}", f"{first:.1f}"]
        tuned[name] = partial(method, parameters, rtol)
    warm = race(tuned, rounds=15)
    ours = warm["`lvjax.ensemble`"]
    print(f"{describe_machine()}; {members} members\n")
    print_table(
        ["Method", "Tolerance", "Worst error", "First call (s)", "µs a member", "Time / lvjax's"],
        [
            [*rows[n], f"{1e6 * time / members:.1f}", f"{time / ours:.1f}"]
            for n, time in warm.items()
        ],
    )


if __name__ == "__main__":
    main()
