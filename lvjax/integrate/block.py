"""Many runs at once, members on the last axis, each with a step size of its own.

`jax.vmap` over `diffeqsolve` spends most of its time moving buffers. Here one loop steps the whole
block. Each step saves a fixed number of times at most, from its dense output, and never passes
the one after those. With no dense output, members land on every saved time.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.fusion import stored
from lvjax.integrate.loop import saving_loop, write
from lvjax.integrate.options import Options
from lvjax.integrate.status import Code
from lvjax.integrate.steppers import Block, Members, choose_stepper
from lvjax.integrate.system import System, accepts, smallest_step

Slots = Int[Array, " members"]

# Between two looks at the queue: more waste lanes on finished members, fewer cost more moving.
_STEPS_PER_TURN = 8
_MOST_SAVES = 16
_NARROWING = 8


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
    memory: Block
    dt: Members
    slot: Slots
    steps: Slots


class BlockRun(NamedTuple):
    """The solver's states at the saved times, and how each member ended.

    Where species can vanish or be brought in, `scales` replaces the system's at each time, and
    `extinct` has the elapsed time since which each species is absent.
    """

    ys: Float[Array, "time state members"]
    reached: Bool[Array, "time members"]
    code: Int[Array, " members"]
    stop: Members
    steps: Int[Array, " members"]
    scales: Float[Array, "time state members"] | None = None
    extinct: Block | None = None


class _Course(NamedTuple):
    system: System
    elapsed: Float[Array, "time *members"]
    options: Options
    schedule: Schedule | None
    slots: Slots | int
    max_steps: Slots | int
    passing: Int[Array, " saves"]


def integrate_block(
    system: System,
    elapsed: Float[Array, "time *members"],
    options: Options,
    *,
    schedule: Schedule | None = None,
    slots: Slots | None = None,
    max_steps: Slots | None = None,
    dense: bool = False,
) -> BlockRun:
    """Run every member to each of the `elapsed` times, which may differ between members.

    Args:
        slots: How many of the times each member needs; by default all.
        max_steps: A traced step limit, in place of that of `options`.
        dense: Whether steps may pass saved times. It goes with neither `schedule` nor `slots`.
    """
    course = _Course(
        system,
        elapsed,
        options,
        schedule,
        len(elapsed) if slots is None else slots,
        options.max_steps if max_steps is None else max_steps,
        _passing(system, elapsed, options) if dense else jnp.arange(0),
    )
    end, saved = saving_loop(
        lambda now, course: jnp.any(_running(now, course)),
        _step,
        _start(course),
        _blank(course),
        course,
        reverse=options.mode == "reverse",
    )
    return _outcome(end, saved, course)


def integrate_queue(
    system: System, elapsed: Float[Array, " time"], options: Options, lanes: int
) -> BlockRun:
    """The same as `integrate_block`, with a few members at a time. It has no reverse mode.

    A member that ends hands its lane to the next in the queue, so no lane waits for a hard one.
    The last few go on in a narrower block, whose steps cost far less.
    """
    passing = _passing(system, elapsed, options)
    whole = _Course(system, elapsed, options, None, len(elapsed), options.max_steps, passing)
    members = len(system.valid)

    def serve(state: tuple) -> tuple:
        member, table, saved, queued = state
        course = whole._replace(system=system.members(member))
        now = jax.tree.map(lambda leaf: leaf.at[..., member].get(mode="clip"), table)
        now = now._replace(dt=jnp.where(member < members, now.dt, 0))

        def step(_: int, state: tuple) -> tuple:
            now, slot, value = _step(state[0], course)
            return now, write(state[1], (member, slot), value.mT)

        now, saved = lax.fori_loop(0, _STEPS_PER_TURN, step, (now, saved))
        table = jax.tree.map(lambda leaf, new: write(leaf, (..., member), new), table, now)
        free = ~_running(now, course)
        member = jnp.where(
            free, jnp.minimum(queued + jnp.cumsum(free, dtype=jnp.int32) - 1, members), member
        )
        return member, table, saved, jnp.minimum(queued + free.sum(dtype=jnp.int32), members)

    def serve_until(left: int, state: tuple) -> tuple:
        return lax.while_loop(lambda state: jnp.sum(state[0] < members) > left, serve, state)

    few = lanes // _NARROWING if lanes >= 16 * _NARROWING else 0
    first = jnp.arange(lanes, dtype=jnp.int32), _start(whole), _blank(whole), jnp.int32(lanes)
    member, end, saved, queued = serve_until(few, first)
    if few:
        _, end, saved, _ = serve_until(0, (jnp.sort(member)[:few], end, saved, queued))
    return _outcome(end, saved, whole)


def _passing(system: System, elapsed: Array, options: Options) -> Int[Array, " saves"]:
    """0, 1, ... for each saved time that one step may pass. Each costs, whether used or not."""
    if not choose_stepper(system, options).has_dense_output or len(elapsed) <= 2:
        return jnp.arange(0)
    # Beside the products of a large community, saving is cheap.
    usual_steps = 24 if len(system.w0) < 32 else 6
    return jnp.arange(min(-(-len(elapsed) // usual_steps), _MOST_SAVES), dtype=jnp.int32)


def _start(course: _Course) -> Progress:
    system, options = course.system, course.options
    zero, none = jnp.zeros_like(system.w0[0]), jnp.zeros(system.valid.shape, jnp.int32)
    dt = system.first_step(system.rates(zero, system.y0), course.elapsed[-1], options)
    dt = jnp.where(system.valid, jnp.maximum(dt, smallest_step(zero)), 0)
    memory = choose_stepper(system, options).memory(zero, system.y0)
    return Progress(zero, system.y0, memory, dt, none, none)


def _blank(course: _Course) -> Float[Array, "members time species"]:
    count, members = course.system.w0.shape
    return jnp.zeros((members, len(course.elapsed), count), course.system.w0.dtype)


def _outcome(end: Progress, saved: Array, course: _Course) -> BlockRun:
    code = jnp.select(
        [~course.system.valid, end.slot >= course.slots, end.dt > 0],
        [Code.INVALID.value, Code.OK.value, Code.STEP_LIMIT.value],
        course.system.diagnose(end.s, end.y, course.options),
    )
    reached = jnp.arange(len(course.elapsed))[:, None] < end.slot
    return BlockRun(jnp.moveaxis(saved, 0, -1), reached, code.astype(jnp.int32), end.s, end.steps)


def at_slots(table: Float[Array, "time ... members"], slot: Slots) -> Float[Array, "... members"]:
    """Each member's own row of a table; the last row for a member that has finished."""
    rows = jnp.broadcast_to(slot, (1, *table.shape[1:]))
    return jnp.take_along_axis(table, rows, axis=0, mode="clip")[0]


def equal_steps(
    s: Array, target: Array, longest: Array, active: Array
) -> tuple[Array, Array, Array]:
    """The end and size of the next step towards `target`, and whether it is the last.

    Equal steps cost no more than full ones and a stub, and are more accurate.
    """
    remaining = lax.stop_gradient(target - s)
    parts = jnp.ceil(remaining / jnp.where(active, longest, 1) * (1 - 1e-6))
    size, last = remaining / jnp.maximum(parts, 1), parts <= 1
    return jnp.where(last, target, s + size), size, last


def _full_steps(
    s: Array, target: Array, longest: Array, active: Array
) -> tuple[Array, Array, Array]:
    """As `equal_steps`, for a target that moves on as saved times are passed."""
    remaining = lax.stop_gradient(target - s)
    last = remaining <= longest * (1 + 1e-6)
    return jnp.where(last, target, s + longest), jnp.where(last, remaining, longest), last


def step_after(s: Array, dt: Array, proposed: Array, size: Array, landed: Array) -> Array:
    """The step to try next; zero where none is small enough. A landing does not shorten it."""
    dt = jnp.where(landed & (proposed >= size), jnp.maximum(proposed, dt), proposed)
    return jnp.where(dt < smallest_step(lax.stop_gradient(s)), 0, dt)


def _running(now: Progress, course: _Course) -> Bool[Array, " members"]:
    # Steps that only land on a saved time are not held against the limit.
    within_limit = now.steps - now.slot < course.max_steps
    return (now.slot < course.slots) & (now.dt > 0) & within_limit


def _step(now: Progress, course: _Course) -> tuple[Progress, Array, Array]:
    """Try one step in every member that is still running, and give the slots and states saved."""
    system, options, schedule = course.system, course.options, course.schedule
    active, count = _running(now, course), len(system.w0)
    if schedule is not None:
        system = schedule.system_before(system, now.slot)
    stepper = choose_stepper(system, options)
    memory = now.memory if schedule is None else stepper.memory(now.s, now.y)
    longest, attempt = stepper.plan(now.s, now.y, memory, now.dt)

    def time_of(slot: Slots) -> Members:
        elapsed = course.elapsed
        return at_slots(elapsed, slot) if elapsed.ndim > 1 else elapsed.at[slot].get(mode="clip")

    passing = len(course.passing)
    target = time_of(now.slot + passing)
    end, size, last = (_full_steps if passing else equal_steps)(now.s, target, longest, active)
    trial = attempt(jnp.where(active, end - now.s, 0))
    ratio = system.error_ratio(now.y, trial.y, trial.error, options)
    keep = stored((active & accepts(ratio, options)).astype(ratio.dtype)) > 0
    # A step of no length saves the state as it is, even where the equations are undefined.
    landed = stored(((keep & last) | (active & (size <= 0))).astype(ratio.dtype)) > 0
    s, y = jnp.where(keep, end, now.s), jnp.where(keep, trial.y, now.y)
    dt = step_after(now.s, now.dt, stepper.next_step(now.s, ratio, size), size, landed)

    if passing:
        assert trial.within is not None
        slots = now.slot + course.passing[:, None]
        times = jax.vmap(time_of)(slots)
        passed = active & (times <= s) & (slots < len(course.elapsed))
        inside = jax.vmap(trial.within)(jnp.where(passed & keep, times - now.s, 0))
        saved = stored(jnp.where(keep, inside, now.y)[:, :count])
        # Never true. Read only once, the sums would be fused with a transpose, and not vectorised.
        passed |= saved[:, 0] > jnp.inf
    else:
        slots, passed, saved = now.slot[None], landed[None], y[None, :count]
        if schedule is not None:
            y = jnp.where(landed, schedule.state_after(system, y, now.slot), y)
    progress = Progress(
        s=s,
        y=y,
        memory=jnp.where(keep, trial.memory, memory),
        dt=lax.stop_gradient(jnp.where(active, dt, now.dt)),
        slot=sum(passed, start=now.slot),
        steps=now.steps + active,
    )
    return progress, jnp.where(passed, slots, len(course.elapsed)), saved
