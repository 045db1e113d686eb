"""Following a forced trajectory until it is seen to approach a periodic solution."""

import dataclasses
import math
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array

from lvjax.analysis.cycles.cycle import stability_of
from lvjax.analysis.cycles.period_map import PHASES, Orbit, close, invaders_of, multipliers_of
from lvjax.analysis.cycles.recurrence import NoCycle
from lvjax.analysis.cycles.shooting import SEGMENTS, flow
from lvjax.analysis.equilibria.faces import Present
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

DEFAULT_LAPS = 10_000

# In log abundance: how close the trajectory must have come to the solution that is returned.
_NEAR = 0.01
# A species in plain abundance is dropped this many e-folds below its peak, before it underflows.
_GONE = 60.0
_MAX_STEPS = 10_000_000


def nearest_orbit(model: Model, x0: np.ndarray, period: float, options: Options) -> Orbit:
    """Newton's method from `x0` itself, which can find an unstable solution."""
    logs, present = _start(model, x0, period, options)
    lap = np.asarray(_track(model, logs, present, period * PHASES, options))
    # A very unstable solution is left within one lap, and then standing still is the better guess.
    for guess in lap, np.broadcast_to(logs, lap.shape):
        if (orbit := close(model, guess, present, period, options)) is not None:
            return orbit
    raise NoCycle("Newton's method found no solution of this period from x0")


def attracting_orbit(
    model: Model, x0: np.ndarray, period: float, t_end: float | None, options: Options
) -> Orbit:
    """The periodic solution that the trajectory from `x0` at t = 0 approaches."""
    logs, present = _start(model, x0, period, options)
    started, plain, highest = present, ~np.array(model.factored), logs
    limit, done = DEFAULT_LAPS if t_end is None else math.ceil(t_end / period), 0
    while done < limit:
        # The saved laps are the last of a stretch that doubles in length.
        length = min(max(done, SEGMENTS), limit - done)
        laps = np.maximum(np.arange(length - SEGMENTS, length) + 1.0, 0)
        path = np.asarray(_track(model, logs, present, period * laps, options))
        if not np.isfinite(path[:, present]).all():
            path, length = _until_failure(model, logs, present, period, length, options)
            gone = present & plain & (path[-1] < highest - _GONE)
            if not gone.any():
                raise NoCycle(
                    "the trajectory blows up, leaves the positive orthant or turns stiff after "
                    f"t = {(done + length) * period:.4g}"
                )
            present = present & ~gone
        logs, done = np.where(present, path[-1], 0), done + length
        highest = np.maximum(highest, path.max(axis=0))
        lap = np.asarray(_track(model, logs, present, period * PHASES, options))
        change = np.where(present, path[-1] - path[-2], 0)
        for face in _faces(present, change):
            orbit = close(model, lap, face, period, options)
            if orbit is None or not _is_approached(model, orbit, lap, change, started):
                continue
            if started.any() and not face.any():
                raise NoCycle("every species dies out")
            return orbit
        if length >= SEGMENTS and (repeat := _subharmonic(path[:, present], options)):
            raise NoCycle(
                f"the trajectory repeats only after {repeat} periods, and "
                f"period={repeat * period!r} finds that solution"
            )
    raise NoCycle(
        f"the trajectory has not become periodic by t = {done * period:.4g}; it may be chaotic, "
        "quasiperiodic or slow to settle. t_end=0 looks for a solution that does not attract"
    )


@eqx.filter_jit
def _track(
    model: Model, logs: AnyArray, present: Present, times: AnyArray, options: Options
) -> Array:
    patient = dataclasses.replace(options, max_steps=_MAX_STEPS)
    return flow(model, logs[None], present, times, patient)[:, 0]


def _start(
    model: Model, x0: np.ndarray, period: float, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The log state and who is present; whole periods later, if zeros are filled by an inflow."""
    present, logs = x0 > 0, np.log(np.where(x0 > 0, x0, 1))
    while not (present | model.factored).all():
        later = np.asarray(_track(model, logs, present, np.full(SEGMENTS, period), options))[-1]
        if not (arrived := ~present & (later > 0)).any():
            break
        present = present | arrived
        logs = np.where(arrived, np.log(np.where(arrived, later, 1)), later)
    return logs, present


def _until_failure(
    model: Model, logs: np.ndarray, present: np.ndarray, period: float, laps: int, options: Options
) -> tuple[np.ndarray, int]:
    """The last state seen before a run failed, twice, and the laps up to it."""
    tried = np.ceil(np.geomspace(1, laps, SEGMENTS))
    path = np.asarray(_track(model, logs, present, period * tried, options))
    good = int(np.isfinite(path[:, present]).all(axis=1).cumprod().sum())
    return np.stack([path[good - 1] if good else logs] * 2), int(tried[good - 1]) if good else 0


def _faces(present: np.ndarray, change: np.ndarray) -> Iterator[np.ndarray]:
    """Who may remain: all, or all but those in steepest decline, if the rest have settled."""
    order = np.argsort(change)
    for count in range(int((change < 0).sum()) + 1):
        face = present.copy()
        face[order[:count]] = False
        drift = np.abs(change[face]).max(initial=0)
        if drift < _NEAR and (not count or drift < -0.1 * change[order[count - 1]]):
            yield face


def _is_approached(
    model: Model, orbit: Orbit, lap: np.ndarray, change: np.ndarray, started: np.ndarray
) -> bool:
    distance = np.abs(orbit.nodes - lap)[:, orbit.present].max(initial=0)
    if not distance < _NEAR:
        return False
    invaders = invaders_of(model, orbit)
    # A species left out must already be so rare that it declines at its invasion rate.
    dropped = np.flatnonzero(invaders & (change != 0))
    with np.errstate(all="ignore"):
        rates = np.log(orbit.transfers[:, dropped, dropped]).sum(axis=0)
    if not (np.abs(change[dropped] - rates) <= -0.02 * rates).all():
        return False
    # Species that were absent from the start stay so, whatever their multipliers.
    kept = started | orbit.present
    multipliers = multipliers_of(orbit.transfers[:, kept][:, :, kept], invaders[kept])
    return stability_of(multipliers) == "stable" or (distance < 1e-4 * _NEAR and not dropped.size)


def _subharmonic(path: np.ndarray, options: Options) -> int | None:
    """After how many laps the states at whole periods repeat, if not after each."""
    resolution = min(1e3 * float(options.rtol), 1e-4)
    gaps = np.abs(path[-1] - path[-2::-1])
    # Species that are dying out never repeat.
    gaps = gaps[:, ~(np.diff(path, axis=0) < 0).all(axis=0)].max(axis=1, initial=0)
    repeats = np.flatnonzero(gaps < resolution)
    return int(repeats[0]) + 1 if repeats.size and gaps[0] > 100 * resolution else None
