"""Solving the shooting equations from a guess, for an isolated orbit or one of a family."""

from typing import NamedTuple

import jax
import numpy as np

from lvjax.analysis.cycles.floquet import (
    Multipliers,
    Species,
    invaders_of,
    multipliers_among,
    restricted,
)
from lvjax.analysis.cycles.shooting import Nodes, Segments, Shooting
from lvjax.analysis.newton import Root
from lvjax.integrate.options import Options


class PeriodicOrbit(NamedTuple):
    """A solution of a shooting problem.

    Attributes:
        isolated: False in a family of periodic orbits, where a multiplier is 1.
    """

    problem: Shooting
    nodes: Nodes
    period: float
    segments: Segments
    isolated: bool = True

    @property
    def present(self) -> Species:
        return np.asarray(self.problem.present)

    @property
    def invaders(self) -> Species:
        return invaders_of(self.problem, self.segments)

    def multipliers(self, among: Species | None = None) -> Multipliers:
        """The invaders' multipliers, then the others; by default for all species."""
        among = np.ones_like(self.present) if among is None else among
        values = multipliers_among(self.segments, self.invaders, among)
        if self.isolated or not self.problem.free_period:
            return values
        neutral = np.abs(values - 1) < _tolerances(self.problem, self.nodes).neutral
        return np.where(neutral, 1, values)


class _ShootingTolerances(NamedTuple):
    """When Newton's method is needed, and how it is run.

    Attributes:
        gap: Segments that join this closely, in log abundance, are closed already.
        neutral: A multiplier this close to 1 is taken for 1.
        step: The step at which the method has converged.
        caps: The longest step in log abundance. The next is tried if the solver fails on the way.
    """

    gap: float
    neutral: float
    step: float
    iterations: int
    caps: tuple[float, ...]


def resolution(options: Options, *, forced: bool = False) -> float:
    """The least difference in log abundance that the solver's error cannot explain."""
    return min(1e3 * float(options.rtol), 1e-4 if forced else np.inf)


def solve_orbit(problem: Shooting, guess: Nodes, period: float) -> PeriodicOrbit | None:
    """The periodic orbit that Newton's method reaches from the nodes `guess`, if any.

    Args:
        period: The period if it is given, and otherwise a guess at it.
    """
    present = np.asarray(problem.present)
    guess = np.where(present, guess, 0)
    tolerances = _tolerances(problem, guess)

    def shoot(
        nodes: Nodes, period: float, iterations: int, cap: float
    ) -> tuple[Nodes, float, Root]:
        numbers = map(np.array, (float(period), iterations, tolerances.step, cap))
        return jax.tree.map(np.asarray, problem.solve(nodes, *numbers))

    def orbit_through(nodes: Nodes, period: float) -> PeriodicOrbit:
        # A single iteration evaluates the segments, and needs no program of its own.
        return PeriodicOrbit(problem, nodes, float(period), shoot(nodes, period, 1, 1.0)[2].extras)

    orbit = orbit_through(guess, period)
    gap = np.abs(orbit.segments.ends - np.roll(guess, -1, axis=0))[:, present].max(initial=0)
    transfers = restricted(orbit.segments, present).transfers
    if not (np.isfinite(gap) and np.isfinite(transfers).all()):
        return None
    if not present.any():
        return None if problem.free_period else orbit
    # In a family of periodic orbits, Newton's method would slide along it.
    multipliers = orbit.multipliers(None if problem.free_period else present)
    if gap < tolerances.gap and (np.abs(multipliers - 1) < tolerances.neutral).any():
        return orbit._replace(isolated=False)
    for cap in tolerances.caps:
        nodes, found, root = shoot(guess, period, tolerances.iterations, cap)
        if np.isfinite(root.z).all():
            break
    # An equilibrium solves the equations with any period.
    if not root.converged or (problem.free_period and is_a_point(nodes, problem.options)):
        return None
    return orbit_through(np.where(present, nodes, 0), found)


def is_a_point(logs: np.ndarray, options: Options) -> bool:
    """Whether a path is too small to be told from an equilibrium."""
    return bool(np.ptp(logs, axis=0).max() < 100 * resolution(options))


def _tolerances(problem: Shooting, nodes: Nodes) -> _ShootingTolerances:
    least = resolution(problem.options, forced=not problem.free_period)
    if problem.free_period:
        # The guess is a lap that nearly closes, with an error that grows with the orbit's size.
        size = max(float(np.ptp(nodes, axis=0).max()), 1)
        return _ShootingTolerances(least * size, 100 * least, 0.03 * least, 25, (1.0,))
    # The guess may be any start, many e-folds from the solution.
    return _ShootingTolerances(least / 10, least, least, 60, (2.0, 0.5))
