"""Integrate one member between consecutive break times, and apply what happens at each.

A break is a time at which a step must end: a jump or corner of a coefficient or of the history, an
earlier discontinuity that returns through a delay, or an intervention. Breaks that coincide are
passed one at a time, by steps of no length. Each such step still carries the derivative in its own
break's time.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from lvjax.integrate.options import Options
from lvjax.integrate.piecewise import events, noise
from lvjax.integrate.piecewise.equations import (
    Delayed,
    DelayEquations,
    DenseStep,
    PiecewiseSystem,
    Rows,
    Scalar,
    dense_step,
)
from lvjax.integrate.piecewise.past import RATE_JUMPS, SMOOTH, STATE_JUMPS, DelayBuffer, Index, Lags
from lvjax.integrate.runge_kutta import dense_degree, interpolate, solver_order
from lvjax.integrate.steppers import StepState
from lvjax.integrate.system import System, smallest_step
from lvjax.models import Model, Structure, delays_of, structure_of, timetable_of
from lvjax.models.quadrature import Panels

Flag = Bool[Array, ""]

_HISTORY_PARTS = 32
_STEPS_IN_A_PANEL = 4


class PiecewiseState(StepState):
    """What a member with breaks carries from step to step, besides its time and state.

    Attributes:
        scale: The system's scales, which change as species vanish or are brought in.
        gone: The species that fell below their extinction threshold.
        draws: The steps that used random numbers.
        clock_breaks: The last break that each of the timetable's clocks passed, in its own time.
        history_breaks: The last break of the history that each delayed term passed, if it has any.
        interventions: How often each intervention has acted, or was due before the start.
        resets: How often each species that follows from the past was reset to its accumulator.
        extinct: Since when each species is absent; infinity while it is present.
    """

    scale: Float[Array, " state"]
    gone: Bool[Array, " state"]
    draws: Index
    clock_breaks: Float[Array, " clocks"]
    history_breaks: Lags
    interventions: Int[Array, " interventions"]
    resets: Int[Array, " derived"]
    extinct: Float[Array, " state"]
    past: DelayBuffer | None

    @property
    def w(self) -> Float[Array, " state"]:
        """The state without a control tangent."""
        return self.y[: len(self.scale)]

    def with_jump(self, order: Array) -> "PiecewiseState":
        """Record for the delays that the derivative of that order jumps at the present time."""
        return self if self.past is None else self.replace(past=self.past.with_jump(order))


class Breaks(NamedTuple):
    """One entry for each source of breaks, by kind: the time of its next, or whether it is due."""

    clocks: Array
    discontinuities: Array
    history: Array
    resets: Array
    interventions: Array


class PiecewiseRun(NamedTuple):
    """What stays the same during one member's run, which lasts for `span`."""

    system: System
    span: Scalar
    options: Options
    key: UInt32[Array, " 2"] | None

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def has(self) -> Structure:
        return structure_of(self.system.model)

    @property
    def resolution(self) -> Scalar:
        """Times closer than this cannot be told apart after rounding."""
        t0, span = lax.stop_gradient((self.system.t0, self.span))
        return 2 * smallest_step(jnp.abs(t0) + span)

    @property
    def next_history_break(self) -> Callable[[Scalar], Scalar] | None:
        return self.options.history and self.options.history.next_break

    @property
    def panels(self) -> Panels:
        """The quadrature over the history. More room for the past brings more panels."""
        room = self.options.history_steps
        number = _HISTORY_PARTS if room <= 256 else min(room // 4, 2**12)
        return Panels(number, self.next_history_break)

    def history(self, t: Scalar) -> Float[Array, " free"]:
        """The abundances at a time before the start."""
        if self.options.history is None:
            return self.system.abundance(self.system.w0)[: self.has.free_count]
        # A history that jumps at the start is read just before.
        before = lax.stop_gradient(jnp.minimum(t, self.system.t0 - self.resolution))
        return self.options.history(before + (t - lax.stop_gradient(t)))

    def start(self, common: StepState) -> PiecewiseState:
        """The state before the first step, given the part of it that all steppers have."""
        system, model, options = self.system, self.model, self.options
        rows, past = len(system.w0), None
        if self.has.delayed:
            degree = noise.DENSE_DEGREE if self.has.noisy else dense_degree(options)
            jump = RATE_JUMPS if options.history is None else STATE_JUMPS
            width = (degree + 1) * (1 + system.with_tangent)
            past = DelayBuffer.empty(
                options.history_steps, len(self.has.delayed_species), width, jump
            )
        missed = [jnp.sum(i.times < system.t0 - self.resolution) for i in self.has.interventions]
        return PiecewiseState(
            s=common.s,
            y=common.y,
            memory=None,
            dt=jnp.where(self.has_too_few_panels(), 0, common.dt),
            slot=common.slot,
            steps=common.steps,
            scale=system.scale,
            gone=jnp.zeros(rows, bool),
            draws=jnp.zeros((), jnp.int32),
            clock_breaks=system.t0 - timetable_of(model).shifts(),
            history_breaks=system.t0 - delays_of(model)
            if self.next_history_break
            else jnp.zeros(0),
            interventions=jnp.array(missed, jnp.int32),
            resets=jnp.zeros(rows - len(model.species), jnp.int32),
            extinct=jnp.where(events.is_absent(system, system.w0), common.s, jnp.inf),
            past=past,
        )

    def has_too_few_panels(self) -> Flag:
        """Whether the seasons within the longest delay are too many for the quadrature."""
        if self.has.free_count == len(self.model.species):
            return jnp.array(False)
        unlimited = dataclasses.replace(self.options, max_dt=jnp.array(jnp.inf))
        longest, history = self.system.limited(unlimited, 0).max_dt, self.options.history
        longest = jnp.minimum(longest, history.longest_step) if history else longest
        return delays_of(self.model).max() > _STEPS_IN_A_PANEL * longest * self.panels.number

    def has_full_buffer(self, now: PiecewiseState) -> Flag:
        """Whether the steps within the longest delay leave no room for another."""
        if now.past is None:
            return jnp.array(False)
        return now.past.is_full(now.s - delays_of(self.model).max())

    def equations(self, now: PiecewiseState) -> DelayEquations:
        """The equations until the next break."""
        system, upcoming = self.system, timetable_of(self.model).next_breaks(now.clock_breaks)
        between = PiecewiseSystem(
            model=self.model,
            t0=system.t0,
            w0=system.w0,
            scale=now.scale,
            valid=system.valid,
            with_tangent=system.with_tangent,
            diffusion=system.diffusion,
            windows=self._window(now.clock_breaks, upcoming),
            gone=now.gone,
            delayed=jnp.zeros((1 + system.with_tangent, len(self.has.delayed_species))),
        )
        return DelayEquations(between, jax.tree_util.Partial(lambda s: self._delayed(now, s)))

    def next_target(self, now: PiecewiseState, saved_time: Scalar) -> tuple[Scalar, Flag, Breaks]:
        """The time to step towards, whether that is the saved time, and else which break it is."""
        breaks = self._next_breaks(now)
        every = jnp.concatenate([*breaks, jnp.full(1, jnp.inf)])
        nearest = jnp.arange(len(every)) == jnp.argmin(every)
        break_time = jnp.where(nearest, every, 0).sum()
        saving = saved_time <= break_time + self.resolution
        due = jnp.split(nearest & ~saving, np.cumsum([len(times) for times in breaks]))[:-1]
        return jnp.where(saving, saved_time, break_time), saving, Breaks(*due)

    def longest_step(self, now: PiecewiseState) -> Scalar:
        """`now.dt`, cut so that the delayed terms read only steps that are already stored."""
        if now.past is None:
            return now.dt
        history, lags = self.options.history, lax.stop_gradient(delays_of(self.model))
        longest = jnp.minimum(now.dt, 0.9999 * jnp.where(lags > 0, lags, jnp.inf).min())
        if history is not None and history.varies and self.options.dt is None:
            # The state may be at rest, and a step over a whole delay would miss much of it.
            parts = jnp.minimum(lags / _HISTORY_PARTS, history.longest_step)
            early = (lags > 0) & (now.s < lags)
            longest = jnp.minimum(longest, jnp.where(early, parts, jnp.inf).min())
        return longest

    def attempt(self, now: PiecewiseState, h: Scalar) -> tuple[DenseStep, Scalar]:
        """A step of `h`, and its estimated error over the tolerance."""
        equations = self.equations(now)
        if self.key is None:
            step = dense_step(equations, now.s, now.y, h, self.options)
        else:
            key = jax.random.wrap_key_data(self.key, impl="threefry2x32")
            # A step of no length shares its numbers with the next, so it must not use them.
            instant = lax.stop_gradient(jnp.where(h > 4 * smallest_step(now.s), 0, h))
            step = noise.noisy_step(
                equations, now.s, now.y, h - instant, jax.random.fold_in(key, now.draws)
            )
        return step, equations.system.error_ratio(now.y, step.y, step.error, self.options)

    def finish(
        self,
        now: PiecewiseState,
        step: DenseStep,
        begin: tuple[Scalar, Rows, Scalar],
        outcome: tuple[Flag, Flag, Scalar],
        due: Breaks,
    ) -> tuple[PiecewiseState, Flag]:
        """Stop at the first event in the step, store the step, and pass the break at its end.

        `begin` is the step's (s, y, h), and `outcome` the driver's decision, as `TrialStep.finish`
        gets it. Returns the state to go on from, and whether that is still at the target.
        """
        model, (s, y, h), (accepted, arrived, size) = self.model, begin, outcome
        moved = accepted & (size > 4 * smallest_step(lax.stop_gradient(s)))
        lost = None
        if self.has.extinction is not None:
            fraction, lost = self._extinctions(now, y, step, moved)
            cut = lost.any() & (not self.has.noisy)
            now = now.replace(
                s=jnp.where(cut, s + fraction * h, now.s),
                y=jnp.where(cut, interpolate(step.path, fraction), now.y),
            )
            arrived &= ~cut
            moved &= ~cut | (fraction > 0)
        if now.past is not None:
            order = 1 if self.has.noisy else solver_order(self.options)
            past = now.past.with_step(model, s, h, now.scale, step.path, moved, order)
            now = now.replace(past=past)
        now = now.replace(scale=jnp.where(accepted, step.scale, now.scale), draws=now.draws + moved)
        if lost is not None:
            state = events.set_abundance(
                self._system_at(now), now.w, jnp.zeros_like(now.scale), lost
            )
            now = _jumped(now, *state, lost.any()).replace(gone=now.gone | lost)
        now = self._pass(now, Breaks(*(mask & arrived for mask in due)))
        since = jnp.where(now.extinct < jnp.inf, now.extinct, now.s)
        extinct = jnp.where(events.is_absent(self._system_at(now), now.w), since, jnp.inf)
        dt = jnp.where(self.has_full_buffer(now), 0, now.dt)
        return now.replace(extinct=extinct, dt=dt), arrived

    def _delayed(self, now: PiecewiseState, s: Scalar) -> Delayed:
        """The delayed terms at the elapsed time `s`, from the stored steps or the history."""
        model, layers = self.model, 1 + self.system.with_tangent
        if now.past is None:
            return jnp.zeros((layers, 0))

        def history(times: Lags) -> Lags:
            times += self.system.t0
            if self.next_history_break:
                window = self._window(now.history_breaks, self._next_history_breaks(now))
                times += lax.stop_gradient(jnp.clip(times, *window) - times)
            values = jax.vmap(self.history)(times)
            return jnp.stack(
                [values[term, row] for term, row in enumerate(self.has.delayed_species)]
            )

        return now.past.read(model, s - delays_of(model), history, layers)

    def _window(self, last: Array, upcoming: Array) -> Float[Array, "2 clocks"]:
        """Times just inside two breaks, whatever the rounding."""
        last, upcoming = lax.stop_gradient((last, upcoming))
        inset = jnp.minimum(self.resolution, (upcoming - last) / 2)
        return jnp.stack([last + inset, upcoming - inset])

    def _next_history_breaks(self, now: PiecewiseState) -> Lags:
        """For each term, the time of the history's next break before the start, or infinity."""
        if self.next_history_break is None:
            return now.history_breaks
        times = jax.vmap(self.next_history_break)(now.history_breaks)
        return jnp.where(times < self.system.t0, times, jnp.inf)

    def _next_breaks(self, now: PiecewiseState) -> Breaks:
        """The elapsed time of the next break from each source."""
        model, t0 = self.model, self.system.t0
        timetable, lags = timetable_of(model), delays_of(model)
        ages = lags[: len(now.resets)]
        planned = [
            jnp.atleast_1d(intervention.times).at[done].get(mode="fill", fill_value=jnp.inf)
            for intervention, done in zip(self.has.interventions, now.interventions, strict=True)
        ]
        return Breaks(
            clocks=timetable.next_breaks(now.clock_breaks) - t0 + timetable.shifts(),
            discontinuities=lags if now.past is None else now.past.next_discontinuities(lags),
            history=self._next_history_breaks(now) - t0 + lags[: len(now.history_breaks)],
            resets=jnp.where(ages > 0, (now.resets + 1) * ages, jnp.inf),
            interventions=jnp.array(planned, float) - t0,
        )

    def _pass(self, now: PiecewiseState, due: Breaks) -> PiecewiseState:
        """Pass the one break, if any, that is due."""
        upcoming = timetable_of(self.model).next_breaks(now.clock_breaks)
        now = now.replace(
            clock_breaks=jnp.where(due.clocks, upcoming, now.clock_breaks),
            history_breaks=jnp.where(
                due.history, self._next_history_breaks(now), now.history_breaks
            ),
        )
        if now.past is not None:
            order = jnp.where(due.clocks.any() | due.history.any(), RATE_JUMPS, SMOOTH)
            now = now.replace(past=now.past.after_passing(due.discontinuities).with_jump(order))
        if len(due.resets):
            y = _reset_derived(now.y, due.resets, len(now.scale))
            now = now.replace(y=y, resets=now.resets + due.resets)
        for k, intervention in enumerate(self.has.interventions):
            acts, effect = due.interventions[k], intervention.effect(now.interventions[k])
            where = acts & np.isin(np.arange(len(now.scale)), self.has.targets[k])
            system = self._system_at(now)
            w, scale = events.intervene(system, now.w, effect, where)
            if system.diffusion is not None:
                slopes = events.log_slopes(system, now.w, effect, where)
                rows = system.diffusion.after_jump(now.y[len(w) :], slopes)
                now = now.replace(y=jnp.concatenate([now.w, rows]))
            now = _jumped(now, w, scale, acts)
            now = now.replace(gone=now.gone & events.is_absent(self._system_at(now), now.w))
        return now.replace(interventions=now.interventions + due.interventions)

    def _extinctions(
        self, now: PiecewiseState, y0: Rows, step: DenseStep, moved: Flag
    ) -> tuple[Scalar, Bool[Array, " state"]]:
        """How far into the step from `y0` species fall below their thresholds, and which."""
        assert self.has.extinction is not None
        system, rows = self._system_at(now), len(now.scale)
        thresholds = events.for_every_row(self.has.extinction.threshold, system)
        watched = moved & (thresholds > 0) & ~now.gone & (step.scale > 0)
        limits = system.coordinates(jnp.where(thresholds > 0, thresholds, 1))
        if self.has.noisy:
            return jnp.ones_like(now.s), watched & (jnp.minimum(y0, step.y) < limits)
        margins = jnp.concatenate([step.path[:1, :rows] - limits, step.path[1:, :rows]])
        return events.first_crossing(jnp.where(watched, margins, 1), watched)

    def _system_at(self, now: PiecewiseState) -> System:
        return self.system.restarted(self.system.w0, now.scale)


def _jumped(now: PiecewiseState, w: Array, scale: Array, happened: Flag) -> PiecewiseState:
    now = now.replace(y=jnp.concatenate([w, now.y[len(w) :]]), scale=scale)
    return now.with_jump(jnp.where(happened, STATE_JUMPS, SMOOTH))


def _reset_derived(y: Rows, due: Bool[Array, " derived"], rows: int) -> Rows:
    """Set each species that follows from the past to its accumulator, if `due`, and empty that.

    Juveniles are births less maturations, so errors from a time of plenty would swamp a later
    scarcity. But once in each delay, they are exactly the survivors of those born during it,
    whom the accumulator counts.
    """
    free, derived, accumulators = jnp.split(
        y.reshape(-1, rows), [rows - 2 * len(due), rows - len(due)], axis=1
    )
    reset = [free, jnp.where(due, accumulators, derived), jnp.where(due, 0, accumulators)]
    return jnp.concatenate(reset, axis=1).ravel()
