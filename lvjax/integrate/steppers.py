"""What the driver asks of a stepper, and the steppers for smooth models."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.fusion import stored
from lvjax.integrate.devices import on_cpu
from lvjax.integrate.options import Options
from lvjax.integrate.runge_kutta import change_within, diffrax_step, runge_kutta_step
from lvjax.integrate.system import System, next_step, smallest_step
from lvjax.integrate.taylor import Expansion, Taylor
from lvjax.integrate.terms import terms_for

Block = Float[Array, "state members"]
Members = Float[Array, " members"]
Flags = Bool[Array, " members"]
Slots = Int[Array, " members"]

_FEW_ROWS = 8
# Derivatives and searches spend more of their time compiling, which grows with the degree.
_LOW_DEGREE = 8


class StepState(eqx.Module):
    """What each member carries from one step to the next. A stepper may add fields.

    Attributes:
        s: The time since the start, and `y` the state then, in the system's coordinates.
        memory: What a step inherits from the one before, such as its first stage.
        dt: The step to try next; zero for a member that cannot go on.
        slot: The number of the next time to save.
        steps: The steps tried so far.
    """

    s: Members
    y: Block
    memory: Block | None
    dt: Members
    slot: Slots
    steps: Slots

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class TrialStep(NamedTuple):
    """A step that the driver has yet to accept or reject.

    Attributes:
        error_ratio: The estimated error over the tolerance.
        within: The state after a part of the step, where the method has dense output.
        finish: Handles events. It takes the state after the driver's decision, whether the step
            was accepted, whether it reached its target, and its size. It returns the state to go
            on from, which may lie earlier in the step, and whether that is at the saved time.
    """

    y: Block
    error_ratio: Members
    memory: Block | None = None
    within: Callable[[Members], Block] | None = None
    finish: Callable[[Any, Flags, Flags, Members], tuple[StepState, Flags]] | None = None


class StepPlan(NamedTuple):
    """The time not to pass, the longest step worth trying, and a function that tries a step."""

    target: Members
    longest: Members
    attempt: Callable[[Members], TrialStep]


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


class Stepper(eqx.Module):
    """Tries one step for every member of a block. A smooth method defines only `attempt`."""

    system: System
    options: Options

    has_dense_output: ClassVar[bool] = False

    def start(self, span: Members) -> StepState:
        """The state before the first step of runs that last for `span`."""
        system = self.system
        zero, none = jnp.zeros_like(system.w0[0]), jnp.zeros(system.valid.shape, jnp.int32)
        dt = jnp.where(system.valid, jnp.maximum(self.first_step(span), smallest_step(zero)), 0)
        return StepState(zero, system.y0, self.memory(zero, system.y0), dt, none, none)

    def first_step(self, span: Members) -> Members:
        rates = self.system.rates(jnp.zeros_like(self.system.w0[0]), self.system.y0)
        return self.system.first_step(rates, span, self.options)

    def memory(self, s: Members, y: Block) -> Block | None:
        """What a step from (s, y) would otherwise inherit from the one before."""
        return None

    def plan(self, now: Any, saved_time: Members) -> StepPlan:
        """The next step from the state `now`. Its target is `saved_time` or an earlier break."""
        return StepPlan(saved_time, now.dt, lambda h: self.attempt(now, h))

    def attempt(self, now: StepState, h: Members) -> TrialStep:
        raise NotImplementedError

    def next_step(self, s: Members, error_ratio: Members, step: Members) -> Members:
        """The step to try after one of size `step` from the time `s`."""
        order = self.options.solver.error_order(terms_for(self.options.solver))
        return next_step(error_ratio, step, order, self.system.limited(self.options, s))

    def system_at(self, now: Any) -> System:
        """The system that gives the state `now` its meaning."""
        return self.system

    def jump(self, now: Any, change: Callable[[Block], Block]) -> StepState:
        """Go on from the state `change(y)`."""
        return now.replace(y=change(now.y))

    def rows_to_save(self, now: Any) -> Block:
        return now.y[: len(self.system.w0) + self.system.diffusion_rows]

    def diagnose(self, end: Any) -> Int[Array, " members"]:
        """The status code of members that ended with no step left to try."""
        return self.system.diagnose(end.s, end.y, self.options)

    def result(self, run: BlockRun, end: Any) -> BlockRun:
        """The finished run, given one whose `ys` hold `rows_to_save`."""
        return run


class DiffraxStepper(Stepper):
    """Steps by the solver's own code, one member at a time: slow, but any solver works."""

    def attempt(self, now: StepState, h: Members) -> TrialStep:
        system, s, y = self.system, now.s, now.y

        def one(member: System, s: Array, y: Array, h: Array) -> tuple[Array, Array]:
            return diffrax_step(member, s, y, h, self.options)[:2]

        if len(y) > _FEW_ROWS and on_cpu():
            # jaxlib can deadlock on two large batches of LAPACK calls at once.
            ys, errors = lax.map(
                lambda i: one(system.members(i), s[i], y[:, i], h[i]), jnp.arange(len(s))
            )
            y1, error = ys.T, errors.T
        else:
            y1, error = jax.vmap(one, (system.member_axes(), 0, -1, 0), -1)(system, s, y, h)
        return TrialStep(y1, system.error_ratio(y, y1, error, self.options))


class RungeKuttaStepper(Stepper):
    """An explicit method whose last stage is the next step's first, on the whole block at once."""

    has_dense_output: ClassVar[bool] = True

    def memory(self, s: Members, y: Block) -> Block:
        return self.system.rates(s, y)

    def attempt(self, now: StepState, h: Members) -> TrialStep:
        system, options = self.system, self.options
        y1, error, stages = runge_kutta_step(
            system.rates, now.s, now.y, h, options, first_stage=now.memory
        )
        return TrialStep(
            y1,
            system.error_ratio(now.y, y1, error, options),
            memory=stages[-1],
            within=lambda part: now.y + change_within(stages, h, part, options),
        )


class TaylorStepper(Stepper):
    """Taylor series of the log abundances of a quadratic model: one exponential a step.

    The series itself says how far it can be trusted, except that a very rare species may grow to
    matter within the step. The equations' defect at the step's end catches that.
    """

    has_dense_output: ClassVar[bool] = True

    def memory(self, s: Members, y: Block) -> Block:
        return self.system.abundance(y)

    def plan(self, now: Any, saved_time: Members) -> StepPlan:
        system, solver, y, x = self.system, self.options.solver, now.y, now.memory
        order = solver.degree if isinstance(solver, Taylor) else _LOW_DEGREE
        expansion = Expansion.of(system, y, x, jnp.where(now.dt > 0, now.dt, 1), order)

        def attempt(h: Members) -> TrialStep:
            y1 = y + stored(expansion.change(h))
            error = expansion.remainder(system.rates(now.s, y1), h)
            # Adding the estimate gains an order, and it is too small to need a new exponential.
            small = jnp.where(jnp.abs(error) < 1e-3, error, 0)
            own = small[: len(x)]

            def within(part: Members) -> Block:
                return (
                    y
                    + expansion.change(part)
                    + small * (part / jnp.where(h > 0, h, 1)) ** (order + 1)
                )

            x1, y1 = system.abundance(y1) * (1 + own * (1 + 0.5 * own)), y1 + small
            return TrialStep(y1, system.error_ratio(y, y1, error, self.options), x1, within)

        longest = expansion.trusted_step(system.tolerance(y, y, self.options))
        return StepPlan(saved_time, longest, attempt)

    def next_step(self, s: Members, error_ratio: Members, step: Members) -> Members:
        return jnp.minimum(step * jnp.where(error_ratio <= 1, 4, 0.5), self.options.max_dt)


def smooth_stepper(system: System, options: Options) -> Stepper:
    """The quickest stepper for a model with no breaks, delays or noise."""
    solver = options.solver
    by_series = isinstance(solver, Taylor) or (options.default_solver and system.model.quadratic)
    if by_series and options.dt is None and not system.diffusion_rows:
        return TaylorStepper(system, options)
    if isinstance(solver, diffrax.AbstractERK) and solver.tableau.fsal:  # type: ignore[union-attr]
        return RungeKuttaStepper(system, options)
    return DiffraxStepper(system, options)
