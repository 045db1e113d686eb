"""The least relative change of parameters that brings an equilibrium to a bifurcation."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from lvjax.analysis.equilibria.find import find_equilibrium
from lvjax.bifurcation.arclength import Stop
from lvjax.bifurcation.control import MAX_STRIDE, Ray, value_of
from lvjax.bifurcation.defining import DefiningSystem
from lvjax.bifurcation.equilibrium_branch import Event, find_events, point_of
from lvjax.bifurcation.equilibrium_curve import EquilibriumCurve, Face
from lvjax.bifurcation.path import Path
from lvjax.bifurcation.results import Point
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, unknown_name
from lvjax.integrate.options import check_scalar
from lvjax.models import Model, locate_parameter, require_autonomous, structural_entries
from lvjax.models.arrays import AnyArray, without_tracers
from lvjax.models.parameters import Address

KINDS = ("hopf", "fold", "branch")
MAX_FREE_PARAMETERS = 200
_RANDOM_RAYS = 24
_REFINED_RAYS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TippingPoint:
    """The nearest bifurcation that was found; "branch" is an invasion or extinction threshold.

    Attributes:
        distance: The length of the vector of log ratios, so 0.1 is about a 10% change.
        direction: That vector at unit length, by parameter.
        point: The bifurcation, with its `model` and `params`; None if none was in reach.
    """

    distance: float
    direction: dict[str, float]
    point: Point | None
    note: str

    @property
    def ok(self) -> bool:
        return self.point is not None

    @property
    def kind(self) -> str | None:
        return None if self.point is None else self.point.kind

    @property
    def factors(self) -> dict[str, float]:
        """What each parameter is multiplied by."""
        return {
            name: float(np.exp(self.distance * share)) for name, share in self.direction.items()
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row a parameter."""
        values = {} if self.point is None else self.point.params
        return pd.DataFrame({"direction": self.direction, "factor": self.factors, "value": values})

    def __repr__(self) -> str:
        if self.point is None:
            return self.note
        rows = [
            (name, float(value), f"{100 * (self.factors[name] - 1):+.3g}%")
            for name, value in self.point.params.items()
        ]
        table = format_table(["parameter", "there", "change"], rows[:30])
        return (
            f"Nearest tipping point: {self.point.description}, at a relative distance of "
            f"{self.distance:.6g}\n{table}\n{self.note}"
        )


class _RayHit(NamedTuple):
    """The first wanted bifurcation along one ray."""

    distance: float
    direction: np.ndarray
    curve: EquilibriumCurve
    event: Event


def nearest_tipping_point(
    model: Model,
    x0: Any,
    parameters: str | Sequence[str] | None = None,
    *,
    kinds: str | Sequence[str] = KINDS,
    max_distance: float = 3.0,
    throw: bool = True,
) -> TippingPoint:
    """The bifurcation of the equilibrium near `x0` that is closest in relative terms.

    The equilibrium is followed along many rays in the logs of the parameters, and the best rays
    are turned by the exact gradient of their distance until it is least.

    Args:
        parameters: The parameters or entries that may change; by default all that are not zero.
        kinds: Which of "hopf", "fold" and "branch" count.
        max_distance: How far to look; 3 is a factor of 20 in one parameter.
        throw: Whether finding none raises, or gives a result with `ok` false.
    """
    require_autonomous(model, "nearest_tipping_point")
    model = without_tracers(model, "nearest_tipping_point")
    wanted = (kinds,) if isinstance(kinds, str) else tuple(kinds)
    for kind in wanted:
        if kind not in KINDS:
            raise unknown_name("kind", kind, KINDS)
    reach = float(check_scalar(max_distance, "max_distance", "positive"))
    addresses = _free_addresses(model, parameters)
    x = find_equilibrium(model, x0).x
    face = Face.of(model, Ray(np.ones(len(addresses)), addresses), x)
    start, limits, unfinished = np.append(face.coordinates(x), 0), face.box(1, MAX_STRIDE), []

    def follow_ray(direction: np.ndarray) -> _RayHit | None:
        direction = direction / np.linalg.norm(direction)
        curve = EquilibriumCurve(model, Ray(reach * direction, addresses), face)
        path = Path.trace(curve, start, np.eye(len(start))[-1], limits, both_ways=False)
        if path is None:
            raise ComputationError("The equilibrium is singular already, so it cannot be followed.")
        for event in find_events(path, path.samples.info.dynamics.roots(face.present), []):
            if event.kind in wanted:
                return _RayHit(reach * event.sample.z[-1], direction, curve, event)
            # Past a fold the equilibrium is gone, whatever lies on the branch that turns back.
            if event.kind == "fold":
                return None
        unfinished.append(path.stops[1] in (Stop.STUCK, Stop.RUNNING))
        return None

    count, rng = len(addresses), np.random.default_rng(0)
    axes, random = np.eye(count), rng.normal(size=(_RANDOM_RAYS if count > 1 else 0, count))
    rays = np.concatenate([axes, -axes, random, -random])
    hits = sorted(filter(None, map(follow_ray, rays)), key=lambda hit: hit.distance)
    if not hits:
        note = (
            f"No tipping point was found on {len(rays)} rays up to a relative distance of "
            f"{reach:g}."
        )
        if throw:
            raise ComputationError(
                f"{note} Raise max_distance, or free more parameters. With throw=False, .ok is "
                "false."
            )
        return TippingPoint(np.nan, {}, None, note)

    # The best rays to each different threshold: of each kind, and of each species at a face.
    by_threshold: dict[tuple, list[_RayHit]] = {}
    for hit in hits:
        seed = hit.event.seed
        by_threshold.setdefault((hit.event.kind, seed and seed.present.tobytes()), []).append(hit)
    chosen = [
        hit
        for group in by_threshold.values()
        for hit in group[: _REFINED_RAYS if len(by_threshold) < 5 else 1]
    ]
    best = min((_refine(hit, follow_ray, reach) for hit in chosen), key=lambda hit: hit.distance)
    note = f"It is the best of {len(rays)} rays, refined; a nearer one may exist."
    if any(unfinished):
        note += f" {sum(unfinished)} rays could not be followed to their end."
    direction = dict(zip(map(str, addresses), best.direction.tolist(), strict=True))
    return TippingPoint(float(best.distance), direction, point_of(best.curve, best.event), note)


def _free_addresses(model: Model, parameters: str | Sequence[str] | None) -> tuple[Address, ...]:
    """The single numbers that may change: those named, or all, unless they are zero or fixed."""
    given = model.parameters if parameters is None else parameters
    names = [given] if isinstance(given, str) else list(given)
    free, fixed = {}, structural_entries(model)
    for name in names:
        whole = locate_parameter(model, name)
        indices = [whole.entry] if whole.entry else np.ndindex(model.parameter_shapes[whole.name])
        entries = [Address(whole.name, index) for index in indices]
        movable = [e for e in entries if value_of(model, e, np) != 0 and e not in fixed]
        if parameters is not None and not movable:
            raise InputError(f"{name} is zero or fixed, so it has no relative change.")
        free.update(dict.fromkeys(movable))
    if not 0 < len(free) <= MAX_FREE_PARAMETERS:
        raise InputError(f"From 1 to {MAX_FREE_PARAMETERS} numbers may be free; got {len(free)}.")
    return tuple(free)


def _refine(hit: _RayHit, follow_ray: Any, reach: float) -> _RayHit:
    """The nearest point of the threshold that `hit` lies on, or of a nearer one in the way."""
    best = hit

    def distance(direction: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        if (new := follow_ray(direction)) is None:
            return 2 * reach, np.zeros_like(direction)
        best = min(best, new, key=lambda hit: hit.distance)
        curve, z = new.curve, new.event.sample.z
        face = dataclasses.replace(curve.face, present=curve.face.present & (z[:-1] > 0))
        slope = _distance_gradient(curve, face, z, direction, np.array(reach), new.event.kind)
        return new.distance, np.nan_to_num(np.asarray(slope, float))

    if len(hit.direction) > 1:
        scipy.optimize.minimize(
            distance, hit.direction, jac=True, method="BFGS", options={"gtol": 1e-8, "maxiter": 60}
        )
    return best


@eqx.filter_jit
def _distance_gradient(
    curve: EquilibriumCurve,
    face: Face,
    z: AnyArray,
    direction: AnyArray,
    reach: AnyArray,
    kind: str,
) -> Array:
    """The gradient, in the ray's direction, of the distance to the bifurcation at `z`."""
    system, unknowns = DefiningSystem.near(
        kind, curve.control.apply(curve.model, z[-1]), face, z[:-1]
    )

    def distance(direction: Array) -> Array:
        ray = Ray(reach * direction / jnp.linalg.norm(direction), curve.control.addresses)
        root = system.tracked(lambda u: ray.apply(curve.model, u), jnp.append(unknowns, z[-1]))
        return reach * root[-1]

    return jax.grad(distance)(direction)
