"""A block of members whose runs have breaks, each with steps and breaks of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from lvjax.integrate.block import BlockRun, Schedule, Slots
from lvjax.integrate.loop import saving_loop
from lvjax.integrate.options import Options
from lvjax.integrate.piecewise.member import Member, Standing
from lvjax.integrate.piecewise.past import SMOOTH, STATE_JUMPS
from lvjax.integrate.status import Code
from lvjax.integrate.system import System
from lvjax.models import is_admissible, start_from_history, structure_of

# Members lie last, where their arithmetic vectorises, except in the past, which is searched.
_AXES = Standing(*[-1] * (len(Standing._fields) - 1), past=0)  # type: ignore[arg-type,misc]


class _Course(NamedTuple):
    system: System
    elapsed: Float[Array, "time *members"]
    options: Options
    keys: UInt32[Array, "2 members"] | None
    schedule: Schedule | None
    slots: Slots | int
    max_steps: Slots | int

    def each(self, function: Callable, axes: tuple, out_axes: Any, *args: Any) -> Any:
        """`function(member, *args)` for every member."""

        def one(system: System, elapsed: Array, key: Array | None, *args: Any) -> Any:
            return function(Member(system, elapsed, self.options, key), *args)

        own = self.system.member_axes(), -1 if self.elapsed.ndim > 1 else None, -1
        return jax.vmap(one, (*own, *axes), out_axes)(self.system, self.elapsed, self.keys, *args)


def integrate_piecewise(
    system: System,
    elapsed: Float[Array, "time *members"],
    options: Options,
    *,
    schedule: Schedule | None = None,
    slots: Slots | None = None,
    max_steps: Slots | None = None,
) -> BlockRun:
    """`integrate_block` for any model. `options.key` holds one key for each member."""
    # The probe serves error control alone.
    system = dataclasses.replace(system, probed=system.probed and options.dt is None)
    course = _Course(
        system,
        elapsed,
        dataclasses.replace(options, key=None),
        options.key,
        schedule,
        len(elapsed) if slots is None else slots,
        options.max_steps if max_steps is None else max_steps,
    )
    count, members = system.w0.shape
    w0, scale, valid = course.each(_completed_start, (), -1)
    system = dataclasses.replace(system, w0=w0, scale=scale, valid=valid)
    course = course._replace(system=system)
    end, saved = saving_loop(
        lambda now, course: jnp.any(_running(now, course)),
        _step,
        course.each(Member.start, (), _AXES),
        jnp.zeros((members, len(elapsed), count * (1 + _scales_change(system))), system.w0.dtype),
        course,
        reverse=options.mode == "reverse",
    )
    ys, scales = jnp.split(jnp.moveaxis(saved, 0, -1), [count], axis=1)
    free = structure_of(system.model).free_count
    if free < count:
        # Within one delay of their last, juveniles may be off from zero by the solver's error.
        ys = jnp.concatenate([ys[:, :free], jnp.where(ys[:, free:] < 0, 0, ys[:, free:])], axis=1)
    return BlockRun(
        ys=ys,
        reached=jnp.arange(len(elapsed))[:, None] < end.slot,
        code=_codes(end, course),
        stop=end.s,
        steps=end.steps,
        scales=scales if _scales_change(system) else None,
        extinct=end.extinct[:count] if _species_can_vanish(system) else None,
    )


def _species_can_vanish(system: System) -> bool:
    """Whether a species can become absent, or present, on the way."""
    has = structure_of(system.model)
    kinds = set() if has.noise is None else set(has.noise.parameters)
    return bool(has.interventions or has.extinction is not None or kinds - {"environmental"})


def _scales_change(system: System) -> bool:
    return _species_can_vanish(system) and any(system.model.factored)


def _completed_start(member: Member) -> tuple[Array, Array, Array]:
    """The start, with the species that follow from the history and an empty tally for each, and
    whether the member is valid."""
    system, model = member.system, member.model
    valid, free = system.valid & is_admissible(model), structure_of(model).free_count
    if free == len(system.w0):
        return system.w0, system.scale, valid
    x0 = start_from_history(
        model, system.abundance(system.w0), system.t0, member.history, member.panels
    )
    valid &= jnp.all(x0 >= 0)
    followers = jnp.where(valid, x0[free:], 0) / system.scale[free:]
    w0 = jnp.concatenate([system.w0[:free], followers, jnp.zeros_like(followers)])
    return w0, jnp.concatenate([system.scale, system.scale[free:]]), valid


def _running(now: Standing, course: _Course) -> Bool[Array, " members"]:
    # Steps that only land on a saved time are not held against the limit.
    within_limit = now.steps - now.slot < course.max_steps
    full = course.each(Member.is_full, (_AXES,), 0, now)
    return (now.slot < course.slots) & (now.dt > 0) & within_limit & ~full


def _step(before: Standing, course: _Course) -> tuple[Standing, Array, Array]:
    schedule, system, count = course.schedule, course.system, len(course.system.model.species)
    if schedule is not None:
        course = course._replace(system=schedule.system_before(system, before.slot))
    active = _running(before, course)
    now, arrived = course.each(Member.advance, (_AXES, 0), (_AXES, 0), before, active)
    saved = now.y[:count]
    if schedule is not None:
        steered = jnp.where(arrived, schedule.state_after(system, saved, before.slot), saved)
        level = jnp.where((steered != saved).any(axis=0), STATE_JUMPS, SMOOTH)
        past = None if now.past is None else now.past.noting(level)
        now = now._replace(y=jnp.concatenate([steered, now.y[count:]]), past=past)
    if _scales_change(system):
        saved = jnp.concatenate([saved, now.scale[:count]])
    return now, jnp.where(arrived, before.slot, len(course.elapsed))[None], saved[None]


def _codes(end: Standing, course: _Course) -> Array:
    def diagnose(member: Member, now: Standing) -> tuple[Array, Array]:
        return member.is_full(now), member.moment(now).diagnose(now.s, now.y, member.options)

    full, cause = course.each(diagnose, (_AXES,), 0, lax.stop_gradient(end))
    return jnp.select(
        [~course.system.valid, end.slot >= course.slots, full, end.dt > 0],
        [Code.INVALID.value, Code.OK.value, Code.HISTORY_FULL.value, Code.STEP_LIMIT.value],
        cause,
    ).astype(jnp.int32)
