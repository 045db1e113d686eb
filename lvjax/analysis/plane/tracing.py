"""Orbits as curves: forward or backward in time, for as long as there is something to draw.

`simulate` saves at times chosen beforehand, which crowd near equilibria and miss the fast turns.
Here the solver's own steps are kept, a stretch at a time, and filled in where they are far apart.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.hermite import hermite
from lvjax.analysis.plane.frame import Curve, Frame, lengths
from lvjax.integrate.options import Options, make_options
from lvjax.integrate.system import System, next_step
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

SPACING = 0.003
"""The distance between the points of a curve, as a share of the frame."""

_STEPS, _STRETCHES = 256, 400


class Stretch(NamedTuple):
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


def stretches(model: Model, start: np.ndarray, direction: int, frame: Frame) -> Iterator[Stretch]:
    """The orbit's steps, until it settles, becomes singular or has taken 100,000 of them."""
    factored = np.array(model.factored)
    state = np.full(len(start), np.nan), np.array(np.nan)
    for _ in range(_STRETCHES):
        state, scale, *saved = jax.device_get(
            _advance(model, np.asarray(start, float), state, np.array(float(direction)), _options())
        )
        w, rates, steps = (np.asarray(part, float) for part in saved)
        taken = np.flatnonzero(steps[:-1] > 0)
        kept = np.append(0, taken + 1)
        if not taken.size or not np.isfinite(rates[kept]).all():
            return
        stretch = Stretch(w[kept], rates[kept], steps[taken], scale, factored)
        yield stretch
        # A species that is too rare to see may still be on its way back.
        rising = factored & (scale > 0) & (w[-1] > w[0] + 1e-6)
        moved = np.ptp(_drawn(frame, stretch.at(stretch.places)), axis=0).max()
        if (moved < 1e-8 and not rising.any()) or len(taken) < _STEPS // 8:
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
    for stretch in stretches(model, start, direction, frame):
        places = stretch.places
        for _ in range(24):
            xs = stretch.at(places)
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


@eqx.filter_jit
def _advance(
    model: Model,
    start: AnyArray,
    state: tuple[AnyArray, AnyArray],
    direction: AnyArray,
    options: Options,
) -> tuple:
    """Try a fixed number of steps from `state`, which is NaN at first. A rejected step saves 0."""
    zero, solver = jnp.zeros((), start.dtype), options.solver
    system = System.start(model, start, zero)
    term = diffrax.ODETerm(lambda s, w, _: direction * system.rates(zero, w))
    rates = term.vf(zero, system.w0, None)
    natural = 1 / jnp.maximum(jnp.abs(rates).max(), jnp.finfo(start.dtype).tiny ** 0.25)
    fresh = jnp.isnan(state[1])
    state = jnp.where(fresh, system.w0, state[0]), jnp.where(fresh, 1e-8 * natural, state[1])

    def attempt(state: tuple[Array, Array], _: None) -> tuple:
        w, dt = state
        memory = solver.init(term, zero, dt, w, None)
        new, error = solver.step(term, zero, dt, w, None, memory, True)[:2]
        ratio = system.error_ratio(w, new, jnp.asarray(error), options)
        following = jnp.minimum(next_step(ratio, dt, 5, options), 1e15 * natural)
        saved = w, term.vf(zero, w, None), jnp.where(ratio <= 1, dt, 0)
        return (jnp.where(ratio <= 1, new, w), following), saved

    saved: tuple[Array, Array, Array]
    (_, dt), saved = jax.lax.scan(attempt, state, length=_STEPS)
    # The last state has no successor here, so the next stretch begins with it again.
    return (saved[0][-1], dt), system.scale, *saved
