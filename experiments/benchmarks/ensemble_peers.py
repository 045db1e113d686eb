"""The ways to run a workload. Each maker returns `run(parameters, tolerance) -> abundances`."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from workload import TS, Workload

import lvjax as lv

Run = Callable[[np.ndarray, float], Any]


def with_lvjax(workload: Workload) -> Run:
    return lambda parameters, rtol: (
        lv.ensemble(workload.model(parameters), [1, 1], TS, rtol=rtol).xs
    )


def with_vmap(workload: Workload, *, logs: bool = False) -> Run:
    """As diffrax's own example writes it, or improved by working in log abundance."""

    def rates(t: Any, y: jax.Array, p: Any) -> jax.Array:
        growth = jnp.stack(workload.per_capita(*(jnp.exp(y) if logs else y), *p))
        return growth if logs else y * growth

    def one(p: jax.Array, rtol: float) -> jax.Array:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            TS[0],
            TS[-1],
            None,
            jnp.zeros(2) if logs else jnp.ones(2),
            p,
            saveat=diffrax.SaveAt(ts=TS),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol if logs else 0),
            throw=False,
        )
        return jnp.exp(run.ys) if logs else run.ys

    return jax.jit(jax.vmap(one, in_axes=(0, None)))


def gradient_of(maker: Callable[[Workload], Run], workload: Workload) -> Run:
    """The gradient, in every member's parameters, of the sum of all saved abundances."""
    run = maker(workload)
    return jax.jit(jax.grad(lambda parameters, rtol: run(parameters, rtol).sum()))


def with_heyoka(workload: Workload, *, width: int = 16) -> Run:
    """Batch mode, with one thread for each core.

    Batches wider than the processor's vectors spread the cost of each call from Python.
    """
    import heyoka

    x, y = heyoka.make_vars("x", "y")
    rates = workload.per_capita(x, y, *(heyoka.par[i] for i in range(len(workload.centre))))
    threads = os.cpu_count() or 1
    grid = np.repeat(TS[:, None], width, axis=1)
    integrators: dict[float, list] = {}
    pool = ThreadPoolExecutor(threads)

    def share(integrator: Any, batches: np.ndarray, out: np.ndarray) -> None:
        state, values = integrator.state, integrator.pars
        for batch, result in zip(batches, out, strict=True):
            integrator.set_time(0.0)
            state[:], values[:] = 1, batch
            result[:] = integrator.propagate_grid(grid)[-1]

    def run(parameters: np.ndarray, tolerance: float) -> np.ndarray:
        if tolerance not in integrators:
            system = [(x, x * rates[0]), (y, y * rates[1])]
            first = heyoka.taylor_adaptive_batch(system, np.ones((2, width)), tol=tolerance)
            integrators[tolerance] = [copy.deepcopy(first) for _ in range(threads)]
        batches = parameters.reshape(-1, width, parameters.shape[1]).transpose(0, 2, 1)
        out = np.empty((len(batches), len(TS), 2, width))
        parts = np.array_split(batches, threads), np.array_split(out, threads)
        list(pool.map(share, integrators[tolerance], *parts))
        return out.transpose(0, 3, 1, 2).reshape(len(parameters), len(TS), 2)

    return run


def with_numba(workload: Workload) -> Run:
    """A parallel loop over members, each by Dormand and Prince's pair in log abundance."""
    import numba
    from numba.np.unsafe.ndarray import to_fixed_tuple

    tableau = diffrax.Dopri5.tableau
    weights = np.array([np.pad(row, (0, 6 - len(row))) for row in tableau.a_lower])
    errors, per_capita = tableau.b_error, numba.njit(workload.per_capita, fastmath=True)

    @numba.njit(fastmath=True)
    def one(p: tuple, tolerance: float, out: np.ndarray) -> None:
        u, v, t, dt, k = 0.0, 0.0, 0.0, 0.01, np.empty((7, 2))
        k[0] = per_capita(1.0, 1.0, *p)
        for slot, target in enumerate(TS):
            while t < target:
                h = min(dt, target - t)
                for i in range(6):
                    u1, v1 = u, v
                    for j in range(i + 1):
                        u1, v1 = u1 + h * weights[i, j] * k[j, 0], v1 + h * weights[i, j] * k[j, 1]
                    k[i + 1, 0], k[i + 1, 1] = per_capita(np.exp(u1), np.exp(v1), *p)
                du = dv = 0.0
                for j in range(7):
                    du, dv = du + errors[j] * k[j, 0], dv + errors[j] * k[j, 1]
                ratio = h * max(abs(du), abs(dv)) / tolerance + 1e-12
                if ratio > 1 or h == dt:
                    dt = h * min(5.0, max(0.2, 0.9 * ratio**-0.2))
                if ratio <= 1:
                    u, v, t, k[0, 0], k[0, 1] = u1, v1, t + h, k[6, 0], k[6, 1]
            out[slot, 0], out[slot, 1] = np.exp(u), np.exp(v)

    count = len(workload.centre)

    @numba.njit(parallel=True)
    def run(parameters: np.ndarray, tolerance: float) -> np.ndarray:
        out = np.empty((len(parameters), len(TS), 2))
        for member in numba.prange(len(parameters)):
            one(to_fixed_tuple(parameters[member], count), tolerance, out[member])
        return out

    return run


def with_scipy(workload: Workload) -> Run:
    """`odeint` in a loop, on one core."""

    def rates(state: np.ndarray, t: float, *p: float) -> tuple[float, float]:
        x, y = state.tolist()
        first, second = workload.per_capita(x, y, *p)
        return x * first, y * second

    def run(parameters: np.ndarray, rtol: float) -> np.ndarray:
        members = map(tuple, parameters.tolist())
        return np.array([odeint(rates, [1, 1], TS, p, rtol=rtol, atol=1e-30) for p in members])

    return run
