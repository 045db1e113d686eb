"""Closed orbits of a pair, from the return map on a ray.

Every closed orbit in the plane surrounds an equilibrium that is not a saddle, and so crosses any
ray from it. Cycles are the fixed points of the return map, whether they attract or repel.

The return map comes from the program that draws every orbit, so it compiles nothing. Closing the
orbits by `cycles.shooting` would compile two programs more, for digits that a figure cannot show:
a first phase plane would take 18 s of CPU in place of 7 with a limit cycle, and 14 s in place of 2
with a centre.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame, velocities
from lvjax.analysis.plane.tracing import orbit_steps
from lvjax.models import Model

_RADII = 36
_FARTHEST = 100.0
"""Cycles are sought up to this many frames away."""


class ClosedOrbit(NamedTuple):
    """One lap in forward time. `stability` is "stable", "unstable" or "neutral"."""

    xs: Curve
    period: float
    stability: str = "neutral"


class _PoincareSection(NamedTuple):
    """A ray from an equilibrium: the state `centre` with one species multiplied by exp(radius)."""

    model: Model
    centre: np.ndarray
    species: int
    frame: Frame

    def lap(self, radius: float, direction: int = 1, detail: int = 1) -> ClosedOrbit | None:
        """The orbit from the ray until it next crosses it the same way, if it does."""
        along, across = self.species, 1 - self.species
        start = self.centre * np.exp(radius * (np.arange(2) == along))
        sense = direction * np.sign(velocities(self.model, start)[across])
        pieces: list[Curve] = []
        time = 0.0
        for piece in itertools.islice(orbit_steps(self.model, start, direction, self.frame), 60):
            xs = piece.at(piece.places)
            side = sense * (xs[:, across] - self.centre[across])
            side[0] = side[0] if pieces else 0
            crossed = (side[:-1] < 0) & (side[1:] >= 0) & (xs[1:, along] > self.centre[along])
            lost = ((xs < 0) | (xs > 10 * _FARTHEST * self.frame.high)).any(axis=1)
            crossed &= np.cumsum(lost)[1:] == 0
            end = float(len(crossed))
            if crossed.any():
                fine = crossed.argmax() + np.linspace(0, 1, 1025)
                end = np.interp(0, sense * (piece.at(fine) - self.centre)[:, across], fine)
            pieces.append(piece.at(np.append(np.arange(0, end, 1 / detail), end)))
            time += np.interp(end, piece.places, np.append(0, np.cumsum(piece.steps)))
            if crossed.any():
                return ClosedOrbit(np.concatenate(pieces)[::direction], time)
            if lost.any():
                break
        return None

    def drift(self, radius: float) -> float:
        """How far outward a lap carries the orbit; NaN if it returns in neither direction."""
        for direction in 1, -1:
            if (lap := self.lap(radius, direction)) is not None:
                return float(np.log(lap.xs[-1, self.species] / lap.xs[0, self.species]))
        return np.nan

    def closed(self, radius: float, direction: int = 1) -> ClosedOrbit | None:
        """The lap from this radius, if it ends where it began."""
        lap = self.lap(radius, direction, detail=8)
        if lap is None or abs(np.log(lap.xs[-1] / lap.xs[0])[self.species]) > 1e-3 * radius:
            return None
        return lap


def limit_cycles(model: Model, points: Sequence[Equilibrium], frame: Frame) -> list[ClosedOrbit]:
    """The isolated cycles that a search finds. Two that are very close together can be missed."""
    if model.quadratic:
        return []
    found: list[ClosedOrbit] = []
    for eq in points:
        if (eq.x > 0).all() and eq.kind != "saddle" and not eq.dimension:
            for orbit in _cycles_around(_PoincareSection(model, np.asarray(eq.x), 1, frame)):
                if not any(_same(orbit, other) for other in found):
                    found.append(orbit)
    return found


def closed_orbits(
    model: Model, centre: Equilibrium, frame: Frame, count: int = 5
) -> list[ClosedOrbit]:
    """Nested orbits around a centre, out to about three times its abundances."""
    sections = [
        _PoincareSection(model, np.asarray(centre.x), species, frame) for species in range(2)
    ]
    # The species with the wider swing sets the size.
    swing = np.abs(centre.eigenvectors[:, 0]) / centre.x
    radii = np.log1p(2.2 * (np.arange(1, count + 1) / count) ** 1.25)
    laps = [sections[int(swing[1] >= swing[0])].closed(radius) for radius in radii]
    return [lap for lap in laps if lap is not None]


def _cycles_around(ray: _PoincareSection) -> list[ClosedOrbit]:
    """Scan the ray for changes in the sign of the drift, and locate the cycle in each."""
    edge = max(np.log(ray.frame.high[1] / ray.centre[1]), 0.5)
    radii = np.concatenate(
        [
            np.geomspace(1e-3, edge / _RADII, 6, endpoint=False),
            np.linspace(edge / _RADII, edge, _RADII),
            edge + np.log(_FARTHEST) * np.linspace(0.05, 1, 8) ** 1.5,
        ]
    )
    drifts = {radius: ray.drift(radius) for radius in radii}
    # Near a saddle loop, a cycle lies just inside the last orbit that returns at all.
    for inner, outer in itertools.pairwise(radii):
        if np.isfinite(drifts[inner]) and np.isnan(drifts[outer]):
            for _ in range(12):
                middle = (inner + outer) / 2
                drifts[middle] = ray.drift(middle)
                inner, outer = (inner, middle) if np.isnan(drifts[middle]) else (middle, outer)
    # A drift that the solver's error could explain has no sign.
    noise = 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3
    signed = sorted(radius for radius, drift in drifts.items() if abs(drift) > noise)
    found = []
    for inner, outer in itertools.pairwise(signed):
        if drifts[inner] * drifts[outer] < 0:
            stable = drifts[inner] > 0
            # brentq raises where an orbit between the two does not return.
            with contextlib.suppress(ValueError):
                radius = scipy.optimize.brentq(ray.drift, inner, outer, xtol=1e-9, disp=False)
                if (orbit := ray.closed(radius, 1 if stable else -1)) is not None:
                    found.append(orbit._replace(stability="stable" if stable else "unstable"))
    return found


def _same(one: ClosedOrbit, other: ClosedOrbit) -> bool:
    return np.allclose(
        [one.period, *one.xs.max(axis=0)], [other.period, *other.xs.max(axis=0)], 1e-3, 0
    )
