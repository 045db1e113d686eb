"""The search for an autonomous model's cycle: where the trajectory nearly returns, shoot."""

import jax
import numpy as np

from lvjax.analysis.cycles.floquet import stability_of
from lvjax.analysis.cycles.orbit import PeriodicOrbit, is_a_point, resolution, solve_orbit
from lvjax.analysis.cycles.shooting import SEGMENTS, Shooting
from lvjax.analysis.cycles.transient import LogPath, NoCycle, Transient
from lvjax.analysis.settling import WINDOW_SAMPLES, even_times, until_settled
from lvjax.analysis.units import natural_units

# A species this many e-folds below its own greatest abundance, for a whole window, is dying out.
_GONE = 25.0
_MAX_STEPS = 1_000_000

_velocities = jax.jit(Shooting.velocities)


def orbit_near(problem: Shooting, logs: np.ndarray, period: float) -> PeriodicOrbit | None:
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
            return orbit_near(problem, orbit.nodes[0], orbit.period / laps)
    return orbit


def attracting_orbit(
    problem: Shooting, logs: np.ndarray, t_end: float | None
) -> tuple[PeriodicOrbit, float]:
    """The closed orbit that the state `logs` leads to, and the time taken to reach its first node.

    Raises:
        NoCycle: The trajectory settles, fails, or is still wandering at `t_end`.
    """
    search = _RecurrenceSearch(problem, logs, t_end)
    run = search.transient
    if found := until_settled(search.test, 0, search.limit, trajectory=run):
        return found
    raise NoCycle(
        f"the trajectory has not closed on itself by t = {run.time:.4g}; it may be chaotic, "
        "heteroclinic or slow to settle"
    )


class _RecurrenceSearch:
    """Looks for a near return in a window of the trajectory, whose length adapts to the period."""

    def __init__(self, problem: Shooting, logs: np.ndarray, t_end: float | None) -> None:
        self.problem, self.transient = problem, Transient(problem, logs, _MAX_STEPS)
        self.window = 50 / natural_units(problem.model).rate
        self.limit = 2000 * self.window if t_end is None else t_end
        # Whether the last window held some laps, yet few enough to resolve.
        self.window_fits = False
        if not (all(problem.model.factored) or problem.present.all()):
            run, moment = self.transient, 1e-3 * self.window
            run.admit_inflows(run.path(even_times(moment))[-1])
            run.time = moment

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
        orbit = orbit_near(self.problem._replace(present=living), logs, period)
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
        dying = (path.max(axis=0) < run.peak - _GONE) & (rates[late].mean(axis=0) < 0)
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
    return Transient(problem, logs, _MAX_STEPS).path(even_times(duration))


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
