"""One branch of equilibria, from a start to its finished result."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at
from lvjax.analysis.equilibria.normal_form import first_lyapunov
from lvjax.analysis.equilibria.spectrum import Linearisation, stability_along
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
from lvjax.bifurcation.equilibrium_events import Event, Seed, find_events
from lvjax.bifurcation.path import Path, places_at, with_events
from lvjax.bifurcation.point import Point, hopf_numbers
from lvjax.bifurcation.results import Branch
from lvjax.errors import ComputationError
from lvjax.integrate.options import check_scalar, check_state
from lvjax.models import Model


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
    if path is None or len(path) < 2:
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


def critical_pair(jacobian: np.ndarray) -> tuple[float, np.ndarray]:
    """The frequency and eigenvector of the pair that is nearest to being imaginary."""
    return Linearisation(jacobian).critical_pair()


def point_of(curve: EquilibriumCurve, event: Event) -> Point:
    """An event as the `Point` that users see."""
    z, face = event.sample.z, curve.face
    model, x = curve.control.apply(curve.model, z[-1]), face.state(z)
    numbers = {}
    if event.kind == "hopf":
        frequency, relative = event.sample.info.dynamics.critical_pair()
        coefficient, size = map(
            float, first_lyapunov(model, x, np.array(frequency), relative * (x + face.unit))
        )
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
