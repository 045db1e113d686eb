"""Curves of folds and Hopf points in two parameters."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.equilibria.normal_form import multilinear
from lvjax.analysis.jacobian import field
from lvjax.analysis.newton import by_autodiff
from lvjax.bifurcation.arclength import Curve, Sample, Stop, Vector
from lvjax.bifurcation.control import (
    MAX_STRIDE,
    Control,
    FreeParameter,
    checked_control,
    checked_step,
    own_coordinate,
    same_values,
    scalar_address,
    with_value,
)
from lvjax.bifurcation.defining import DefiningSystem
from lvjax.bifurcation.equilibrium_branch import end_of
from lvjax.bifurcation.equilibrium_curve import Face
from lvjax.bifurcation.path import Path, with_events
from lvjax.bifurcation.results import Point, format_points, hopf_numbers, is_found
from lvjax.deferred import pd
from lvjax.errors import ComputationError, InputError
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# How far the free parameter's coordinate may move: a factor of 3,000 in its value.
_REACH = 1.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BifurcationCurve:
    """Folds or Hopf points in two parameters, in order along their curve.

    Attributes:
        parameters: The point's own parameter, then the one that was freed; `values` has both.
        points: Its "cusp", "bogdanov_takens" and "generalized_hopf" points.
        ends: Why it ends at each side: as for a branch, or in a "bogdanov_takens" point.
    """

    kind: str
    parameters: tuple[str, str]
    species: tuple[str, ...]
    values: Float[np.ndarray, "samples 2"]
    xs: Float[np.ndarray, "samples species"]
    frequencies: Float[np.ndarray, " samples"]
    lyapunov_coefficients: Float[np.ndarray, " samples"]
    points: tuple[Point, ...]
    ends: tuple[str, str]
    notes: tuple[str, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """One row a sample."""
        numbers = [self.values, self.xs, self.frequencies, self.lyapunov_coefficients]
        columns = [*self.parameters, *self.species, "frequency", "lyapunov_coefficient"]
        return pd.DataFrame(np.column_stack(numbers), columns=columns)

    def __repr__(self) -> str:
        first, last = (
            f"({self.values[i, 0]:.6g}, {self.values[i, 1]:.6g}), {self.ends[i]}" for i in (0, -1)
        )
        plane = ", ".join(self.parameters)
        heading = f"{self.kind.capitalize()} curve in ({plane}) from {first}, to {last}"
        return "\n".join([heading, format_points(self.points), *self.notes])


class _FoldInfo(NamedTuple):
    """At a fold: the Jacobian, and the second derivative of the rates along its null vector."""

    matrix: AnyArray
    curvature: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _TwoParameterCurve(Curve):
    """A `Curve` in the defining system's unknowns, then the free parameter, then the control."""

    model: Model
    free: FreeParameter
    control: Control
    system: DefiningSystem

    def model_at(self, z: Any) -> Model:
        return self.control.apply(self.free.apply(self.model, z[-2]), z[-1])

    def linearise(self, z: Vector, anchor: Vector) -> tuple[Array, Array, None]:
        gauge = self.system.gauge(self.model_at(anchor), anchor[:-2])
        return by_autodiff(lambda z: self.system.residual(self.model_at(z), z[:-2], gauge))(z)

    def describe(self, z: Vector, extras: None) -> Any:
        model, face = self.model_at(z), self.system.face
        if self.system.oscillates:
            return self.system.oscillation(model, z[:-2])
        coordinates, v, _ = self.system.split(z)
        x = face.abundance(coordinates)
        sizes = jnp.abs(x) + face.unit
        curvature = multilinear(lambda x: field(model, 0.0, x), x, v * sizes, v * sizes).real
        matrix = self.system.matrix(model, coordinates)
        return _FoldInfo(matrix, curvature / (sizes * self.system.rate))


def follow(
    model: Model, point: Point, parameter: str, span: Any, *, max_stride: float = MAX_STRIDE
) -> BifurcationCurve:
    """Follow a fold or Hopf point as a second parameter runs over a range.

    The point's own parameter is free, within its constraint and a factor of about 3,000.

    Args:
        model: The model that the point was found in.
        span: The two ends of the second parameter's range, around the model's own value.
    """
    control = checked_control(model, parameter, span, "follow")
    if not is_found(point, "fold", "hopf"):
        raise InputError("follow needs one fold or Hopf point that was found.")
    address = scalar_address(model, point.varied[0])
    if address == control.address:
        raise InputError(f"The point was found in {address}; follow needs a second parameter.")
    model, x = with_value(model, address, np.float64(point.value)), np.asarray(point.x, float)
    if not same_values(model, point.model):
        raise InputError("The point was found in a model with other values: pass point.model.")

    face = Face.of(model, control, x)
    free, u = jax.device_get(FreeParameter.around(model, address, to_zero=True))
    system, unknowns = jax.device_get(_near(point.kind, model, face, face.coordinates(x)))
    curve = _TwoParameterCurve(model, free, control, system)
    start = np.append(unknowns, [u, own_coordinate(model, control)])

    limits, count = face.box(2, checked_step(max_stride)), len(x)
    signed = free.logarithmic or model.parameter_specs[address.name].constraint == "real"
    # Between the species and the parameters lie the eigenvector, and any kappa, which is positive.
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    lower[:count], upper[:count] = limits.lower[:count], limits.upper[:count]
    lower[2 * count : -2] = 0
    lower[-2:], upper[-2:] = (-_REACH - abs(u) if signed else 0, 0), (abs(u) + _REACH, 1)
    limits = limits._replace(lower=lower, upper=upper, careful=np.array(False))
    directions = np.eye(len(start))[[-1, -2]]
    path = next(filter(None, (Path.trace(curve, start, d, limits) for d in directions)), None)
    if path is None:
        raise ComputationError(
            f"The {point.kind} point is degenerate in {address} and {parameter}: no curve leaves "
            "it."
        )
    return _result(point.kind, path)


_near = jax.jit(DefiningSystem.near, static_argnums=0)


def _result(kind: str, path: Path[_TwoParameterCurve]) -> BifurcationCurve:
    curve, system, lost = path.curve, path.curve.system, list[Sample]()
    ends = _end(path, 0), _end(path, -1)
    events = list(_events(path, lost))
    samples, _ = with_events(path.samples, [(place, path.at(place)) for _, place in events])
    last = len(path) - 1
    events += [(end, p) for end, p in zip(ends, (0, last), strict=True) if end == "bogdanov_takens"]
    events.sort(key=lambda event: event[1])
    names = str(curve.free.address), str(curve.control.address)

    def point(kind: str, sample: Sample) -> Point:
        z, value = sample.z, float(curve.free.value(sample.z[-2]))
        numbers = hopf_numbers(float(sample.info[0]), 0.0) if kind == "generalized_hopf" else {}
        return Point(kind, names, curve.model_at(z), value, system.face.state(z), **numbers)

    frequencies, coefficients = (
        samples.info[:2] if system.oscillates else np.full((2, len(samples.z)), np.nan)
    )
    values = [curve.free.value(samples.z[:, -2]), curve.control.value(samples.z[:, -1])]
    return BifurcationCurve(
        kind=kind,
        parameters=names,
        species=curve.model.species,
        values=np.column_stack(values),
        xs=system.face.state(samples.z),
        frequencies=frequencies,
        lyapunov_coefficients=coefficients,
        points=tuple(point(kind, path.at(place)) for kind, place in events),
        ends=ends,
        notes=tuple(
            f"A point near {names[1]} = {curve.control.value(s.z[-1]):.6g} could not be located."
            for s in lost
        ),
    )


def _events(path: Path[_TwoParameterCurve], lost: list[Sample]) -> Iterator[tuple[str, float]]:
    """The kind and place of each point of codimension two."""
    system = path.curve.system

    def tests(sample: Sample) -> np.ndarray:
        if system.oscillates:
            values = np.asarray(sample.info[2])[..., None]
        else:
            # A row of the adjugate: the left null vector, with a sign that follows the curve.
            v = system.split(sample.z)[1]
            left, _, right = np.linalg.svd(np.nan_to_num(sample.info.matrix))
            along = np.sum(right[..., -1, :] * v, axis=-1)
            sign = np.linalg.det(left) * np.linalg.det(right) * along
            against = np.stack([sample.info.curvature, v], axis=-1)
            values = sign[..., None] * np.sum(left[..., -1:] * against, axis=-2)
        return np.where((np.abs(values) > 1e-9) | (values.ndim == 1), values, 0)

    kinds = ["generalized_hopf"] if system.oscillates else ["cusp", "bogdanov_takens"]
    failures: list[Sample] = []
    for place, number in path.zeros(tests, failures):
        if abs(tests(path.at(place))[number]) < 1e-6:
            yield kinds[number], place
        else:
            failures.append(path.at(place))
    # The Lyapunov coefficient also changes sign through a pole, where an eigenvalue is zero.
    lost += [s for s in failures if not system.oscillates or abs(s.info[2]) < 0.5]


def _end(path: Path[_TwoParameterCurve], side: int) -> str:
    z, limits, system = path.samples.z[side], path.limits, path.curve.system
    if path.stops[side] == Stop.BOUND and z[-1] not in (0, 1):
        if system.oscillates and z[-3] == 0:
            return "bogdanov_takens"
        if z[-2] in (limits.lower[-2], limits.upper[-2]):
            return "range" if z[-2] == 0 else "unbounded"
    return end_of(path, side, system.face)
