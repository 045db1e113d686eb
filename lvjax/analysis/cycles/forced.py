"""The search for a forced model's periodic solution, by looking at its state once a period."""

import math
from collections.abc import Iterator

import numpy as np

from lvjax.analysis.cycles.floquet import log_growth, stability_of
from lvjax.analysis.cycles.orbit import PeriodicOrbit, resolution, solve_orbit
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting
from lvjax.analysis.cycles.transient import LogPath, NoCycle, Transient
from lvjax.analysis.settling import until_settled
from lvjax.errors import InputError
from lvjax.integrate.options import Options
from lvjax.models import JUMPS, Model, require_single, structure_of

DEFAULT_LAPS = 10_000

# In log abundance: how close the trajectory must have come to the solution that is returned.
_NEAR = 0.01
# A species in plain abundance is dropped this many e-folds below its peak, before it underflows.
_GONE = 60.0
_MAX_STEPS = 10_000_000
# The periods at which a window is saved: as many as there are nodes, so one program serves both.
_SAVED_LAPS = SEGMENTS


def require_only_forcing(model: Model, verb: str) -> None:
    """Raise unless `model` is one set of ordinary equations, whose coefficients may vary."""
    require_single(model, verb)
    if others := [name for name in structure_of(model).complications if name != JUMPS]:
        raise InputError(
            f"{verb} needs ordinary differential equations, but this model has "
            f"{' and '.join(others)}. Use simulate or ensemble."
        )


def nearest_solution(problem: Shooting, logs: np.ndarray, period: float) -> PeriodicOrbit:
    """Newton's method from the state `logs` at t = 0, which can find an unstable solution."""
    run = _transient(problem, logs, period)
    lap = run.path(problem.phases)
    # A very unstable solution is left within one lap, and then standing still is the better guess.
    for guess in lap, np.broadcast_to(run.logs, lap.shape):
        if (orbit := _solve_on_face(problem, run.present, guess, period)) is not None:
            return orbit
    raise NoCycle("Newton's method found no solution of this period from x0")


def attracting_solution(
    problem: Shooting, logs: np.ndarray, period: float, t_end: float | None
) -> PeriodicOrbit:
    """The periodic solution that the trajectory from the state `logs` at t = 0 approaches."""
    run = _transient(problem, logs, period)
    started = run.present

    def test(end: float) -> PeriodicOrbit | None:
        path, laps = _follow(run, end - run.time)
        lap, change = run.path(problem.phases), np.where(run.present, path[-1] - path[-2], 0)
        for face in _faces(run.present, change):
            orbit = _solve_on_face(problem, face, lap, period)
            if orbit is None or not _is_approached(orbit, lap, change, started):
                continue
            if started.any() and not face.any():
                raise NoCycle("every species dies out")
            return orbit
        if laps >= _SAVED_LAPS and (repeat := _subharmonic(path[:, run.present], problem.options)):
            raise NoCycle(
                f"the trajectory repeats only after {repeat} periods, and "
                f"period={repeat * period!r} finds that solution"
            )
        return None

    limit = DEFAULT_LAPS if t_end is None else math.ceil(t_end / period)
    if found := until_settled(test, _SAVED_LAPS, limit, trajectory=run):
        return found
    raise NoCycle(
        f"the trajectory has not become periodic by t = {run.time * period:.4g}; it may be "
        "chaotic, quasiperiodic or slow to settle. t_end=0 looks for a solution that does not "
        "attract"
    )


def _transient(problem: Shooting, logs: np.ndarray, period: float) -> Transient:
    """The trajectory, with time in periods. It starts once any inflows have filled their zeros."""
    run = Transient(problem, logs, _MAX_STEPS, time_unit=period)
    while not (run.present | problem.model.factored).all():
        later = run.path(np.ones(_SAVED_LAPS))[-1]
        if not (later[~run.present] > 0).any():
            break
        run.admit_inflows(later)
    return run


def _follow(run: Transient, laps: float) -> tuple[LogPath, float]:
    """Go on for `laps` periods, or until a species underflows: the last states, and the laps."""
    path = run.path(np.maximum(np.arange(laps - _SAVED_LAPS, laps) + 1.0, 0))
    gone = np.zeros_like(run.present)
    if not np.isfinite(path[:, run.present]).all():
        tried = np.ceil(np.geomspace(1, laps, _SAVED_LAPS))
        path = run.path(tried)
        good = int(np.isfinite(path[:, run.present]).all(axis=1).cumprod().sum())
        last, laps = (path[good - 1], tried[good - 1]) if good else (run.logs, 0)
        path = np.stack([last, last])
        gone = run.present & ~np.array(run.model.factored) & (last < run.peak - _GONE)
        if not gone.any():
            raise NoCycle(
                "the trajectory blows up, leaves the positive orthant or turns stiff after "
                f"t = {(run.time + laps) * run.time_unit:.4g}"
            )
    run.move_along(path, float(laps))
    run.drop(gone)
    return path, laps


def _solve_on_face(
    problem: Shooting, face: np.ndarray, guess: Nodes, period: float
) -> PeriodicOrbit | None:
    orbit = solve_orbit(problem._replace(present=face), guess, period)
    # If an absent species has an inflow, the face is not invariant.
    return None if orbit is None or np.nan_to_num(orbit.segments.ends[:, ~face]).any() else orbit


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
    orbit: PeriodicOrbit, lap: Nodes, change: np.ndarray, started: np.ndarray
) -> bool:
    """Whether the trajectory, now on `lap` and moving by `change` a period, tends to `orbit`."""
    distance = np.abs(orbit.nodes - lap)[:, orbit.present].max(initial=0)
    if not distance < _NEAR:
        return False
    # A species left out must already be so rare that it declines at its invasion rate.
    dropped = orbit.invaders & (change != 0)
    rates = log_growth(orbit.segments, dropped)
    if not (np.abs(change[dropped] - rates) <= -0.02 * rates).all():
        return False
    # Species that were absent from the start stay so, whatever their multipliers.
    stable = stability_of(orbit.multipliers(started | orbit.present)) == "stable"
    return stable or (distance < 1e-4 * _NEAR and not dropped.any())


def _subharmonic(path: LogPath, options: Options) -> int | None:
    """After how many laps the states at whole periods repeat, if not after each."""
    least = resolution(options, forced=True)
    gaps = np.abs(path[-1] - path[-2::-1])
    # Species that are dying out never repeat.
    gaps = gaps[:, ~(np.diff(path, axis=0) < 0).all(axis=0)].max(axis=1, initial=0)
    repeats = np.flatnonzero(gaps < least)
    return int(repeats[0]) + 1 if repeats.size and gaps[0] > 100 * least else None
