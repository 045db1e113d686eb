"""The driver's stepper for a block whose members each have breaks of their own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from lvjax.integrate.options import Options
from lvjax.integrate.piecewise.breaks import PiecewiseRun, PiecewiseState
from lvjax.integrate.piecewise.past import SMOOTH, STATE_JUMPS
from lvjax.integrate.solution import Code
from lvjax.integrate.steppers import Block, BlockRun, Flags, Members, Stepper, StepPlan, TrialStep
from lvjax.integrate.system import System
from lvjax.models import is_admissible, start_from_history, structure_of

# Members lie last, where their arithmetic vectorises, except in the past, which is searched.
_AXIS_OF: dict[str, Any] = {field.name: -1 for field in dataclasses.fields(PiecewiseState)}
_AXIS_OF["past"] = 0
_AXES = PiecewiseState(**_AXIS_OF)


class PiecewiseStepper(Stepper):
    """Maps the methods of `PiecewiseRun` over the members. It takes any model."""

    span: Float[Array, "*members"]
    keys: UInt32[Array, "2 members"] | None

    @classmethod
    def of(cls, system: System, span: Array, options: Options) -> "PiecewiseStepper":
        """The stepper for runs that last for `span`. `options.key` has one key for each member."""
        # The control tangent serves error control alone.
        system = dataclasses.replace(
            system, with_tangent=system.with_tangent and options.dt is None
        )
        stepper = cls(system, dataclasses.replace(options, key=None), span, options.key)
        w0, scale, valid = stepper._each(_completed_start, (), -1)()
        system = dataclasses.replace(system, w0=w0, scale=scale, valid=valid)
        return dataclasses.replace(stepper, system=system)

    def start(self, span: Members) -> PiecewiseState:
        return self._each(PiecewiseRun.start, (-1,), _AXES)(super().start(span))

    def first_step(self, span: Members) -> Members:
        # Rejections shrink a step that is too long, at less cost than compiling the rates again.
        return self.system.first_step(jnp.zeros(1), 0.01 * span, self.options)

    def plan(self, now: PiecewiseState, saved_time: Members) -> StepPlan:
        target, saving, due = self._each(PiecewiseRun.next_target, (_AXES, 0), 0)(now, saved_time)

        def attempt(h: Members) -> TrialStep:
            step, ratio = self._each(PiecewiseRun.attempt, (_AXES, 0), -1)(now, h)

            def finish(
                after: PiecewiseState, accepted: Flags, arrived: Flags, size: Members
            ) -> tuple[PiecewiseState, Flags]:
                each = self._each(PiecewiseRun.finish, (_AXES, -1, -1, 0, 0), (_AXES, 0))
                after, arrived = each(
                    after, step, (now.s, now.y, h), (accepted, arrived, size), due
                )
                return after, arrived & saving

            return TrialStep(step.y, ratio, finish=finish)

        return StepPlan(target, self._each(PiecewiseRun.longest_step, (_AXES,), 0)(now), attempt)

    def next_step(self, s: Members, error_ratio: Members, step: Members) -> Members:
        # Of two breaks that coincide, rounding may put the second a little before the first.
        return super().next_step(s, error_ratio, jnp.maximum(step, 0))

    def system_at(self, now: PiecewiseState) -> System:
        return self.system.restarted(self.system.w0, now.scale)

    def jump(self, now: PiecewiseState, change: Callable[[Block], Block]) -> PiecewiseState:
        before, rest = jnp.split(now.y, [self._saved_rows])
        after = change(before)
        order = jnp.where((after != before).any(axis=0), STATE_JUMPS, SMOOTH)
        return now.replace(y=jnp.concatenate([after, rest])).with_jump(order)

    def rows_to_save(self, now: PiecewiseState) -> Block:
        count = len(self.system.model.species)
        if self._scales_change:
            return jnp.concatenate([now.y[: self._saved_rows], now.scale[:count]])
        return now.y[: self._saved_rows]

    def diagnose(self, end: PiecewiseState) -> Int[Array, " members"]:
        def diagnose(run: PiecewiseRun, now: PiecewiseState) -> Array:
            system, delayed = run.equations(now)
            cause = system.given(delayed(now.s)).diagnose(now.s, now.y, run.options)
            full = run.has_full_buffer(now) | run.has_too_few_panels()
            return jnp.where(full, Code.HISTORY_FULL.value, cause)

        return self._each(diagnose, (_AXES,), 0)(lax.stop_gradient(end))

    def result(self, run: BlockRun, end: PiecewiseState) -> BlockRun:
        count, free = len(self.system.model.species), structure_of(self.system.model).free_count
        ys, scales = jnp.split(run.ys, [self._saved_rows], axis=1)
        if free < count:
            # Within one delay of their last, juveniles may be off from zero by the solver's error.
            derived = ys[:, free:]
            ys = jnp.concatenate([ys[:, :free], jnp.where(derived < 0, 0, derived)], axis=1)
        return run._replace(
            ys=ys,
            scales=scales if self._scales_change else None,
            extinct=end.extinct[:count] if self._species_can_vanish else None,
        )

    @property
    def _saved_rows(self) -> int:
        return len(self.system.model.species) + self.system.diffusion_rows

    @property
    def _species_can_vanish(self) -> bool:
        """Whether a species can become absent, or present, on the way."""
        has = structure_of(self.system.model)
        kinds = set() if has.noise is None else set(has.noise.parameters)
        return bool(has.interventions or has.extinction is not None or kinds - {"environmental"})

    @property
    def _scales_change(self) -> bool:
        return self._species_can_vanish and any(self.system.model.factored)

    def _each(self, function: Callable, axes: tuple, out_axes: Any) -> Callable:
        """`function(run, *args)` for every member's run, as a function of the `args` of all."""

        def one(system: System, span: Array, key: Array | None, *args: Any) -> Any:
            return function(PiecewiseRun(system, span, self.options, key), *args)

        own = self.system.member_axes(), -1 if self.span.ndim else None, -1
        mapped = jax.vmap(one, (*own, *axes), out_axes)
        return lambda *args: mapped(self.system, self.span, self.keys, *args)


def _completed_start(run: PiecewiseRun) -> tuple[Array, Array, Array]:
    """The start and its scales, and whether the member is valid.

    The species that follow from the history are filled in, and each gets an empty accumulator.
    """
    system, model = run.system, run.model
    valid, free = system.valid & is_admissible(model), run.has.free_count
    if free == len(system.w0):
        return system.w0, system.scale, valid
    x0 = start_from_history(model, system.abundance(system.w0), system.t0, run.history, run.panels)
    valid &= jnp.all(x0 >= 0)
    derived = jnp.where(valid, x0[free:], 0) / system.scale[free:]
    w0 = jnp.concatenate([system.w0[:free], derived, jnp.zeros_like(derived)])
    return w0, jnp.concatenate([system.scale, system.scale[free:]]), valid
