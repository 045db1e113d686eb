"""Orbits as curves: forward or backward in time, for as long as there is something to draw.

`simulate` saves at times chosen beforehand, which crowd near equilibria and miss the fast turns.
Here the solver's own steps are kept, a few hundred at a time, and filled in where they are far
apart.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.hermite import hermite
from lvjax.analysis.plane.frame import Curve, Frame, lengths
from lvjax.integrate.driver import record_steps
from lvjax.integrate.options import Options, make_options
from lvjax.integrate.steppers import RungeKuttaStepper, StepState
from lvjax.integrate.system import Coordinates, PerMember, System
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

SPACING = 0.003
"""The distance between the points of a curve, as a share of the frame."""

_STEPS_PER_CALL, _MOST_CALLS = 256, 400


class OrbitSteps(NamedTuple):
    """Consecutive steps in the solver's coordinates: x = scale * (exp(w) if factored else w)."""

    w: Curve
    rates: Curve
    steps: Float[np.ndarray, " steps"]
    scale: Float[np.ndarray, " species"]
    factored: np.ndarray

    @property
    def places(self) -> np.ndarray:
        return np.arange(len(self.w), dtype=float)

    def at(self, places: np.ndarray) -> Curve:
        """Abundances at fractional step numbers, by cubic Hermite interpolation."""
        i = np.minimum(places.astype(int), len(self.steps) - 1)
        s, step = (places - i)[:, None], self.steps[i, None]
        w = hermite(self.w[i], self.w[i + 1], step * self.rates[i], step * self.rates[i + 1], s)
        return self.scale * np.where(self.factored, np.exp(np.minimum(w, 300)), w)


def orbit_steps(
    model: Model, start: np.ndarray, direction: int, frame: Frame
) -> Iterator[OrbitSteps]:
    """The orbit's steps, until it settles, becomes singular or has taken 100,000 of them."""
    factored = np.array(model.factored)
    start, sign = np.asarray(start, float), np.array(float(direction))
    resume = np.full(len(start), np.nan), np.array(np.nan)
    for _ in range(_MOST_CALLS):
        scale, states = jax.device_get(_next_steps(model, start, resume, sign, _options()))
        resume = states.y[-1], states.dt[-1]
        w, rates, steps = (np.asarray(rows, float) for rows in (states.y, states.memory, states.s))
        taken = np.flatnonzero(steps > 0)
        kept = np.append(0, taken)
        if not taken.size or not np.isfinite(rates[kept]).all():
            return
        part = OrbitSteps(w[kept], rates[kept], steps[taken], scale, factored)
        yield part
        # A species that is too rare to see may still be on its way back.
        rising = factored & (scale > 0) & (w[-1] > w[0] + 1e-6)
        moved = np.ptp(_drawn(frame, part.at(part.places)), axis=0).max()
        if (moved < 1e-8 and not rising.any()) or len(taken) < _STEPS_PER_CALL // 8:
            return


def trace(
    model: Model,
    start: np.ndarray,
    frame: Frame,
    *,
    direction: int = 1,
    length: float = 8.0,
    reach: float = 3.0,
) -> Curve:
    """The orbit from `start`, as points that are evenly and closely spaced in the frame.

    It ends where it settles, turns negative, has run for `length` sides of the frame, or is
    `reach` sides from the frame's lower corner. With `direction` -1 it runs into the past.
    """
    pieces = [np.asarray(start, float)[None]]
    reach = max(reach, 1.5 * frame.to_unit(start).max())
    for part in orbit_steps(model, start, direction, frame):
        places = part.places
        for _ in range(24):
            xs = part.at(places)
            u = _drawn(frame, xs)
            # Far outside the frame nothing is seen, so distance there counts for nothing.
            run = lengths(np.minimum(u, 1.2))
            ended = np.flatnonzero((u > reach).any(axis=1) | (xs < 0).any(axis=1) | (run > length))
            count = ended[0] + 1 if ended.size else len(xs)
            places, xs, run = places[:count], xs[:count], run[:count]
            wide = np.flatnonzero(np.diff(lengths(np.minimum(u[:count], reach))) > SPACING)
            if not wide.size:
                break
            places = np.insert(places, wide + 1, (places[wide] + places[wide + 1]) / 2)
        pieces.append(xs[1:])
        length -= run[-1]
        if ended.size:
            break
    curve = _one_lap(np.concatenate(pieces), frame)
    marks = lengths(_drawn(frame, curve)) // (SPACING / 4)
    return curve[np.union1d(np.unique(marks, return_index=True)[1], [len(curve) - 1])]


def _one_lap(curve: Curve, frame: Frame) -> Curve:
    """The curve up to its return to the start, if it closes. More laps would only thicken it."""
    u = _drawn(frame, curve)
    away = np.maximum.accumulate(np.abs(u - u[0]).max(axis=1)) > 10 * SPACING
    close = 1e-4 * (1 - frame.low / frame.high).min()
    with np.errstate(all="ignore"):
        offsets = np.where(curve[0] > 0, np.log(curve / curve[0]), curve)
        sides = np.diff(offsets, axis=0)
        along = np.clip(-(offsets[:-1] * sides).sum(axis=1) / (sides**2).sum(axis=1), 0, 1)
        back = away[:-1] & (np.abs(offsets[:-1] + along[:, None] * sides).max(axis=1) < close)
    return np.vstack([curve[: back.argmax() + 1], curve[0]]) if back.any() else curve


def _drawn(frame: Frame, xs: Curve) -> Curve:
    return np.clip(frame.to_unit(xs), -0.2, 1e6)


@functools.cache
def _options() -> Options:
    return make_options(rtol=1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6)


class _DirectedSystem(System):
    """An autonomous system that runs into the future, or with `direction` -1 into the past."""

    direction: Float[AnyArray, ""]

    def rates(self, s: PerMember, y: Coordinates) -> Coordinates:
        return self.direction * super().rates(jnp.zeros_like(s), y)


@eqx.filter_jit
def _next_steps(
    model: Model,
    start: AnyArray,
    resume: tuple[AnyArray, AnyArray],
    direction: AnyArray,
    options: Options,
) -> tuple[Array, StepState]:
    """The scales, and the solver's state before and after each of a fixed number of trial steps.

    `resume` is the state and the step size to go on from, or NaN to begin at `start`.
    """
    zero = jnp.zeros(1, start.dtype)
    at = System.start(model, start[:, None], zero)
    system = _DirectedSystem(model, at.t0, at.w0, at.scale, at.valid, False, direction)
    fastest = jnp.abs(system.rates(zero, system.w0)).max()
    time_scale = 1 / jnp.maximum(fastest, jnp.finfo(start.dtype).tiny ** 0.25)
    stepper = RungeKuttaStepper(system, dataclasses.replace(options, max_dt=1e15 * time_scale))
    fresh, none = jnp.isnan(resume[1]), jnp.zeros(1, jnp.int32)
    y = jnp.where(fresh, system.w0, resume[0][:, None])
    dt = jnp.where(fresh, 1e-8 * time_scale, resume[1])[None]
    first = StepState(zero, y, stepper.memory(zero, y), dt, none, none)
    states = record_steps(stepper, first, _STEPS_PER_CALL)
    return system.scale[:, 0], jax.tree.map(
        lambda before, after: jnp.concatenate([before[None], after])[..., 0], first, states
    )
