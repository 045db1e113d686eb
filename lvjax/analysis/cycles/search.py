"""Following the transient until it is close enough to a cycle for shooting to close the orbit.

An autonomous trajectory is searched for a near return. A forced one is looked at once a period.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from lvjax.analysis.cycles.orbit import (
    PeriodicOrbit,
    is_a_point,
    log_growth,
    resolution,
    solve_orbit,
    stability_of,
)
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting, shooting_options
from lvjax.analysis.settling import WINDOW_SAMPLES, Trajectory, even_times, until_settled
from lvjax.analysis.units import natural_units
from lvjax.integrate.options import Options

LogPath = Float[np.ndarray, "time species"]
"""Log abundances of the species that are present, and plain abundances of the others."""

# A species this many e-folds below its own greatest abundance, for a whole window, is dying out.
_DYING = 25.0

_velocities = jax.jit(Shooting.velocities)

DEFAULT_LAPS = 10_000

# In log abundance: how close the trajectory must have come to the solution that is returned.
_NEAR = 0.01
# A species in plain abundance is dropped this many e-folds below its peak, before it underflows.
_GONE = 60.0
# The periods at which a window is saved: as many as there are nodes, so one program serves both.
_SAVED_LAPS = SEGMENTS


class NoCycle(Exception):
    """The trajectory does something else, which the message describes."""


class Transient(Trajectory):
    """The trajectory of a problem's species from `logs`, which is a row of a `LogPath`.

    Attributes:
        logs: The state now, of which the species `present` are above zero.
        peak: The greatest log abundance of each so far.
    """

    def __init__(self, problem: Shooting, logs: np.ndarray, time_unit: float = 1.0) -> None:
        # A window spans many cycles, and so takes far more steps than a segment.
        max_steps = 1_000_000 if problem.free_period else 10_000_000
        options = shooting_options(float(problem.options.rtol), max_steps)
        super().__init__(problem.model, np.zeros_like(logs), options, time_unit)
        self.logs, self.present, self.peak = logs, np.asarray(problem.present), logs
        self.restart(logs, self.present)

    def path(self, elapsed: Float[np.ndarray, " time"]) -> LogPath:
        """The states at the times `elapsed` from now, without moving on."""
        window = self.sample(elapsed)
        return np.where(self.present, window.logs, window.xs)

    def move_along(self, path: LogPath, duration: float) -> None:
        """Go on from the end of a path, which lies `duration` ahead."""
        self.logs, self.peak = path[-1], np.maximum(self.peak, path.max(axis=0))
        self.time += duration
        self.restart(self.logs, self.present)

    def admit_inflows(self, later: np.ndarray) -> None:
        """Start afresh from the state `later`, counting species that have left zero as present."""
        arrived = ~self.present & (later > 0)
        self.present = self.present | arrived
        self.logs = self.peak = np.where(arrived, np.log(np.where(arrived, later, 1)), later)
        self.restart(self.logs, self.present)

    def drop(self, gone: np.ndarray) -> None:
        """Go on without the species `gone`, and with all other absent ones at zero."""
        self.present = self.present & ~gone
        self.logs = np.where(self.present, self.logs, 0)
        self.restart(self.logs, self.present)


def autonomous_orbit(
    problem: Shooting, logs: np.ndarray, period: float | None, t_end: float | None
) -> tuple[PeriodicOrbit, float]:
    """The closed orbit that the state `logs` leads to, and the time taken to reach its first node.

    With a guess at the `period`, it is the orbit near `logs` itself.
    """
    if (np.array(problem.model.factored) & ~problem.present).sum() > len(logs) - 2:
        raise NoCycle("a single species cannot oscillate")
    if period is not None:
        if (orbit := _orbit_near(problem, logs, period)) is None:
            raise NoCycle("Newton's method found no closed orbit near x0 and this period")
        return orbit, 0.0
    search = _RecurrenceSearch(problem, logs, t_end)
    run = search.transient
    if found := until_settled(search.test, 0, search.limit, trajectory=run):
        return found
    raise NoCycle(
        f"the trajectory has not closed on itself by t = {run.time:.4g}; it may be chaotic, "
        "heteroclinic or slow to settle"
    )


def _orbit_near(problem: Shooting, logs: np.ndarray, period: float) -> PeriodicOrbit | None:
    """The closed orbit that passes near the state `logs` with about this period, if any."""
    least = resolution(problem.options)
    # First let the lap end abreast of its start, so that an orbit of a family closes by itself.
    for _ in range(6):
        path = _lap(problem, logs, period)
        rates = np.asarray(_velocities(problem, path))
        with np.errstate(all="ignore"):
            late = (path[-1] - path[0]) @ rates[0] / (rates[-1] @ rates[0])
        if not 1e-3 * least * period < abs(late) < 0.2 * period:
            break
        period, tried = period - late, period
    else:
        period = tried
    if not np.isfinite(path).all() or is_a_point(path, problem.options):
        return None
    orbit = solve_orbit(problem, path[: -1 : WINDOW_SAMPLES // SEGMENTS], period)
    if orbit is None or not orbit.isolated:
        return orbit
    # An orbit that is gone round twice or three times is the same orbit.
    size = np.ptp(orbit.nodes, axis=0).max()
    for laps in (2, 3):
        part = _lap(problem, orbit.nodes[0], orbit.period / laps)
        if np.abs(part[-1] - part[0]).max() < 10 * least * size:
            return _orbit_near(problem, orbit.nodes[0], orbit.period / laps)
    return orbit


class _RecurrenceSearch:
    """Looks for a near return in a window of the trajectory, whose length adapts to the period."""

    def __init__(self, problem: Shooting, logs: np.ndarray, t_end: float | None) -> None:
        self.problem, self.transient = problem, Transient(problem, logs)
        self.window = 50 / natural_units(problem.model).rate
        self.limit = 2000 * self.window if t_end is None else t_end
        # Whether the last window held some laps, yet few enough to resolve.
        self.window_fits = False
        if not (all(problem.model.factored) or problem.present.all()):
            run, instant = self.transient, 1e-3 * self.window
            run.admit_inflows(run.path(even_times(instant))[-1])
            run.time = instant

    def test(self, end: float) -> tuple[PeriodicOrbit, float] | None:
        """Skip ahead towards `end` if the window's length is settled, then search one window."""
        run, window = self.transient, self.window
        if self.window_fits:
            self._follow(min(end - run.time, 200 * window))
            if run.time >= self.limit:
                return None
        start, path = run.time, self._follow(window)
        rates = np.asarray(_velocities(self.problem._replace(present=run.present), path))
        living = self._living(path, rates)
        base, crossings, distances = _crossings(path[:, living], rates[:, living])
        self.window_fits = 0 < len(crossings) <= WINDOW_SAMPLES / 32
        if len(crossings) > WINDOW_SAMPLES / 32:
            self.window /= 4
            return None
        if len(crossings) < 8:
            self.window *= 2
        close = np.flatnonzero(distances < np.clip(3 * distances.min(initial=1), 1e-3, 0.05))
        if not close.size:
            return None
        step, logs = window / WINDOW_SAMPLES, np.where(living, path[base], 0)
        period = (base - crossings[close[0]]) * step
        orbit = _orbit_near(self.problem._replace(present=living), logs, period)
        if orbit is None or (orbit.isolated and not self._approaches(orbit, logs)):
            return None
        return orbit, start + base * step

    def _follow(self, duration: float) -> LogPath:
        run = self.transient
        path = run.path(even_times(duration))
        if not np.isfinite(path).all():
            lost = run.time + duration * np.isfinite(path).all(axis=1).mean()
            raise NoCycle(
                "the trajectory blows up, leaves the positive orthant or turns stiff near t = "
                f"{lost:.4g}"
            )
        run.move_along(path, duration)
        return path

    def _living(self, path: LogPath, rates: np.ndarray) -> np.ndarray:
        """The species that are not dying out. Raises if they have come to rest."""
        run, late = self.transient, slice(WINDOW_SAMPLES // 2, None)
        dying = (path.max(axis=0) < run.peak - _DYING) & (rates[late].mean(axis=0) < 0)
        living = run.present & ~dying
        still = np.ptp(path[late][:, living], axis=0).max(initial=0) < 1e-8
        if still and not (rates[-1, run.present & dying] > 0).any():
            raise NoCycle("the trajectory settles at an equilibrium")
        return living

    def _approaches(self, orbit: PeriodicOrbit, logs: np.ndarray) -> bool:
        """Whether the trajectory, now at `logs`, is close to `orbit` and not repelled by it."""
        # Species that were absent from the start stay so, whatever their multipliers.
        multipliers = orbit.multipliers(orbit.present | self.problem.present)
        path = _lap(orbit.problem, orbit.nodes[0], orbit.period)
        distance = np.abs(path - logs).max(axis=1).min() / np.ptp(path, axis=0).max()
        return stability_of(multipliers) != "unstable" and distance < 0.03


def _lap(problem: Shooting, logs: np.ndarray, duration: float) -> LogPath:
    return Transient(problem, logs).path(even_times(duration))


def _crossings(path: LogPath, rates: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Earlier passes, latest first, through the plane across the flow at a late sample.

    Returns that sample, the passes as fractional samples, and their relative distances from it.
    """
    # Where the flow is straightest, a line between two samples is closest to the orbit.
    last = np.arange(3 * WINDOW_SAMPLES // 4, WINDOW_SAMPLES)
    speeds = np.linalg.norm(rates[last], axis=1)
    bends = np.linalg.norm(rates[last + 1] - rates[last - 1], axis=1)
    base = int(last[np.argmin(bends / np.maximum(speeds, 1e-300) ** 2)])
    heights = (path[:base] - path[base]) @ rates[base]
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1]
    fractions = heights[before] / (heights[before] - heights[before + 1])
    points = path[before] + fractions[:, None] * (path[before + 1] - path[before])
    size = max(np.linalg.norm(np.ptp(path[WINDOW_SAMPLES // 2 :], axis=0)), 1e-300)
    return base, before + fractions, np.linalg.norm(points - path[base], axis=1) / size


def forced_orbit(
    problem: Shooting, logs: np.ndarray, period: float, t_end: float | None
) -> PeriodicOrbit:
    """The periodic solution that the trajectory from the state `logs` at t = 0 approaches.

    With `t_end` 0, Newton's method starts from `logs` itself, and can find an unstable solution.
    """
    run = Transient(problem, logs, time_unit=period)
    # The search starts once any inflows have filled their zeros.
    while not (run.present | problem.model.factored).all():
        later = run.path(np.ones(_SAVED_LAPS))[-1]
        if not (later[~run.present] > 0).any():
            break
        run.admit_inflows(later)
    started = run.present
    if t_end == 0:
        lap = run.path(problem.phases)
        # A very unstable solution is left within one lap; standing still is then the better guess.
        for guess in lap, np.broadcast_to(run.logs, lap.shape):
            if (orbit := _solve_on_face(problem, started, guess, period)) is not None:
                return orbit
        raise NoCycle("Newton's method found no solution of this period from x0")

    def test(end: float) -> PeriodicOrbit | None:
        path, laps = _follow_laps(run, end - run.time)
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


def _follow_laps(run: Transient, laps: float) -> tuple[LogPath, float]:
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
