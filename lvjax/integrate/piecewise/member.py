"""One member's way from landing to landing.

The solver lands on every saved time and every break: a jump or corner of a coefficient, an
intervention, a mark of the past. Breaks that coincide are passed one at a time, by steps of no
length. Each such step still carries the derivative in its own break's time.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from lvjax.integrate.block import equal_steps, step_after
from lvjax.integrate.interpolants import path_degree, solver_order
from lvjax.integrate.options import Options
from lvjax.integrate.piecewise import noise
from lvjax.integrate.piecewise.changes import (
    for_every_row,
    intervene,
    is_absent,
    mask_of,
    set_abundance,
)
from lvjax.integrate.piecewise.crossing import first_crossing
from lvjax.integrate.piecewise.dense import (
    Rows,
    Scalar,
    Step,
    along,
    dense_step,
)
from lvjax.integrate.piecewise.moment import Moment
from lvjax.integrate.piecewise.past import RATE_JUMPS, SMOOTH, STATE_JUMPS, Index, Lags, Past
from lvjax.integrate.system import System, accepts, next_step, smallest_step
from lvjax.integrate.terms import terms_for
from lvjax.models import Model, delays_of, structure_of, timetable_of
from lvjax.models.quadrature import Panels

_HISTORY_PARTS = 32
_STEPS_IN_A_PANEL = 4


class Standing(NamedTuple):
    """Where a member stands. One that cannot go on has `dt` zero.

    Attributes:
        draws: The steps that used random numbers.
        after: The last break that each of the timetable's clocks passed, in its own time.
        recalled: The last break of the history that each delayed term passed, if it has any.
        turns: How often each intervention has acted, or was due before the start.
        renewals: How often each species that follows from the past was renewed.
        extinct: Since when each species is absent; infinity while it is present.
    """

    s: Scalar
    y: Rows
    scale: Float[Array, " state"]
    gone: Bool[Array, " state"]
    dt: Scalar
    slot: Index
    steps: Index
    draws: Index
    after: Float[Array, " clocks"]
    recalled: Lags
    turns: Int[Array, " interventions"]
    renewals: Int[Array, " followers"]
    extinct: Float[Array, " state"]
    past: Past | None


class Member(NamedTuple):
    """What stays the same during one member's run."""

    system: System
    elapsed: Float[Array, " time"]
    options: Options
    key: UInt32[Array, " 2"] | None

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def resolution(self) -> Scalar:
        """Times closer than this cannot be told apart after rounding."""
        t0 = lax.stop_gradient(self.system.t0)
        return 2 * smallest_step(jnp.abs(t0) + lax.stop_gradient(self.elapsed[-1]))

    @property
    def next_break(self) -> Callable[[Scalar], Scalar] | None:
        return self.options.history and self.options.history.next_break

    @property
    def panels(self) -> Panels:
        """For the species that follow from the history. More room for the past brings more."""
        room = self.options.history_steps
        return Panels(_HISTORY_PARTS if room <= 256 else min(room // 4, 2**12), self.next_break)

    def history(self, t: Scalar) -> Float[Array, " free"]:
        """The abundances at a time before the start."""
        if self.options.history is None:
            return self.system.abundance(self.system.w0)[: structure_of(self.model).free_count]
        # A history that jumps at the start is read just before.
        before = lax.stop_gradient(jnp.minimum(t, self.system.t0 - self.resolution))
        return self.options.history(before + (t - lax.stop_gradient(t)))

    def start(self) -> Standing:
        system, model, options = self.system, self.model, self.options
        zero, none, rows = jnp.zeros_like(system.t0), jnp.zeros((), jnp.int32), len(system.w0)
        past = None
        if structure_of(model).delayed:
            degree = (
                path_degree(options) if structure_of(model).noise is None else noise.PATH_DEGREE
            )
            level = RATE_JUMPS if options.history is None else STATE_JUMPS
            width = (degree + 1) * (1 + system.probed)
            past = Past.empty(
                options.history_steps, len(structure_of(model).delayed_species), width, level
            )
        missed = [
            jnp.sum(i.times < system.t0 - self.resolution)
            for i in structure_of(model).interventions
        ]
        now = Standing(
            s=zero,
            y=system.y0,
            scale=system.scale,
            gone=jnp.zeros(rows, bool),
            dt=zero,
            slot=none,
            steps=none,
            draws=none,
            after=system.t0 - timetable_of(model).shifts(),
            recalled=system.t0 - delays_of(model) if self.next_break else jnp.zeros(0),
            turns=jnp.array(missed, jnp.int32),
            renewals=jnp.zeros(rows - len(model.species), jnp.int32),
            extinct=jnp.where(is_absent(system, system.w0), zero, jnp.inf),
            past=past,
        )
        # Rejections shrink a step that is too long, at less cost than compiling the rates again.
        dt = system.first_step(jnp.zeros(1), 0.01 * self.elapsed[-1], options)
        return now._replace(dt=jnp.where(system.valid, jnp.maximum(dt, smallest_step(zero)), 0))

    def moment(self, now: Standing) -> Moment:
        """The equations until the next break, with the past as it is read at the present."""
        system, upcoming = self.system, timetable_of(self.model).next_breaks(now.after)
        return Moment(
            model=self.model,
            t0=system.t0,
            w0=system.w0,
            scale=now.scale,
            valid=system.valid,
            probed=system.probed,
            past=self._recall(now, now.s),
            windows=self._window(now.after, upcoming),
            gone=now.gone,
        )

    def is_full(self, now: Standing) -> Bool[Array, ""]:
        """Whether the steps within the longest delay fill the past, or its seasons the panels."""
        if now.past is None:
            return jnp.array(False)
        delay, history = delays_of(self.model).max(), self.options.history
        full = now.past.is_full(now.s - delay)
        if len(now.renewals):
            unlimited = dataclasses.replace(self.options, max_dt=jnp.array(jnp.inf))
            longest = self.system.limited(unlimited, 0).max_dt
            longest = jnp.minimum(longest, history.longest_step) if history else longest
            full |= delay > _STEPS_IN_A_PANEL * longest * self.panels.number
        return full

    def advance(self, now: Standing, active: Bool[Array, ""]) -> tuple[Standing, Bool[Array, ""]]:
        """Try one step, and say whether it ended on the next saved time."""
        model, options, moment = self.model, self.options, self.moment(now)
        saved_time = self.elapsed.at[now.slot].get(mode="clip")
        breaks = self._next_breaks(now)
        every = jnp.concatenate([*breaks, jnp.full(1, jnp.inf)])
        nearest = jnp.arange(len(every)) == jnp.argmin(every)
        break_time = jnp.where(nearest, every, 0).sum()
        saving = saved_time <= break_time + self.resolution
        target = jnp.where(saving, saved_time, break_time)

        longest = now.dt
        if structure_of(model).delayed:
            lags = lax.stop_gradient(delays_of(model))
            longest = jnp.minimum(longest, 0.9999 * jnp.where(lags > 0, lags, jnp.inf).min())
            if options.history is not None and options.history.varies and options.dt is None:
                # The state may be at rest, and a step over a whole delay would miss much of it.
                parts = jnp.minimum(lags / _HISTORY_PARTS, options.history.longest_step)
                early = (lags > 0) & (now.s < lags)
                longest = jnp.minimum(longest, jnp.where(early, parts, jnp.inf).min())
        end, size, last = equal_steps(now.s, target, longest, active)
        h = jnp.where(active, end - now.s, 0)
        step = self._attempt(now, moment, h)
        ratio = moment.error_ratio(now.y, step.y, step.error, options)
        keep = active & accepts(ratio, options)
        landed = (keep & last) | (active & (size <= 0))
        order = options.solver.error_order(terms_for(options.solver))
        proposed = next_step(
            ratio, jnp.maximum(size, 0), order, self.system.limited(options, now.s)
        )
        dt = step_after(now.s, now.dt, proposed, size, landed)

        moves = keep & (size > 4 * smallest_step(lax.stop_gradient(now.s)))
        lost = None
        if structure_of(model).extinction is not None:
            fraction, lost = self._losses(now, moment, step, moves)
            cut = lost.any() & (structure_of(model).noise is None)
            step = step._replace(y=jnp.where(cut, along(step.path, fraction), step.y))
            end, landed = jnp.where(cut, now.s + fraction * h, end), landed & ~cut
            moves &= ~cut | (fraction > 0)
        past = now.past
        if past is not None:
            order = 1 if structure_of(model).noise is not None else solver_order(options)
            past = past.storing(model, now.s, h, step._replace(scale=now.scale), moves, order)
        now = now._replace(
            s=jnp.where(keep, end, now.s),
            y=jnp.where(keep, step.y, now.y),
            scale=jnp.where(keep, step.scale, now.scale),
            dt=lax.stop_gradient(jnp.where(active, dt, now.dt)),
            slot=now.slot + (landed & saving),
            steps=now.steps + active,
            draws=now.draws + moves,
            past=past,
        )
        if lost is not None:
            state = set_abundance(
                self._system_at(now), self._state(now), jnp.zeros_like(now.scale), lost
            )
            now = self._jumped(now, *state, lost.any())._replace(gone=now.gone | lost)
        places = np.cumsum([len(times) for times in breaks])
        now = self._pass(now, *jnp.split(nearest & landed & ~saving, places)[:-1])
        absent = is_absent(self._system_at(now), self._state(now))
        since = jnp.where(now.extinct < jnp.inf, now.extinct, now.s)
        return now._replace(extinct=jnp.where(absent, since, jnp.inf)), landed & saving

    def _attempt(self, now: Standing, moment: Moment, h: Scalar) -> Step:
        def recall(s: Scalar) -> Array:
            return self._recall(now, s)

        if self.key is None:
            return dense_step(moment, recall, now.s, now.y, h, self.options)
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), now.draws)
        # A step of no length shares its numbers with the next, so it must not use them.
        instant = lax.stop_gradient(jnp.where(h > 4 * smallest_step(now.s), 0, h))
        return noise.noisy_step(moment, recall, now.s, now.y, h - instant, key)

    def _recall(self, now: Standing, s: Scalar) -> Float[Array, "layers terms"]:
        model, layers = self.model, 1 + self.system.probed
        if now.past is None:
            return jnp.zeros((layers, 0))

        def history(times: Lags) -> Lags:
            times += self.system.t0
            if self.next_break:
                window = self._window(now.recalled, self._history_breaks(now))
                times += lax.stop_gradient(jnp.clip(times, *window) - times)
            values = jax.vmap(self.history)(times)
            return jnp.stack(
                [values[term, row] for term, row in enumerate(structure_of(model).delayed_species)]
            )

        return now.past.read(model, s - delays_of(model), history, layers)

    def _window(self, after: Array, upcoming: Array) -> Float[Array, "2 clocks"]:
        """Times just inside two breaks, whatever the rounding."""
        after, upcoming = lax.stop_gradient((after, upcoming))
        inset = jnp.minimum(self.resolution, (upcoming - after) / 2)
        return jnp.stack([after + inset, upcoming - inset])

    def _history_breaks(self, now: Standing) -> Lags:
        """For each term, the time of the history's next break before the start, or infinity."""
        if self.next_break is None:
            return now.recalled
        times = jax.vmap(self.next_break)(now.recalled)
        return jnp.where(times < self.system.t0, times, jnp.inf)

    def _next_breaks(self, now: Standing) -> tuple[Array, ...]:
        """The elapsed time of the next break of each kind, in the order of `_pass`."""
        model, t0 = self.model, self.system.t0
        timetable, lags = timetable_of(model), delays_of(model)
        ages = lags[: len(now.renewals)]
        due = [
            jnp.atleast_1d(intervention.times).at[turn].get(mode="fill", fill_value=jnp.inf)
            for intervention, turn in zip(structure_of(model).interventions, now.turns, strict=True)
        ]
        return (
            timetable.next_breaks(now.after) - t0 + timetable.shifts(),
            lags if now.past is None else now.past.next_landings(lags),
            self._history_breaks(now) - t0 + lags[: len(now.recalled)],
            jnp.where(ages > 0, (now.renewals + 1) * ages, jnp.inf),
            jnp.array(due, float) - t0,
        )

    def _pass(
        self,
        now: Standing,
        clocks: Array,
        terms: Array,
        recalls: Array,
        followers: Array,
        acts: Array,
    ) -> Standing:
        """Pass the one break, if any, that is set in the masks."""
        model = self.model
        now = now._replace(
            after=jnp.where(clocks, timetable_of(model).next_breaks(now.after), now.after),
            recalled=jnp.where(recalls, self._history_breaks(now), now.recalled),
        )
        if now.past is not None:
            level = jnp.where(clocks.any() | recalls.any(), RATE_JUMPS, SMOOTH)
            now = now._replace(past=now.past.passing(terms).noting(level))
        if len(followers):
            now = now._replace(
                y=_renewed(now.y, followers, len(now.scale)), renewals=now.renewals + followers
            )
        for k, intervention in enumerate(structure_of(model).interventions):
            where = acts[k] & mask_of(structure_of(model).targets[k], len(now.scale))
            effect = intervention.effect(now.turns[k])
            now = self._jumped(
                now, *intervene(self._system_at(now), self._state(now), effect, where), acts[k]
            )
            now = now._replace(gone=now.gone & is_absent(self._system_at(now), self._state(now)))
        return now._replace(turns=now.turns + acts)

    def _losses(
        self, now: Standing, moment: Moment, step: Step, moves: Array
    ) -> tuple[Scalar, Array]:
        """How far into the step species fall below their thresholds, and which."""
        extinction = structure_of(self.model).extinction
        assert extinction is not None
        thresholds, rows = (
            for_every_row(extinction.threshold, moment),
            len(now.scale),
        )
        watched = moves & (thresholds > 0) & ~now.gone & (step.scale > 0)
        limits = moment.coordinates(jnp.where(thresholds > 0, thresholds, 1))
        if structure_of(self.model).noise is not None:
            return jnp.ones_like(now.s), watched & (jnp.minimum(now.y, step.y) < limits)
        margins = jnp.concatenate([step.path[:1, :rows] - limits, step.path[1:, :rows]])
        return first_crossing(jnp.where(watched, margins, 1), watched)

    def _jumped(self, now: Standing, w: Array, scale: Array, happened: Array) -> Standing:
        level = jnp.where(happened, STATE_JUMPS, SMOOTH)
        return now._replace(
            y=jnp.concatenate([w, now.y[len(w) :]]),
            scale=scale,
            past=None if now.past is None else now.past.noting(level),
        )

    def _state(self, now: Standing) -> Array:
        return now.y[: len(now.scale)]

    def _system_at(self, now: Standing) -> System:
        return self.system.restarted(self.system.w0, now.scale)


def _renewed(y: Rows, due: Bool[Array, " followers"], rows: int) -> Rows:
    """Set each follower that is `due` to its tally, and empty that.

    Juveniles are births less maturations, so errors from a time of plenty would swamp a later
    scarcity. But once in each delay, they are exactly the survivors of those born during it.
    """
    free, followers, tallies = jnp.split(
        y.reshape(-1, rows), [rows - 2 * len(due), rows - len(due)], axis=1
    )
    renewed = [free, jnp.where(due, tallies, followers), jnp.where(due, 0, tallies)]
    return jnp.concatenate(renewed, axis=1).ravel()
