"""Folds, branch points and Hopf points along a branch of equilibria."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from lvjax.analysis.equilibria.spectrum import Roots
from lvjax.analysis.linalg import epsilon
from lvjax.bifurcation.arclength import Sample, Stop
from lvjax.bifurcation.equilibrium_curve import EquilibriumCurve
from lvjax.bifurcation.path import Path

# How far along a crossing branch its first point is sought.
_OFFSET = 2e-5
# A fold or a failure this near a branch point is that branch point, seen from a pitchfork's side.
_SAME_PLACE = 1e-3


class Seed(NamedTuple):
    """Where to start a branch: the point near `z`, across `direction`, on a face."""

    present: Bool[np.ndarray, " species"]
    z: Float[np.ndarray, " unknowns"]
    direction: Float[np.ndarray, " unknowns"]


class Event(NamedTuple):
    """A bifurcation on a path, and a start on the other branch if one passes through it."""

    kind: str
    place: float
    sample: Sample
    seed: Seed | None = None


def find_events(path: Path[EquilibriumCurve], roots: Roots, lost: list[Sample]) -> list[Event]:
    """Every bifurcation that the path shows, in order. Those that fail to converge go to `lost`.

    `roots` are those of the present species, at each sample.
    """
    present = path.curve.face.present
    failures: list[Sample] = []
    crossings = [*_interior_crossings(path, failures), *_invasions(path, failures)]

    def apart(sample: Sample) -> bool:
        return all(
            np.linalg.norm(sample.z - e.sample.z) > _SAME_PLACE
            for e in crossings
            if e.seed and (e.seed.present == present).all()
        )

    def turning(sample: Sample) -> np.ndarray:
        slope = sample.tangent[..., -1:]
        return np.where(np.abs(slope) > 1e3 * epsilon(), slope, 0)

    folds = [Event("fold", place, path.at(place)) for place, _ in path.zeros(turning, failures)]
    events = [*crossings, *(e for e in folds if apart(e.sample)), *_hopfs(path, roots, failures)]
    lost += filter(apart, failures)
    return sorted([*events, *_exits(path)], key=lambda event: event.place)


def _hopfs(path: Path[EquilibriumCurve], roots: Roots, lost: list[Sample]) -> Iterator[Event]:
    """Where a complex pair crosses the imaginary axis.

    Each real part is its own test function, so a neutral saddle never comes up.
    """
    present = path.curve.face.present
    if present.sum() < 2:
        return

    def real_parts(sample: Sample) -> np.ndarray:
        return sample.info.dynamics.roots(present).real

    # Where roots are real all around, their zeros are the other tests' business.
    turning = roots.imag != 0
    suspicious = (roots.real[:-1] * roots.real[1:] < 0).sum(axis=1) > 1
    near = turning.copy()
    near[:-1] |= turning[1:] | suspicious[:, None]
    near[1:] |= turning[:-1] | suspicious[:, None]
    table = np.where(near, roots.real, np.nan)

    seen: list[tuple[float, float]] = []
    for place, number in path.zeros(real_parts, lost, skip_repeats=True, table=table):
        sample, eps = path.at(place), epsilon()
        value = sample.info.dynamics.roots(present)[number]
        scale = sample.info.dynamics.fastest_rate(present)
        # Rounding splits a double zero, as at a fold with zero trace, into a tiny imaginary pair.
        frequency = abs(value.imag)
        is_pair = frequency > eps**0.3 * scale and abs(value.real) < eps**0.4 * frequency
        if is_pair and not any(
            abs(place - p) < 1e-7 and abs(frequency / f - 1) < 1e-6 for p, f in seen
        ):
            seen.append((place, frequency))
            yield Event("hopf", place, sample)


def _invasions(path: Path[EquilibriumCurve], lost: list[Sample]) -> Iterator[Event]:
    """Where absent species gain or lose the power to invade, alone or as a group."""
    face = path.curve.face
    singles = np.flatnonzero(~face.present & face.closed)
    group = ~face.present & ~face.closed
    if face.present.all():
        return

    def rates(sample: Sample) -> np.ndarray:
        linear = sample.info.dynamics
        own = linear.invasion_rates(singles, face.present)
        return np.concatenate([own, linear.roots(group).real[..., :1]], axis=-1)

    for place, number in path.zeros(rates, lost):
        sample, direction = path.at(place), np.zeros(len(face.present) + 1)
        if number < len(singles):
            direction[singles[number]] = 1
        else:
            direction[:-1][group] = np.abs(sample.info.dynamics.leading_mode(group))
        present = face.present | (direction[:-1] > 1e-9)
        yield Event(
            "branch", place, sample, Seed(present, sample.z + _OFFSET * direction, direction)
        )


def _interior_crossings(path: Path[EquilibriumCurve], lost: list[Sample]) -> Iterator[Event]:
    """Where another branch of the same face crosses, as at a pitchfork."""
    for near, _ in path.zeros(lambda sample: sample.orientation[..., None], lost, exact=False):
        if 1 <= near <= len(path) - 2:
            if (event := _crossing_near(path, near)) is None:
                lost.append(path.at(round(near)))
            else:
                yield event


def _crossing_near(path: Path[EquilibriumCurve], place: float) -> Event | None:
    """Newton's method fails at the crossing itself, so it is interpolated from both sides."""
    centre, nearest = path.interpolate(place), path.at(round(place))
    offsets, heading = 3e-4 * np.array([-2, -1, 1, 2]), nearest.tangent
    samples = [path.correct(centre + offset * heading, heading) for offset in offsets]
    if None in samples:
        return None
    around = jax.tree.map(lambda *leaves: np.array(leaves), *samples)
    equations = around.info.equations / np.abs(around.info.equations).max((0, 2), keepdims=True)

    def cubic(values: np.ndarray, offset: float) -> np.ndarray:
        coefficients = np.polyfit(offsets, values.reshape(4, -1), 3)
        return np.polyval(coefficients, offset).reshape(values.shape[1:])

    def bordered(offset: float) -> np.ndarray:
        return np.vstack([cubic(equations, offset), heading])

    try:
        offset = scipy.optimize.brentq(
            lambda offset: np.linalg.det(bordered(offset)), *offsets[[0, -1]], xtol=1e-15
        )
    except ValueError:
        return None
    z, across = cubic(around.z, offset), np.linalg.svd(bordered(offset))[2][-1]
    dynamics = jax.tree.map(lambda values: cubic(values, offset), around.info.dynamics)
    sample = nearest._replace(z=z, info=nearest.info._replace(dynamics=dynamics))
    seed = Seed(path.curve.face.present, z + 50 * _OFFSET * across, across)
    return Event("branch", place, sample, seed)


def _exits(path: Path[EquilibriumCurve]) -> Iterator[Event]:
    """Where the branch ends on the face below, whose own branch then passes through."""
    face = path.curve.face
    for place, stop in zip((0, len(path) - 1), path.stops, strict=True):
        z = path.samples.z[place]
        gone = face.present & face.closed & (z[:-1] < 1e-11)
        if stop == Stop.BOUND and gone.any() and 1e-11 < z[-1] < 1 - 1e-11:
            z, along = np.append(np.where(gone, 0, z[:-1]), z[-1]), np.eye(len(z))[-1]
            start = z + 50 * _OFFSET * along * np.sign(0.5 - z[-1])
            seed = Seed(face.present & ~gone, start, along)
            yield Event("branch", place, path.at(place)._replace(z=z), seed)
