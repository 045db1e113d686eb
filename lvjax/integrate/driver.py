"""The stepping driver: many runs at once, members on the last axis, each with its own step size.

`jax.vmap` over `diffeqsolve` spends most of its time moving buffers. Here one loop steps the whole
block. The driver accepts or rejects steps, fits them to their targets, saves states and says how
each member ended; a `Stepper` does the arithmetic of a step.

With dense output, each step saves a fixed number of times at most, and never passes the one after
those. Without it, a step ends on every saved time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lvjax.fusion import stored
from lvjax.integrate.loop import saving_loop, write
from lvjax.integrate.options import Options
from lvjax.integrate.solution import end_code
from lvjax.integrate.steppers import (
    Block,
    BlockRun,
    Flags,
    Members,
    Slots,
    Stepper,
    StepState,
    TrialStep,
    smooth_stepper,
)
from lvjax.integrate.system import System, accepts, smallest_step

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


class _BlockTask(NamedTuple):
    """What stays the same during a block's run; see `integrate_with`.

    `offsets` is 0, 1, ... for each saved time that one step may pass.
    """

    stepper: Stepper
    elapsed: Float[Array, "time *members"]
    schedule: Schedule | None
    slots: Slots | int
    max_steps: Slots | int
    offsets: Int[Array, " saves"]

    def with_system(self, system: System) -> "_BlockTask":
        return self._replace(stepper=dataclasses.replace(self.stepper, system=system))

    def saved_time(self, slot: Slots) -> Members:
        elapsed = self.elapsed
        return at_slots(elapsed, slot) if elapsed.ndim > 1 else elapsed.at[slot].get(mode="clip")


def integrate_with(
    stepper: Stepper,
    elapsed: Float[Array, "time *members"],
    *,
    schedule: Schedule | None = None,
    slots: Slots | None = None,
    max_steps: Slots | None = None,
    dense: bool = False,
    lanes: int | None = None,
) -> BlockRun:
    """Run every member to each of the `elapsed` times, which may differ between members.

    Args:
        slots: How many of the times each member needs; by default all.
        max_steps: A traced step limit, in place of that of the stepper's options.
        dense: Whether steps may pass saved times. It goes with neither `schedule` nor `slots`.
        lanes: How many members to step at a time, while the others queue; by default all. A queue
            has no reverse mode, and needs members that differ only in the stepper's `system`.
    """
    task = _BlockTask(
        stepper,
        elapsed,
        schedule,
        len(elapsed) if slots is None else slots,
        stepper.options.max_steps if max_steps is None else max_steps,
        _dense_offsets(stepper, len(elapsed)) if dense else jnp.arange(0),
    )
    start = stepper.start(elapsed[-1])
    width, members = stepper.rows_to_save(start).shape
    blank = jnp.zeros((members, len(elapsed), width), start.y.dtype)
    if lanes is not None and lanes < members:
        end, saved = _run_queue(start, blank, task, lanes)
    else:
        end, saved = saving_loop(
            lambda now, task: jnp.any(_running(now, task)),
            _step,
            start,
            blank,
            task,
            reverse=stepper.options.mode == "reverse",
        )
    code = end_code(stepper.system.valid, end.slot >= task.slots, end.dt > 0, stepper.diagnose(end))
    reached = jnp.arange(len(elapsed))[:, None] < end.slot
    run = BlockRun(jnp.moveaxis(saved, 0, -1), reached, code, end.s, end.steps)
    return stepper.result(run, end)


def integrate_smooth(
    system: System, elapsed: Float[Array, "time *members"], options: Options, **settings: Any
) -> BlockRun:
    """`integrate_with` the quickest stepper for a smooth model."""
    return integrate_with(smooth_stepper(system, options), elapsed, **settings)


def record_steps(stepper: Stepper, start: StepState, count: int) -> StepState:
    """The state after each of `count` trial steps with no end time, along a new first axis.

    The equations must not depend on time. It counts from zero again in each step, so that no step
    is too short to resolve: `s` is the length of a step, and zero if that was rejected.
    """

    def step(now: StepState, _: None) -> tuple[StepState, StepState]:
        now = now.replace(s=jnp.zeros_like(now.s))
        after = _try_step(stepper, now, now.s + jnp.inf, now.dt > 0, _full_steps).state
        return after, after

    return lax.scan(step, start, length=count)[1]


def at_slots(table: Float[Array, "time ... members"], slot: Slots) -> Float[Array, "... members"]:
    """Each member's own row of a table; the last row for a member that has finished."""
    rows = jnp.broadcast_to(slot, (1, *table.shape[1:]))
    return jnp.take_along_axis(table, rows, axis=0, mode="clip")[0]


def _run_queue(
    start: StepState, blank: Array, task: _BlockTask, lanes: int
) -> tuple[StepState, Array]:
    """Step `lanes` members at a time, and return the last states and the saved ones.

    A member that ends hands its lane to the next in the queue, so no lane waits for a hard one.
    The last few go on in a narrower block, whose steps cost far less.
    """
    members = len(blank)

    def serve(state: tuple) -> tuple:
        member, table, saved, queued = state
        served = task.with_system(task.stepper.system.members(member))
        now = jax.tree.map(lambda leaf: leaf.at[..., member].get(mode="clip"), table)
        now = now.replace(dt=jnp.where(member < members, now.dt, 0))

        def step(_: int, state: tuple) -> tuple:
            now, slot, value = _step(state[0], served)
            return now, write(state[1], (member, slot), value.mT)

        now, saved = lax.fori_loop(0, _STEPS_PER_TURN, step, (now, saved))
        table = jax.tree.map(lambda leaf, new: write(leaf, (..., member), new), table, now)
        free = ~_running(now, served)
        member = jnp.where(
            free, jnp.minimum(queued + jnp.cumsum(free, dtype=jnp.int32) - 1, members), member
        )
        return member, table, saved, jnp.minimum(queued + free.sum(dtype=jnp.int32), members)

    def serve_until(left: int, state: tuple) -> tuple:
        return lax.while_loop(lambda state: jnp.sum(state[0] < members) > left, serve, state)

    few = lanes // _NARROWING if lanes >= 16 * _NARROWING else 0
    first = jnp.arange(lanes, dtype=jnp.int32), start, blank, jnp.int32(lanes)
    member, end, saved, queued = serve_until(few, first)
    if few:
        _, end, saved, _ = serve_until(0, (jnp.sort(member)[:few], end, saved, queued))
    return end, saved


def _dense_offsets(stepper: Stepper, times: int) -> Int[Array, " saves"]:
    """0, 1, ... for each saved time that one step may pass. Each costs, whether used or not."""
    if not stepper.has_dense_output or times <= 2:
        return jnp.arange(0)
    # Beside the products of a large community, saving is cheap.
    usual_steps = 24 if len(stepper.system.w0) < 32 else 6
    return jnp.arange(min(-(-times // usual_steps), _MOST_SAVES), dtype=jnp.int32)


def _running(now: StepState, task: _BlockTask) -> Flags:
    # Steps that only reach a saved time are not held against the limit.
    within_limit = now.steps - now.slot < task.max_steps
    return (now.slot < task.slots) & (now.dt > 0) & within_limit


def _step(now: StepState, task: _BlockTask) -> tuple[StepState, Array, Array]:
    """Try one step in every member that is still running, and give the slots and states saved."""
    active, schedule = _running(now, task), task.schedule
    if schedule is not None:
        task = task.with_system(schedule.system_before(task.stepper.system, now.slot))
        now = now.replace(memory=task.stepper.memory(now.s, now.y))
    stepper, ahead, times = task.stepper, len(task.offsets), len(task.elapsed)
    after, trial, accepted, arrived = _try_step(
        stepper,
        now,
        task.saved_time(now.slot + ahead),
        active,
        _full_steps if ahead else _equal_steps,
    )

    if ahead:
        assert trial.within is not None
        slots = now.slot + task.offsets[:, None]
        due = jax.vmap(task.saved_time)(slots)
        passed = active & (due <= after.s) & (slots < times)
        inside = jax.vmap(trial.within)(jnp.where(passed & accepted, due - now.s, 0))
        saved = stored(jnp.where(accepted, inside, now.y)[:, : len(stepper.system.w0)])
        # Never true. Read only once, the sums would be fused with a transpose, and not vectorised.
        passed |= saved[:, 0] > jnp.inf
    else:
        slots, passed, saved = now.slot[None], arrived[None], stepper.rows_to_save(after)[None]
        if schedule is not None:
            system = stepper.system_at(after)
            after = stepper.jump(
                after, lambda y: jnp.where(arrived, schedule.state_after(system, y, now.slot), y)
            )
    return after.replace(slot=sum(passed, start=now.slot)), jnp.where(passed, slots, times), saved


class _TriedStep(NamedTuple):
    """The state after a trial step. `arrived` says where that is at the saved time."""

    state: StepState
    trial: TrialStep
    accepted: Flags
    arrived: Flags


def _try_step(
    stepper: Stepper, now: StepState, saved_time: Members, active: Flags, fit_step: Callable
) -> _TriedStep:
    """Try a step towards `saved_time`, accept or reject it, and choose the size of the next."""
    target, longest, attempt = stepper.plan(now, saved_time)
    end, size, last = fit_step(now.s, target, longest, active)
    trial = attempt(jnp.where(active, end - now.s, 0))
    ratio = trial.error_ratio
    accepted = stored((active & accepts(ratio, stepper.options)).astype(ratio.dtype)) > 0
    # A step of no length saves the state as it is, even where the equations are undefined.
    arrived = stored(((accepted & last) | (active & (size <= 0))).astype(ratio.dtype)) > 0

    # A step that was cut to fit its target is no reason to shorten the next.
    dt = stepper.next_step(now.s, ratio, size)
    dt = jnp.where(arrived & (dt >= size), jnp.maximum(dt, now.dt), dt)
    dt = jnp.where(dt < smallest_step(lax.stop_gradient(now.s)), 0, dt)

    s, y, memory = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old),
        (end, trial.y, trial.memory),
        (now.s, now.y, now.memory),
    )
    dt = lax.stop_gradient(jnp.where(active, dt, now.dt))
    after = now.replace(s=s, y=y, memory=memory, dt=dt, steps=now.steps + active)
    if trial.finish is not None:
        after, arrived = trial.finish(after, accepted, arrived, size)
    return _TriedStep(after, trial, accepted, arrived)


def _equal_steps(
    s: Members, target: Members, longest: Members, active: Flags
) -> tuple[Members, Members, Flags]:
    """The end and size of the next step towards `target`, and whether it is the last.

    Equal steps cost no more than full ones and a stub, and are more accurate.
    """
    remaining = lax.stop_gradient(target - s)
    parts = jnp.ceil(remaining / jnp.where(active, longest, 1) * (1 - 1e-6))
    size, last = remaining / jnp.maximum(parts, 1), parts <= 1
    return jnp.where(last, target, s + size), size, last


def _full_steps(
    s: Members, target: Members, longest: Members, active: Flags
) -> tuple[Members, Members, Flags]:
    """As `_equal_steps`, for a target that moves on as saved times are passed."""
    remaining = lax.stop_gradient(target - s)
    last = remaining <= longest * (1 + 1e-6)
    return jnp.where(last, target, s + longest), jnp.where(last, remaining, longest), last
