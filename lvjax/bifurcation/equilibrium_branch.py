"""One branch of equilibria, from a start to its finished result."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at
from lvjax.analysis.equilibria.normal_form import first_lyapunov
from lvjax.analysis.units import natural_units
from lvjax.bifurcation.arclength import Sample, Stop
from lvjax.bifurcation.control import Control, value_of
from lvjax.bifurcation.equilibrium_curve import (
    FARTHEST,
    EquilibriumCurve,
    Face,
    closed_species,
    holds_face,
)
from lvjax.bifurcation.equilibrium_events import Event, Seed, eigenvalues, find_events
from lvjax.bifurcation.path import Path, places_at, with_events
from lvjax.bifurcation.point import Point
from lvjax.bifurcation.results import Branch
from lvjax.errors import ComputationError, InputError
from lvjax.integrate.options import check_scalar, check_state
from lvjax.models import Model, locate_parameter, require_autonomous
from lvjax.models.arrays import is_traced

MAX_STRIDE = 0.02


class Traced(NamedTuple):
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
    usual = x if (x > 0).all() else np.where(x > 0, x, natural_units(model).abundance)
    everywhere = Face.of(usual, np.ones(len(x), bool), closed_species(model, control, usual))
    seed = seed_at(model, control, everywhere, x, u)
    traced = trace_branch(model, control, everywhere, seed, checked_step(max_stride))
    if traced is None:
        raise ComputationError(
            "No regular equilibrium was found near x0. Start closer and away from a fold; "
            "lvjax.equilibria gives starts, and lvjax.diagram needs none."
        )
    return traced.branch


def checked_control(model: Model, parameter: str, span: Any, verb: str) -> Control:
    """The control of a continuation, once its model has been found suitable."""
    require_autonomous(model, verb)
    if is_traced(model):
        raise InputError(f"{verb} cannot run under jit, vmap or grad; find_hopf and find_fold can.")
    return Control.over(model, parameter, span)


def own_coordinate(model: Model, control: Control) -> float:
    """Where the model's own value lies in the range."""
    value = float(value_of(model, control.address, np))
    if not -1e-12 <= (u := control.coordinate(value)) <= 1 + 1e-12:
        raise InputError(
            f"The model's own {control.address}, {value:g}, must lie in the range "
            f"({control.value(0.0):g}, {control.value(1.0):g})."
        )
    return float(np.clip(u, 0, 1))


def checked_step(max_stride: float) -> float:
    if not isinstance(max_stride, int | float) or not 1e-4 <= max_stride <= 0.2:
        raise InputError(f"max_stride must lie between 0.0001 and 0.2; got {max_stride!r}.")
    return float(max_stride)


def seed_at(model: Model, control: Control, everywhere: Face, x: np.ndarray, u: float) -> Seed:
    """The start of the branch through the equilibrium `x` at the coordinate `u`."""
    present = x > 0
    # A species with an inflow may be zero at this value of the parameter alone.
    if (~present & ~everywhere.closed).any() and not holds_face(
        model, control, everywhere.unit, present
    ):
        present = present | ~everywhere.closed
    return Seed(present, np.append(everywhere.coordinates(x), u), np.eye(len(x) + 1)[-1])


def trace_branch(
    model: Model,
    control: Control,
    everywhere: Face,
    seed: Seed,
    max_stride: float,
    known: Sequence[Path] = (),
) -> Traced | None:
    """The branch through a seed; None if there is no point there, or it is on a `known` path."""
    face = Face(everywhere.unit, seed.present, everywhere.closed)
    curve, limits = EquilibriumCurve(model, control, face), face.box(1, max_stride)
    path = Path.trace(curve, seed.z, seed.direction, limits)
    if (
        path is None
        or len(path) < 2
        or ((path.samples.z < limits.lower - 1e-9) | (path.samples.z > limits.upper + 1e-9)).any()
    ):
        return None
    middle = path.interpolate(np.array([0.382, 0.618]) * (len(path) - 1)) if known else ()
    if any(all(map(other.passes_through, middle)) for other in known):
        return None
    lost: list[Sample] = []
    dynamics = path.samples.info.dynamics
    within, outside = (eigenvalues(dynamics, part) for part in (face.present, ~face.present))
    events = find_events(path, lost, within)

    def with_spectrum(sample: Sample) -> Sample:
        parts = [eigenvalues(sample.info.dynamics, part) for part in (face.present, ~face.present)]
        return sample._replace(info=np.hstack(parts))

    inner = [(e.place, with_spectrum(e.sample)) for e in events if 0 < e.place < len(path) - 1]
    samples, marked = with_events(path.samples._replace(info=np.hstack([within, outside])), inner)
    marked[0] |= any(e.place == 0 for e in events)
    marked[-1] |= any(e.place == len(path) - 1 for e in events)

    values = -np.sort(-samples.info)
    leading = values[:, 0].real
    critical = marked & (np.abs(leading) < 1e-6 * np.abs(dynamics).max())
    # With no linearisation there, only a positive rate of invasion means anything.
    singular = not np.isfinite(dynamics).all(axis=(1, 2)).any()
    stability = np.select(
        [singular & (leading <= 0), critical | (leading == 0), leading < 0],
        ["undecided", "neutral", "stable"],
        "unstable",
    )
    if singular:
        values = np.where(values.real > 0, values, np.nan)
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
        xs=np.maximum(face.abundance(samples.z[:, :-1]), 0),
        eigenvalues=values,
        _solve=functools.partial(_equilibria_at, path, curve),
    )
    return Traced(branch, path, [event.seed for event in events if event.seed is not None])


def critical_pair(jacobian: np.ndarray) -> tuple[float, np.ndarray]:
    """The frequency and eigenvector of the pair that is nearest to being imaginary."""
    values, vectors = np.linalg.eig(jacobian)
    turning = np.flatnonzero(values.imag > 0)
    best = turning[np.argmin(np.abs(values.real[turning]) / values.imag[turning])]
    return float(values.imag[best]), vectors[:, best]


def point_of(curve: EquilibriumCurve, event: Event) -> Point:
    """The public form of an event."""
    z, face = event.sample.z, curve.face
    model, x = curve.control.apply(curve.model, z[-1]), np.maximum(face.abundance(z[:-1]), 0)
    numbers = {}
    if event.kind == "hopf":
        frequency, relative = critical_pair(event.sample.info.dynamics)
        coefficient, size = map(
            float, first_lyapunov(model, x, np.array(frequency), relative * (x + face.unit))
        )
        degenerate = abs(coefficient) < np.finfo(jnp.result_type(float)).eps ** 0.55 * size
        numbers = {
            "frequency": frequency,
            "period": 2 * np.pi / frequency,
            "lyapunov_coefficient": 0.0 if degenerate else coefficient,
        }
    names = curve.control.names
    return Point(
        event.kind,
        names,
        model,
        float(value_of(model, locate_parameter(model, names[0]), np)),
        x,
        **numbers,
    )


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


def _equilibria_at(path: Path, curve: EquilibriumCurve, value: float) -> list[Equilibrium]:
    u = curve.control.coordinate(float(check_scalar(value, "value", "real")))
    model = curve.control.apply(curve.model, u)
    states = [
        np.maximum(curve.face.abundance(path.at(place).z[:-1]), 0) for place in places_at(path, u)
    ]
    return [equilibrium_at(model, x) for x in states]
