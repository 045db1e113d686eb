"""Runs of any model through the stepping driver: from their starts to their abundances."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from lvjax.integrate.driver import integrate_smooth, integrate_with
from lvjax.integrate.options import Options
from lvjax.integrate.piecewise.stepper import PiecewiseStepper
from lvjax.integrate.solution import Code, Solution, Status
from lvjax.integrate.steppers import BlockRun
from lvjax.integrate.system import System
from lvjax.models import Model, structure_of

Table = Float[Array, "time species *members"]


class Results(NamedTuple):
    """The arrays of a `Solution`, members first."""

    xs: Float[Array, "members time species"]
    log_xs: Float[Array, "members time species"]
    code: Int[Array, " members"]
    t_stop: Float[Array, " members"]
    steps: Int[Array, " members"]
    extinct: Float[Array, "members species"] | None

    @classmethod
    def of(cls, system: System, run: BlockRun, ts: Array) -> "Results":
        """The results of a `run` of `system`, in abundances and the user's own times."""
        # Members first, as the driver stores them, so that nothing is transposed.
        tables = jax.tree.map(
            lambda table: jnp.moveaxis(table, -1, 0), (run.ys, run.reached, run.scales)
        )
        xs, log_xs = jax.vmap(saved_values, (system.member_axes(), 0, 0, 0))(system, *tables)
        if all(system.model.factored) and not system.with_tangent and run.scales is None:
            xs = jnp.exp(log_xs)  # The same, in one flat loop that vectorises.
        extinct = None
        if run.extinct is not None:
            # Of a run that failed, it is not known whether the others survive.
            unknown = (run.code != Code.OK) & (run.extinct == jnp.inf)
            extinct = jnp.where(unknown, jnp.nan, system.t0 + run.extinct).T
        stop = stop_time(run.code, system.t0, run.stop, ts)
        return cls(xs, log_xs, run.code, stop, run.steps, extinct)

    def solution(self, ts: Array, species: tuple[str, ...], shape: tuple[int, ...]) -> Solution:
        """The solution whose member axes have the given shape."""
        xs, log_xs, code, stop, steps, extinct = jax.tree.map(
            lambda leaf: leaf.reshape(shape + leaf.shape[1:]), self
        )
        return Solution(ts, xs, log_xs, Status(code), stop, steps, species, extinct)


def solve_block(
    model: Model,
    x0: Float[Array, "members species"],
    keys: UInt32[Array, "members 2"] | None,
    ts: Float[Array, " time"],
    t0: Float[Array, ""],
    options: Options,
    *,
    with_tangent: bool,
    lanes: int | None = None,
) -> Results:
    """Run a block on one device. The parameters that vary have their members on the last axis."""
    elapsed, valid = elapsed_times(ts, t0)
    system = System.start(model, jnp.where(valid, x0.T, jnp.nan), t0, with_tangent=with_tangent)
    options = dataclasses.replace(options, key=None if keys is None else keys.T)
    run = integrate(system, jnp.where(valid, elapsed, 0), options, dense=True, lanes=lanes)
    return Results.of(system, run, ts)


def integrate(
    system: System, elapsed: Float[Array, "time *members"], options: Options, **settings: Any
) -> BlockRun:
    """Run a block with the quickest stepper that its model allows. See `integrate_with`."""
    if structure_of(system.model).complications:
        stepper = PiecewiseStepper.of(system, elapsed[-1], options)
        return integrate_with(stepper, elapsed, **settings)
    return integrate_smooth(system, elapsed, options, **settings)


def elapsed_times(ts: Array, t0: Array) -> tuple[Float[Array, " time"], Bool[Array, ""]]:
    """The saved times measured from the start, and whether they are finite and in order."""
    elapsed = ts - t0
    return elapsed, jnp.all(jnp.diff(elapsed, prepend=0) >= 0) & jnp.isfinite(elapsed[-1])


def stop_time(code: Array, t0: Array, elapsed: Array, ts: Array) -> Array:
    """When a run ended. The step sizes decide the time of a failure, so it has no derivative."""
    return jnp.where(code == Code.OK, ts[-1], lax.stop_gradient(t0 + elapsed))


def abundances(system: System, ys: Table, scales: Table | None) -> tuple[Table, Table]:
    """Abundances and their logarithms at each time, with each time's scales if they change."""

    def at_one_time(y: Array, scale: Array | None) -> tuple[Array, Array]:
        then = system if scale is None else system.restarted(system.w0, scale)
        return then.abundance(y), then.log_abundance(y)

    return jax.vmap(at_one_time)(ys, scales)


def saved_values(
    system: System, ys: Table, reached: Bool[Array, "time *members"], scales: Table | None = None
) -> tuple[Table, Table]:
    """`abundances` with NaN, and no gradient, at times not reached."""
    reached = reached[:, None]
    xs, log_xs = abundances(system, jnp.where(reached, ys, lax.stop_gradient(system.w0)), scales)
    return jnp.where(reached, xs, jnp.nan), jnp.where(reached, log_xs, jnp.nan)
