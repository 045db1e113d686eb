"""Following a trajectory until it nearly returns to where it has been."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.cycles.shooting import SAMPLES, SEGMENTS, flow
from lvjax.analysis.equilibria.faces import log_field
from lvjax.analysis.units import natural_units
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

_POINTS = SEGMENTS * SAMPLES
# A species this many e-folds below its own greatest abundance, for a whole window, is dying out.
_GONE = 25.0
# A transient spans many cycles, and so needs far more steps than one segment of one.
_MAX_STEPS = 1_000_000


class NoCycle(Exception):
    """The trajectory does something else, which the message describes."""


class Return(NamedTuple):
    """The log state at `elapsed` after the start, and the time that it takes to come back."""

    logs: Float[np.ndarray, " species"]
    present: Bool[np.ndarray, " species"]
    elapsed: float
    period: float


@eqx.filter_jit
def track(
    model: Model, logs: AnyArray, present: AnyArray, duration: AnyArray, options: Options
) -> tuple[Array, Array]:
    """Log abundances at even times up to `duration`, and their rates of change."""
    times = duration * jnp.arange(_POINTS + 1) / _POINTS
    patient = dataclasses.replace(options, max_steps=_MAX_STEPS)
    path = flow(model, logs[None], present, times, patient)[:, 0]
    return path, eqx.filter_vmap(lambda w: log_field(model, w, present))(path)


def near_returns(
    model: Model, x0: np.ndarray, t_end: float | None, options: Options
) -> Iterator[Return]:
    """Candidates for a cycle, after longer and longer transients.

    Raises:
        NoCycle: The trajectory settles, fails, or is still wandering at `t_end`.
    """
    present, logs, elapsed = x0 > 0, np.log(np.where(x0 > 0, x0, 1)), 0.0
    window, highest = 50 / natural_units(model).rate, logs
    if not all(model.factored):
        present, logs, elapsed = _with_inflows(model, logs, present, window, options)
    limit = 2000 * window if t_end is None else t_end

    def advance(duration: float) -> tuple[np.ndarray, np.ndarray]:
        nonlocal logs, elapsed, highest
        path, rates = map(np.asarray, track(model, logs, present, np.array(duration), options))
        if not np.isfinite(path).all():
            lost = elapsed + duration * np.isfinite(path).all(axis=1).mean()
            raise NoCycle(
                "the trajectory blows up, leaves the positive orthant or turns stiff near t = "
                f"{lost:.4g}"
            )
        logs, elapsed, highest = path[-1], elapsed + duration, np.maximum(highest, path.max(axis=0))
        return path, rates

    while elapsed < limit:
        start = elapsed
        path, rates = advance(window)
        late = slice(_POINTS // 2, None)
        living = present & ~((path.max(axis=0) < highest - _GONE) & (rates[late].mean(axis=0) < 0))
        if (
            np.ptp(path[late][:, living], axis=0).max(initial=0) < 1e-8
            and not (rates[-1, present & ~living] > 0).any()
        ):
            raise NoCycle("the trajectory settles at an equilibrium")
        base, crossings, distances = _crossings(path[:, living], rates[:, living])
        if len(crossings) > _POINTS / 32:
            window /= 4
            continue
        close = np.flatnonzero(distances < np.clip(3 * distances.min(initial=1), 1e-3, 0.05))
        if close.size:
            period = (base - crossings[close[0]]) * window / _POINTS
            yield Return(
                np.where(living, path[base], 0), living, start + base * window / _POINTS, period
            )
        if len(crossings) < 8:
            window *= 2
        if len(crossings) and elapsed < limit:
            advance(min(elapsed, limit - elapsed, 200 * window))
    raise NoCycle(
        f"the trajectory has not closed on itself by t = {elapsed:.4g}; it may be chaotic, "
        "heteroclinic or slow to settle"
    )


def _with_inflows(
    model: Model, logs: np.ndarray, present: np.ndarray, window: float, options: Options
) -> tuple[np.ndarray, np.ndarray, float]:
    """The state a moment later, when species with an inflow have left zero."""
    if present.all():
        return present, logs, 0.0
    moment = 1e-3 * window
    later = np.asarray(track(model, logs, present, np.array(moment), options)[0][-1])
    arrived = ~present & (later > 0)
    return present | arrived, np.where(arrived, np.log(np.where(arrived, later, 1)), later), moment


def _crossings(path: np.ndarray, rates: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Earlier passes, latest first, through the plane across the flow at a late sample.

    Returns that sample, the passes as fractional samples, and their relative distances from it.
    """
    # Where the flow is straightest, a line between two samples is closest to the orbit.
    last = np.arange(3 * _POINTS // 4, _POINTS)
    speeds = np.linalg.norm(rates[last], axis=1)
    bends = np.linalg.norm(rates[last + 1] - rates[last - 1], axis=1)
    base = int(last[np.argmin(bends / np.maximum(speeds, 1e-300) ** 2)])
    heights = (path[:base] - path[base]) @ rates[base]
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1]
    fractions = heights[before] / (heights[before] - heights[before + 1])
    points = path[before] + fractions[:, None] * (path[before + 1] - path[before])
    size = max(np.linalg.norm(np.ptp(path[_POINTS // 2 :], axis=0)), 1e-300)
    return base, before + fractions, np.linalg.norm(points - path[base], axis=1) / size
