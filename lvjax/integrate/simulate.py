"""One trajectory."""

from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lvjax.integrate import terms
from lvjax.integrate.arguments import check_single, complete_options, with_room_for_history
from lvjax.integrate.derivatives import with_tangent_when_differentiated
from lvjax.integrate.options import (
    Mode,
    Options,
    check_result_size,
    check_state,
    check_times,
    make_options,
)
from lvjax.integrate.runs import elapsed_times, saved_values, solve_block, stop_time
from lvjax.integrate.solution import Solution, Status, end_code, raise_if_failed
from lvjax.integrate.system import System
from lvjax.integrate.terms import Controller, SavingAt
from lvjax.models import Model, require_model, require_single, structure_of

# diffrax's default grows with max_steps, which is generous here and rarely approached.
_CHECKPOINTS = 256


def simulate(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    t0: ArrayLike | None = None,
    history: Any = None,
    history_steps: int | None = None,
    key: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 10_000_000,
    mode: Mode = "reverse",
    throw: bool = True,
) -> Solution:
    """Integrate a model from one start. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: Any model.
        x0: The abundances at the start, in order or by name. A zero stays exactly zero unless
            the species has an inflow.
        ts: The times to save, in increasing order.
        t0: The time of the start; by default `ts[0]`.
        history: For a model with delays, the abundances before the start: a function of time
            written with jax.numpy, or a number or function for each species.
            By default they are `x0`.
        history_steps: Room for the steps within the longest delay. By default it is estimated
            and, outside `jit` and `vmap`, enlarged if need be.
        key: For a model with noise, a JAX key or a whole number. Noise also needs `dt`.
        rtol: The relative error allowed in each step; by default 1e-8 (1e-5 in float32).
        atol: An absolute error allowed on top, only for species integrated in plain abundance.
        solver: A diffrax solver; by default `Tsit5()`. `Kvaerno5()` suits stiff models.
        dt: A fixed step size, in place of error control.
        max_dt: The longest step, for equations with brief features in time.
        max_steps: The most steps to try.
        mode: "reverse" for `jax.grad` and `jax.jacrev`; "forward" for `jax.jvp` and `jax.jacfwd`.
        throw: Whether a failed run raises. Under `jit` or `vmap` it never does: read `.ok`.

    Raises:
        ComputationError: The run blew up, stalled or ran out of steps.
    """
    require_model(model, "simulate")
    require_single(model, "simulate")
    start = check_state(model, x0, "x0")
    times, start_time = check_times(ts, t0)
    check_result_size(1, len(times), len(start))
    options = make_options(
        rtol=rtol, atol=atol, solver=solver, dt=dt, max_dt=max_dt, max_steps=max_steps, mode=mode
    )
    options = complete_options(
        options, model, times, start_time, history=history, history_steps=history_steps, key=key
    )
    check_single(model, start, start_time, options)
    solution = with_room_for_history(
        partial(solve, model, start, times, start_time), options, history_steps is None
    )
    if throw:
        raise_if_failed(solution)
    return solution


def solve_with(
    model: Model,
    x0: Float[Array, " species"],
    ts: Float[Array, " time"],
    t0: Float[Array, ""],
    options: Options,
    *,
    with_tangent: bool,
) -> Solution:
    """`solve`, for a caller that knows whether it is taking a derivative."""
    terms.check_solver_size(options.solver, len(x0))
    if structure_of(model).complications:
        # diffrax has neither delays nor jumps of the state, so this is a block of one.
        keys = None if options.key is None else options.key[None]
        results = solve_block(model, x0[None], keys, ts, t0, options, with_tangent=with_tangent)
        return results.solution(ts, model.species, ())
    elapsed, valid = elapsed_times(ts, t0)
    system = System.start(model, x0, t0, with_tangent=with_tangent)
    valid &= system.valid
    elapsed = jnp.where(valid, elapsed, 0)
    run = diffrax.diffeqsolve(
        terms.terms_for(options.solver),
        terms.solver_with_tolerances(options),
        t0=jnp.zeros_like(t0),
        t1=elapsed[-1],
        dt0=None,
        y0=system.y0,
        args=system,
        saveat=diffrax.SaveAt(t1=True),
        stepsize_controller=Controller(options),
        max_steps=options.max_steps,
        adjoint=SavingAt(
            diffrax.ForwardMode()
            if options.mode == "forward"
            else diffrax.RecursiveCheckpointAdjoint(min(_CHECKPOINTS, options.max_steps)),
            elapsed,
        ),
        throw=False,
    )
    (_, (stop,)), (ys, (last,)) = run.ts, run.ys  # type: ignore[misc]
    out_of_steps = run.result == diffrax.RESULTS.max_steps_reached
    code = end_code(valid, stop >= elapsed[-1], out_of_steps, system.diagnose(stop, last, options))
    ys = jnp.where(stop > 0, ys, system.y0)[:, : len(x0)]
    xs, log_xs = saved_values(system, ys, valid & (elapsed <= stop))
    steps = run.stats["num_steps"].astype(jnp.int32)
    return Solution(
        ts, xs, log_xs, Status(code), stop_time(code, t0, stop, ts), steps, model.species
    )


solve = eqx.filter_jit(with_tangent_when_differentiated(solve_with))
"""`simulate` without its checks."""
