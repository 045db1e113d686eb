"""One branch of equilibria, with the folds, branch points and Hopf points along it."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at
from lvjax.analysis.equilibria.normal_form import first_lyapunov
from lvjax.analysis.equilibria.spectrum import Roots, stability_along
from lvjax.analysis.linalg import epsilon
from lvjax.bifurcation.arclength import Sample, Stop
from lvjax.bifurcation.control import (
    MAX_STRIDE,
    Control,
    checked_control,
    checked_step,
    own_coordinate,
    value_of,
)
from lvjax.bifurcation.equilibrium_curve import FARTHEST, EquilibriumCurve, Face, is_invariant
from lvjax.bifurcation.path import Path, places_at, with_events
from lvjax.bifurcation.results import Branch, Point, hopf_numbers
from lvjax.errors import ComputationError
from lvjax.integrate.options import check_scalar, check_state
from lvjax.models import Model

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


class TracedBranch(NamedTuple):
    """A finished branch, with what a diagram needs to go on from it."""

    branch: Branch
    path: Path
    seeds: list[Seed]


def equilibrium_branch(
    model: Model, parameter: str, span: Any, x0: Any, *, max_stride: float = MAX_STRIDE
) -> Branch:
    """Follow one equilibrium both ways, from near `x0` at the model's own value of `parameter`.

    Args:
        span: The two ends of the parameter's range.
        max_stride: The longest step, as a share of the range or of eight e-folds of abundance.
    """
    control = checked_control(model, parameter, span, "equilibrium_branch")
    x = np.asarray(check_state(model, x0, "x0"), float)
    u = own_coordinate(model, control)
    face = Face.of(model, control, x)
    seed = seed_at(model, control, face, x, u)
    traced = trace_branch(model, control, face, seed, checked_step(max_stride))
    if traced is None:
        raise ComputationError(
            "No regular equilibrium was found near x0. Start closer and away from a fold; "
            "lvjax.equilibria gives starts, and lvjax.diagram needs none."
        )
    return traced.branch


def seed_at(model: Model, control: Control, face: Face, x: np.ndarray, u: float) -> Seed:
    """The start of the branch through the equilibrium `x` at the coordinate `u`."""
    present = x > 0
    # A species with an inflow may be zero at this value of the parameter alone.
    if (~present & ~face.closed).any() and not is_invariant(model, control, face.unit, present):
        present = present | ~face.closed
    return Seed(present, np.append(face.coordinates(x), u), np.eye(len(x) + 1)[-1])


def trace_branch(
    model: Model,
    control: Control,
    face: Face,
    seed: Seed,
    max_stride: float,
    known: Sequence[Path] = (),
) -> TracedBranch | None:
    """The branch through a seed; None if there is no point there, or it is on a `known` path.

    The coordinates are those of `face`, and the species that are present are those of the seed.
    """
    face = Face(face.unit, seed.present, face.closed)
    curve, limits = EquilibriumCurve(model, control, face), face.box(1, max_stride)
    path = Path.trace(curve, seed.z, seed.direction, limits)
    if path is None:
        return None
    if ((path.samples.z < limits.lower - 1e-9) | (path.samples.z > limits.upper + 1e-9)).any():
        return None
    middle = path.interpolate(np.array([0.382, 0.618]) * (len(path) - 1)) if known else ()
    if any(all(map(other.passes_through, middle)) for other in known):
        return None
    lost: list[Sample] = []
    linear, blocks = path.samples.info.dynamics, (face.present, ~face.present)
    within, outside = map(linear.roots, blocks)
    events = find_events(path, within, lost)

    def with_roots(sample: Sample) -> Sample:
        return sample._replace(info=np.hstack([sample.info.dynamics.roots(b) for b in blocks]))

    inner = [(e.place, with_roots(e.sample)) for e in events if 0 < e.place < len(path) - 1]
    samples, marked = with_events(path.samples._replace(info=np.hstack([within, outside])), inner)
    marked[0] |= any(e.place == 0 for e in events)
    marked[-1] |= any(e.place == len(path) - 1 for e in events)
    stability, values = stability_along(linear, samples.info, marked)

    name, species = str(control.address), model.species
    notes = [
        f"A bifurcation near {name} = {control.value(s.z[-1]):.6g} could not be located."
        for s in lost
    ]
    present = tuple(np.array(species)[face.present].tolist())
    if ((values.real == 0) & (values.imag != 0)).any(axis=1).mean() > 0.9 and len(path) > 3:
        notes.append(
            f"The equilibria of {', '.join(present)} are a family of centres: their eigenvalues "
            "stay imaginary, so none is a Hopf point."
        )
    branch = Branch(
        parameter=name,
        species=species,
        present=present,
        values=control.value(samples.z[:, -1]),
        stability=stability,
        points=tuple(point_of(curve, event) for event in events),
        ends=(end_of(path, 0, face), end_of(path, -1, face)),
        notes=tuple(notes),
        xs=face.state(samples.z),
        eigenvalues=values,
        _solve=functools.partial(_equilibria_at, path),
    )
    return TracedBranch(branch, path, [event.seed for event in events if event.seed is not None])


def point_of(curve: EquilibriumCurve, event: Event) -> Point:
    """An event as the `Point` that users see."""
    z, face = event.sample.z, curve.face
    model, x = curve.control.apply(curve.model, z[-1]), face.state(z)
    numbers = {}
    if event.kind == "hopf":
        frequency, relative = event.sample.info.dynamics.critical_pair()
        vector = relative * (x + face.unit)
        coefficient, size = map(float, first_lyapunov(model, x, np.array(frequency), vector))
        degenerate = abs(coefficient) < epsilon() ** 0.55 * size
        numbers = hopf_numbers(frequency, 0.0 if degenerate else coefficient)
    addresses = curve.control.addresses
    value = float(value_of(model, addresses[0], np))
    return Point(event.kind, tuple(map(str, addresses)), model, value, x, **numbers)


def end_of(path: Path, side: int, face: Face) -> str:
    """Why a path in the face's coordinates, and last the control's, ends where it does."""
    z, stop = np.delete(path.samples.z[side], np.s_[len(face.unit) : -1]), path.stops[side]
    if stop == Stop.BOUND and z[-1] in (0, 1):
        return "range"
    # Rounding defeats Newton's method long before an abundance is infinite.
    if z[:-1].max() >= (FARTHEST if stop == Stop.BOUND else 0.4 * FARTHEST) and stop != Stop.CLOSED:
        return "unbounded"
    if stop in (Stop.BOUND, Stop.STUCK) and (z[:-1][face.present] < 1e-5).any():
        return "boundary"
    return {Stop.CLOSED: "closed", Stop.RUNNING: "too many points"}.get(stop, "no convergence")


def _equilibria_at(path: Path[EquilibriumCurve], value: float) -> list[Equilibrium]:
    curve = path.curve
    u = curve.control.coordinate(float(check_scalar(value, "value", "real")))
    model = curve.control.apply(curve.model, u)
    return [equilibrium_at(model, curve.face.state(path.at(p).z)) for p in places_at(path, u)]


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
        repeats = (abs(place - p) < 1e-7 and abs(frequency / f - 1) < 1e-6 for p, f in seen)
        if is_pair and not any(repeats):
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
        seed = Seed(present, sample.z + _OFFSET * direction, direction)
        yield Event("branch", place, sample, seed)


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
