"""A periodic orbit, closed from a guess, and its Floquet multipliers.

The trivial multiplier 1 of an autonomous orbit is never among them. `xp` is `numpy` or `jax.numpy`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from lvjax.analysis.cycles.shooting import Nodes, Segments, Shooting
from lvjax.analysis.newton import Root
from lvjax.integrate.options import Options
from lvjax.models.arrays import AnyArray

NEUTRAL = 1e-6
"""A multiplier whose modulus is this close to 1 decides nothing."""

Species = Bool[np.ndarray, " species"]
Multipliers = Complex[np.ndarray, "... multipliers"]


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
        """The absent species that no other feeds, each of which has a growth rate of its own.

        Only a forced model's cycle reports those rates, so an autonomous one has no invaders.
        """
        if self.problem.free_period:
            return np.zeros_like(self.present)
        others = ~np.eye(len(self.present), dtype=bool)
        fed = ((self.segments.transfers != 0) & others).any(axis=(0, 2))
        return ~self.present & (np.array(self.problem.model.factored) | ~fed)

    def multipliers(self, among: Species | None = None) -> Multipliers:
        """The invaders' multipliers, then the others; by default for all species."""
        among = np.ones_like(self.present) if among is None else among
        segments, invaders = self.segments, self.invaders
        with np.errstate(all="ignore"):
            matrix = return_map(restricted(segments, among & ~invaders))
            finite = np.isfinite(matrix).all()
            others = multipliers_of(matrix) if finite else np.full(len(matrix), np.inf + 0j)
            values = np.concatenate([np.exp(log_growth(segments, among & invaders)), others])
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


def return_map(segments: Segments, xp: Any = np) -> Float[AnyArray, "multipliers multipliers"]:
    """The linear map of one period, whose eigenvalues are the multipliers.

    With a free period, the direction along the orbit is removed in every segment. The shear along
    it, which is large near a saddle, then never swamps a small multiplier.
    """
    steps = segments.transfers
    if segments.tangents is not None:
        identity = xp.eye(steps.shape[1], dtype=steps.dtype)
        unit = segments.tangents / xp.linalg.norm(segments.tangents, axis=1, keepdims=True)
        # A Householder reflection turns the first axis along the orbit, and the others across it.
        mirror = unit + xp.where(unit[:, :1] < 0, -identity[0], identity[0])
        outer = mirror[:, :, None] * mirror[:, None, :]
        across = (identity - 2 * outer / xp.sum(mirror**2, axis=1)[:, None, None])[:, :, 1:]
        steps = xp.swapaxes(xp.roll(across, -1, axis=0), 1, 2) @ steps @ across
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return steps[0]


def multipliers_of(matrix: AnyArray) -> Multipliers:
    """The eigenvalues of return maps, by descending modulus."""
    values = np.linalg.eigvals(matrix).astype(complex)
    return np.take_along_axis(values, by_modulus(values), axis=-1)


def by_modulus(multipliers: Multipliers) -> np.ndarray:
    """The order of descending modulus."""
    return np.argsort(-np.abs(multipliers), axis=-1, kind="stable")


def stability_of(multipliers: np.ndarray) -> str:
    """One of "stable", "unstable" and "neutral"."""
    largest = np.abs(multipliers).max(initial=0)
    return "unstable" if largest > 1 + NEUTRAL else "stable" if largest < 1 - NEUTRAL else "neutral"


def log_growth(segments: Segments, invaders: Species, xp: Any = np) -> Float[AnyArray, " invaders"]:
    """Each invader's growth in log abundance over a period: the logarithm of its multiplier."""
    alone = np.flatnonzero(invaders)
    with np.errstate(all="ignore"):
        return xp.log(segments.transfers[:, alone, alone]).sum(axis=0)


def restricted(segments: Segments, species: Species) -> Segments:
    """The segments as they are while only `species` are perturbed."""
    kept = np.flatnonzero(species)
    ends, transfers, tangents = segments
    return Segments(
        ends[:, kept],
        transfers[:, kept][:, :, kept],
        None if tangents is None else tangents[:, kept],
    )
