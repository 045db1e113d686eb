"""Many runs at once, members on the last axis, each with a step size of its own.

`jax.vmap` over `diffeqsolve` spends most of its time moving buffers. Here the stages of an
explicit solver are written out from its diffrax tableau, so XLA fuses each into one loop over the
members. Every member lands on every saved time, so no interpolant has to be kept.
"""

from typing import NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.integrate.loop import saving_loop
from lvjax.integrate.options import Options
from lvjax.integrate.status import Code
from lvjax.integrate.system import System, accepts, next_step, smallest_step
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Block = Float[Array, "state members"]
Members = Float[Array, " members"]
Slots = Int[Array, " members"]


class Schedule(Protocol):
    """What changes at the saved times. It must be a pytree."""

    def system_before(self, system: System, slot: Slots) -> System:
        """The system on the way to each member's saved time number `slot`."""

    def state_after(self, system: System, y: Block, slot: Slots) -> Block:
        """The state to go on from, once `y` has been saved in `slot`."""


class Progress(NamedTuple):
    """Where each member stands. A member that cannot go on has `dt` zero."""

    s: Members
    y: Block
    rates: Block
    dt: Members
    slot: Slots
    steps: Slots


class BlockRun(NamedTuple):
    """The solver's states at the saved times, and how each member ended."""

    ys: Float[Array, "time state members"]
    reached: Bool[Array, "time members"]
    code: Int[Array, " members"]
    stop: Members
    steps: Int[Array, " members"]


class _Course(NamedTuple):
    system: System
    elapsed: Float[Array, "time *members"]
    options: Options
    schedule: Schedule | None
    slots: Slots | int
    max_steps: Slots | int


def integrate_block(
    system: System,
    elapsed: Float[Array, "time *members"],
    options: Options,
    *,
    schedule: Schedule | None = None,
    slots: Slots | None = None,
    max_steps: Slots | None = None,
) -> BlockRun:
    """Run every member to each of the `elapsed` times, which may differ between members.

    Args:
        slots: How many of the times each member needs; by default all.
        max_steps: A traced step limit, in place of that of `options`.
    """
    (count, members), times = system.w0.shape, len(elapsed)
    zero, none = jnp.zeros(members, system.w0.dtype), jnp.zeros(members, jnp.int32)
    rates = system.rates(zero, system.y0)
    dt = jnp.maximum(system.first_step(rates, elapsed[-1], options), smallest_step(zero))
    start = Progress(zero, system.y0, rates, jnp.where(system.valid, dt, 0), none, none)
    course = _Course(
        system,
        elapsed,
        options,
        schedule,
        times if slots is None else slots,
        options.max_steps if max_steps is None else max_steps,
    )
    end, saved = saving_loop(
        lambda now, course: jnp.any(_running(now, course)),
        _step,
        start,
        jnp.zeros((members, times, count), zero.dtype),
        course,
        reverse=options.mode == "reverse",
    )
    code = jnp.select(
        [~system.valid, end.slot >= course.slots, end.dt > 0],
        [Code.INVALID.value, Code.OK.value, Code.STEP_LIMIT.value],
        system.diagnose(end.s, end.y, options),
    )
    reached = jnp.arange(times)[:, None] < end.slot
    return BlockRun(jnp.moveaxis(saved, 0, -1), reached, code.astype(jnp.int32), end.s, end.steps)


def at_slots(table: Float[Array, "time ... members"], slot: Slots) -> Float[Array, "... members"]:
    """Each member's own row of a table; the last row for a member that has finished."""
    rows = jnp.broadcast_to(slot, (1, *table.shape[1:]))
    return jnp.take_along_axis(table, rows, axis=0, mode="clip")[0]


def _running(now: Progress, course: _Course) -> Bool[Array, " members"]:
    # Steps that only land on a saved time are not held against the limit.
    within_limit = now.steps - now.slot < course.max_steps
    return (now.slot < course.slots) & (now.dt > 0) & within_limit


def _step(now: Progress, course: _Course) -> tuple[Progress, Slots, Block]:
    """Try one step in every member that is still running."""
    system, elapsed, options, schedule, _, _ = course
    active = _running(now, course)
    if schedule is not None:
        system = schedule.system_before(system, now.slot)
        now = now._replace(rates=system.rates(now.s, now.y))

    target = (
        at_slots(elapsed, now.slot) if elapsed.ndim > 1 else elapsed.at[now.slot].get(mode="clip")
    )
    remaining = lax.stop_gradient(target - now.s)
    # Equal steps to the target cost no more than full ones and a stub, and are more accurate.
    parts = jnp.ceil(remaining / jnp.where(active, now.dt, 1) * (1 - 1e-6))
    size, last = remaining / jnp.maximum(parts, 1), parts <= 1
    end = jnp.where(last, target, now.s + size)

    take_step = _tableau_step if _has_plain_tableau(options.solver) else _solver_step
    y, error, rates = take_step(system, now, jnp.where(active, end - now.s, 0), options)
    ratio = system.error_ratio(now.y, y, error, options)
    keep = active & accepts(ratio, options)
    # A step of no length saves the state as it is, even where the equations are undefined.
    arrived = (keep & last) | (active & (remaining <= 0))
    y, rates = jnp.where(keep, y, now.y), jnp.where(keep, rates, now.rates)

    dt = next_step(ratio, size, options.solver.error_order(terms_for(options.solver)), options)
    dt = jnp.where(arrived & (dt >= size), jnp.maximum(dt, now.dt), dt)
    dt = jnp.where(dt < smallest_step(lax.stop_gradient(now.s)), 0, dt)
    saved = y[: len(system.w0)]
    if schedule is not None:
        y = jnp.where(arrived, schedule.state_after(system, y, now.slot), y)
    progress = Progress(
        s=jnp.where(keep, end, now.s),
        y=y,
        rates=rates,
        dt=lax.stop_gradient(jnp.where(active, dt, now.dt)),
        slot=now.slot + arrived,
        steps=now.steps + active,
    )
    return progress, jnp.where(arrived, now.slot, len(elapsed)), saved


def _has_plain_tableau(solver: diffrax.AbstractSolver) -> bool:
    """Whether `solver` is an explicit method whose last stage is the next step's first."""
    return isinstance(solver, diffrax.AbstractERK) and bool(solver.tableau.fsal)  # type: ignore[union-attr]


def _tableau_step(
    system: System, now: Progress, h: Members, options: Options
) -> tuple[Block, Block, Block]:
    tableau = options.solver.tableau  # type: ignore[attr-defined]
    stages = [now.rates]

    def combine(weights: np.ndarray) -> Block:
        terms = [float(w) * stage for w, stage in zip(weights, stages, strict=True) if w != 0]
        return h * sum(terms[1:], start=terms[0])

    for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
        y = now.y + combine(weights)
        stages.append(system.rates(now.s + float(fraction) * h, y))
    return y, combine(tableau.b_error), stages[-1]


def _solver_step(
    system: System, now: Progress, h: Members, options: Options
) -> tuple[Block, Block, Block]:
    """A step by the solver's own method, one member at a time: slower, but any solver works."""
    solver, terms = solver_with_tolerances(options), terms_for(options.solver)

    def one(member: System, s: Array, h: Array, y: Array) -> tuple[Array, Array]:
        state = solver.init(terms, s, s + h, y, member)
        y1, error, _, _, result = solver.step(terms, s, s + h, y, member, state, False)
        error = jnp.zeros_like(y) if error is None else error
        return y1, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)

    y, error = jax.vmap(one, in_axes=(system.member_axes(), 0, 0, -1), out_axes=-1)(
        system, now.s, h, now.y
    )
    return y, error, now.rates
