"""Folds, branch points and Hopf points along a branch of equilibria."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Bool, Complex, Float

from lvjax.bifurcation.arclength import Sample, Stop
from lvjax.bifurcation.equilibrium_curve import EquilibriumCurve, Face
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


def eigenvalues(dynamics: np.ndarray, species: np.ndarray) -> Complex[np.ndarray, "... chosen"]:
    """Those of the chosen species' block, by descending real part, with rounding set to zero."""
    if not species.any():
        return np.zeros((*dynamics.shape[:-2], 0), complex)
    block = dynamics if species.all() else dynamics[..., species, :][..., species]
    values = np.linalg.eigvals(np.where(np.isfinite(block), block, 0)).astype(complex)
    noise = 2e3 * _eps() * np.abs(values).max(axis=-1, keepdims=True, initial=0)
    values = np.where(np.abs(values.real) > noise, values.real, 0) + 1j * values.imag
    return -np.sort(-values, axis=-1)


def find_events(path: Path, lost: list[Sample], spectra: np.ndarray | None = None) -> list[Event]:
    """Every bifurcation that the path shows, in order. Those that fail to converge go to `lost`.

    `spectra` are the `eigenvalues` of the present species at each sample, if they are known.
    """
    curve: EquilibriumCurve = path.curve  # type: ignore[assignment]
    failures: list[Sample] = []
    crossings = [*_interior_crossings(path, failures), *_invasions(path, curve.face, failures)]

    def apart(sample: Sample) -> bool:
        return all(
            np.linalg.norm(sample.z - e.sample.z) > _SAME_PLACE
            for e in crossings
            if e.seed and (e.seed.present == curve.face.present).all()
        )

    def turning(sample: Sample) -> np.ndarray:
        slope = sample.tangent[..., -1:]
        return np.where(np.abs(slope) > 1e3 * _eps(), slope, 0)

    folds = [Event("fold", place, path.at(place)) for place, _ in path.zeros(turning, failures)]
    events = [
        *crossings,
        *filter(lambda e: apart(e.sample), folds),
        *_hopfs(path, curve.face, failures, spectra),
    ]
    lost += filter(apart, failures)
    return sorted([*events, *_exits(path, curve.face)], key=lambda event: event.place)


def _hopfs(
    path: Path, face: Face, lost: list[Sample], spectra: np.ndarray | None
) -> Iterator[Event]:
    """Each real part is its own test function, so a neutral saddle never comes up."""
    if face.present.sum() < 2:
        return

    def real_parts(sample: Sample) -> np.ndarray:
        dynamics = sample.info.dynamics
        if dynamics.ndim == 2:
            return eigenvalues(dynamics, face.present).real
        values = eigenvalues(dynamics, face.present) if spectra is None else spectra
        # Where eigenvalues are real all around, their zeros are the other tests' business.
        turning = values.imag != 0
        suspicious = (values.real[:-1] * values.real[1:] < 0).sum(axis=1) > 1
        near = turning.copy()
        near[:-1] |= turning[1:] | suspicious[:, None]
        near[1:] |= turning[:-1] | suspicious[:, None]
        return np.where(near, values.real, np.nan)

    seen: list[tuple[float, float]] = []
    for place, number in path.zeros(real_parts, lost, skip_repeats=True):
        sample = path.at(place)
        values = eigenvalues(sample.info.dynamics, face.present)
        value, scale = (
            values[number],
            np.abs(sample.info.dynamics[face.present][:, face.present]).max(),
        )
        # Rounding splits a double zero, as at a fold with zero trace, into a tiny imaginary pair.
        frequency = abs(value.imag)
        is_pair = frequency > _eps() ** 0.3 * scale and abs(value.real) < _eps() ** 0.4 * frequency
        if is_pair and not any(
            abs(place - p) < 1e-7 and abs(frequency / f - 1) < 1e-6 for p, f in seen
        ):
            seen.append((place, frequency))
            yield Event("hopf", place, sample)


def _invasions(path: Path, face: Face, lost: list[Sample]) -> Iterator[Event]:
    """Where absent species gain or lose the power to invade, alone or as a group."""
    singles = np.flatnonzero(~face.present & face.closed)
    group = ~face.present & ~face.closed
    if face.present.all():
        return

    def rates(sample: Sample) -> np.ndarray:
        dynamics = sample.info.dynamics
        own = dynamics[..., singles, singles]
        noise = (
            1e2
            * _eps()
            * np.abs(np.nan_to_num(dynamics[..., face.present, :][..., face.present])).max(
                axis=(-2, -1), initial=0
            )
        )
        own = np.where(np.abs(own) > noise[..., None], own, 0)
        return np.concatenate([own, eigenvalues(dynamics, group).real[..., :1]], axis=-1)

    for place, number in path.zeros(rates, lost):
        sample, direction = path.at(place), np.zeros(len(face.present) + 1)
        if number < len(singles):
            direction[singles[number]] = 1
        else:
            values, vectors = np.linalg.eig(sample.info.dynamics[group][:, group])
            direction[:-1][group] = np.abs(vectors[:, values.real.argmax()])
        present = face.present | (direction[:-1] > 1e-9)
        yield Event(
            "branch", place, sample, Seed(present, sample.z + _OFFSET * direction, direction)
        )


def _interior_crossings(path: Path, lost: list[Sample]) -> Iterator[Event]:
    """Where another branch of the same face crosses, as at a pitchfork."""
    present = path.curve.face.present  # type: ignore[attr-defined]
    for near, _ in path.zeros(lambda sample: sample.orientation[..., None], lost, exact=False):
        if not 1 <= near <= len(path) - 2:
            continue
        # Newton's method fails at the crossing itself, so it is interpolated from both sides.
        centre = path.interpolate(near)
        heading = path.samples.tangent[round(near)]
        offsets = 3e-4 * np.array([-2, -1, 1, 2])
        around = [path.correct(centre + offset * heading, heading) for offset in offsets]
        if any(sample is None for sample in around):
            lost.append(path.at(round(near)))
            continue
        curve = np.polyfit(offsets, [sample.z for sample in around], 3)  # type: ignore[union-attr]
        matrices = np.array([sample.info.equations for sample in around])  # type: ignore[union-attr]
        matrices /= np.abs(matrices).max(axis=(0, 2), keepdims=True)
        equations = np.polyfit(offsets, matrices.reshape(4, -1), 3)

        def bordered(
            offset: float, equations: np.ndarray = equations, heading: np.ndarray = heading
        ) -> np.ndarray:
            return np.vstack([np.polyval(equations, offset).reshape(len(present), -1), heading])

        try:
            offset = scipy.optimize.brentq(
                lambda o, f=bordered: np.linalg.det(f(o)), *offsets[[0, -1]], xtol=1e-15
            )
        except ValueError:
            lost.append(path.at(round(near)))
            continue
        z, across = np.polyval(curve, offset), np.linalg.svd(bordered(offset))[2][-1]
        dynamics = np.polyfit(offsets, [s.info.dynamics.ravel() for s in around], 3)  # type: ignore[union-attr]
        sample = path.at(round(near))
        info = sample.info._replace(dynamics=np.polyval(dynamics, offset).reshape(len(present), -1))
        sample = sample._replace(z=z, info=info)
        yield Event("branch", near, sample, Seed(present, z + 50 * _OFFSET * across, across))


def _exits(path: Path, face: Face) -> Iterator[Event]:
    """Where the branch ends on the face below, whose own branch then passes through."""
    for place, stop in zip((0, len(path) - 1), path.stops, strict=True):
        sample = path.at(place)
        gone = face.present & face.closed & (sample.z[:-1] < 1e-11)
        if stop == Stop.BOUND and gone.any() and 1e-11 < sample.z[-1] < 1 - 1e-11:
            z = np.append(np.where(gone, 0, sample.z[:-1]), sample.z[-1])
            along = np.eye(len(z))[-1]
            yield Event(
                "branch",
                place,
                sample._replace(z=z),
                Seed(face.present & ~gone, z + 50 * _OFFSET * along * np.sign(0.5 - z[-1]), along),
            )


def _eps() -> float:
    return float(np.finfo(jnp.result_type(float)).eps)
