"""Hopf points and folds from a rough guess: gradient descent along the branch, then Newton."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Int

from lvjax.analysis import linalg
from lvjax.analysis.equilibria.faces import inflow_to_absent
from lvjax.analysis.newton import by_autodiff, newton
from lvjax.bifurcation.arclength import Vector
from lvjax.bifurcation.control import FreeParameter, scalar_address
from lvjax.bifurcation.defining import DefiningSystem, least_damped_pair
from lvjax.bifurcation.equilibrium_curve import Face
from lvjax.bifurcation.results import Point, hopf_numbers
from lvjax.errors import ComputationError, InputError
from lvjax.integrate.options import check_state
from lvjax.models import Model, State, require_autonomous
from lvjax.models.arrays import AnyArray, concrete
from lvjax.models.parameters import Address

# Steps are about a tenth of an e-fold along the branch.
_OPTIMIZER = optax.adam(0.012, b1=0.5, b2=0.6, eps=1e-30)
_STEPS = 120
# First the descent (0); then each way along the branch, twice so as to pass a false candidate.
_DIRECTIONS = (0, 1, 1, -1, -1)


class _SearchStatus(enum.IntEnum):
    """How a search ended, from the least informative to the most."""

    NO_EQUILIBRIUM = 0
    NOT_FOUND = 1
    OUT_OF_RANGE = 2
    BRANCH_POINT = 3
    NEUTRAL_SADDLE = 4
    DEGENERATE = 5
    FOUND = 6


_REASONS = {
    _SearchStatus.NO_EQUILIBRIUM: "no equilibrium was found near x0",
    _SearchStatus.NOT_FOUND: "none lies on the stretch of the branch that was searched",
    _SearchStatus.OUT_OF_RANGE: "the one that was found breaks the parameter's constraint",
    _SearchStatus.BRANCH_POINT: "the singular point that was found is a branch point, not a fold",
    _SearchStatus.NEUTRAL_SADDLE: "the point of zero trace that was found is a neutral saddle",
    _SearchStatus.DEGENERATE: "the eigenvalues do not cross the axis, as in a family of centres",
    _SearchStatus.FOUND: "ok",
}


class SoughtPoint(Point):
    """A `Point` from a search. Where `ok` is false its numbers are NaN and `status` says why."""

    _code: Int[AnyArray, ""] = eqx.field(default=0)

    @property
    def status(self) -> Any:
        """ "ok", or why no point was found; under `vmap`, an array of those."""
        reasons = np.array([_REASONS[outcome] for outcome in _SearchStatus])[np.asarray(self._code)]
        return reasons if reasons.ndim else str(reasons)

    def __repr__(self) -> str:
        ok = concrete(self.ok)
        failed = ok is not None and ok.ndim == 0 and not ok
        return f"No {self.kind} point was found: {self.status}." if failed else super().__repr__()


def find_hopf(model: Model, parameter: str, x0: Any, *, throw: bool = True) -> SoughtPoint:
    """The Hopf point near the model's own value of `parameter` and the rough state `x0`.

    Of several, it need not be the nearest; `diagram` lists them.
    It works under `jit` and `vmap`, and `.value` is differentiable in all other parameters.
    Species that are zero in `x0` stay absent, unless they have an inflow.

    Args:
        throw: Whether finding none raises. Under `jit` or `vmap` it never does: read `.ok`.
    """
    return _find("hopf", model, parameter, x0, throw)


def find_fold(model: Model, parameter: str, x0: Any, *, throw: bool = True) -> SoughtPoint:
    """The fold (saddle-node) near the model's own value of `parameter`; see `find_hopf`."""
    return _find("fold", model, parameter, x0, throw)


def _find(kind: str, model: Model, parameter: str, x0: Any, throw: bool) -> SoughtPoint:
    require_autonomous(model, f"find_{kind}")
    if kind == "hopf" and len(model.species) < 2:
        raise InputError("A Hopf point needs at least two species.")
    point = _search(model, check_state(model, x0, "x0"), scalar_address(model, parameter), kind)
    if throw and (ok := concrete(point.ok)) is not None and not ok:
        raise ComputationError(
            f"No {kind} point was found in {parameter}: {point.status}. That does not prove that "
            "there is none: try another start, or lvjax.diagram. With throw=False, .ok is false."
        )
    return point


class _Iterate(NamedTuple):
    """A point of the branch, with the test function there and its slope along `tangent`.

    `y` holds the face's coordinates and then the parameter's.
    """

    y: Vector
    tangent: Vector
    test: Array
    slope: Array


@eqx.filter_jit
def _search(model: Model, x0: State, address: Address, kind: str) -> SoughtPoint:
    frozen, x0 = lax.stop_gradient((model, x0))
    fed = inflow_to_absent(frozen, x0) > 0
    guess = jnp.where(fed, 0.1 * jnp.where(x0.any(), x0.max(), 1), x0)
    face, z = Face.logarithmic(guess, (x0 > 0) | fed)
    free, u = FreeParameter.around(frozen, address)
    family = functools.partial(free.apply, frozen)

    def residual(y: Vector) -> Vector:
        return face.residual(family(y[-1]), y[:-1])

    def test(y: Vector, heading: Vector) -> tuple[Array, Vector]:
        rows = _row_scaled(jax.jacfwd(residual)(y))
        tangent = linalg.solve(jnp.vstack([rows, heading]), jnp.zeros_like(y).at[-1].set(1))
        tangent /= jnp.linalg.norm(tangent)
        if kind == "fold":
            return tangent[-1], tangent
        linear = face.linearisation(family(y[-1]), y[:-1])
        return least_damped_pair(linear.traced_roots(face.present))[0], tangent

    @jax.jit
    def evaluate(y: Vector, heading: Vector) -> _Iterate:
        value, push, tangent = jax.linearize(lambda y: test(y, heading), y, has_aux=True)
        return _Iterate(y, tangent, value, push(tangent))

    @jax.jit
    def refine(iterate: _Iterate) -> tuple[DefiningSystem, Vector, Array]:
        system, unknowns = DefiningSystem.near(kind, family(iterate.y[-1]), face, iterate.y[:-1])
        root, converged = system.solve(family, unknowns, iterate.y[-1])
        y = jnp.append(root[: len(z)], root[-1])
        least = linalg.svd(_row_scaled(jax.jacfwd(residual)(y)))[1][-1]
        small = jnp.finfo(y.dtype).eps ** 0.4
        positive = model.parameter_specs[address.name].constraint != "real"
        flat = (jnp.abs(iterate.test) < small) & (jnp.abs(iterate.slope) < small)
        checks = {
            _SearchStatus.DEGENERATE: flat & (kind == "hopf"),
            _SearchStatus.NOT_FOUND: ~converged | (face.present & (y[:-1] < 0.3)).any(),
            _SearchStatus.OUT_OF_RANGE: positive & (free.value(y[-1]) < 0),
            _SearchStatus.BRANCH_POINT: (least < small) & (kind == "fold"),
            _SearchStatus.NEUTRAL_SADDLE: (system.split(root)[2] < small) & (kind == "hopf"),
        }
        outcome = jnp.select(list(checks.values()), [*map(int, checks)], int(_SearchStatus.FOUND))
        return system, root, outcome

    start = jnp.append(z, u)
    projected = newton(
        by_autodiff(residual), start, iterations=60, tolerance=1e-5, longest=0.1, singular=True
    )
    rows = _row_scaled(projected.jacobian)
    balanced = jnp.abs(residual(projected.z)) <= 1e-4 * jnp.abs(projected.jacobian).max(axis=1)
    on_branch = projected.converged & balanced.all()
    origin = evaluate(projected.z, linalg.svd(rows)[2][-1])

    def attempt(state: tuple) -> tuple:
        number, iterate, best = state
        way = jnp.array(_DIRECTIONS)[number]
        resumed = way == jnp.array(_DIRECTIONS)[number - 1]
        iterate = _where(resumed, iterate, origin)
        iterate = _walk(iterate, way, residual, evaluate)
        found = refine(iterate)
        return number + 1, iterate, _where(found[2] > best[2], found, best)

    def undecided(state: tuple) -> Array:
        number, _, (_, _, outcome) = state
        return on_branch & (number < len(_DIRECTIONS)) & (outcome < _SearchStatus.DEGENERATE)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(refine, origin))
    _, _, (system, root, outcome) = lax.while_loop(undecided, attempt, (0, origin, blank))
    return _result(model, free, system, root, outcome, kind)


def _walk(start: _Iterate, way: Array, residual: Callable, evaluate: Callable) -> _Iterate:
    """Descend the squared test along the branch, or go one `way`, until the test changes sign."""

    def step(state: tuple) -> tuple:
        iterate, memory, count, _ = state
        gradient = jnp.where(way == 0, iterate.test * iterate.slope, -way)
        update, memory = _OPTIMIZER.update(gradient, memory)
        y = iterate.y + update * iterate.tangent
        y = newton(by_autodiff(residual), y, iterations=2, longest=jnp.inf, singular=True).z
        new = evaluate(y, iterate.tangent)
        sound = jnp.isfinite(new.test + new.slope)
        new = _where(sound, new, iterate)
        return new, memory, count + 1, sound & (new.test * iterate.test > 0)

    state = start, _OPTIMIZER.init(jnp.zeros_like(start.test)), 0, jnp.array(True)
    return lax.while_loop(lambda state: state[3] & (state[2] < _STEPS), step, state)[0]


def _result(
    model: Model,
    free: FreeParameter,
    system: DefiningSystem,
    root: Vector,
    outcome: Array,
    kind: str,
) -> SoughtPoint:
    ok = outcome == _SearchStatus.FOUND
    # A failed search must add nothing, not even NaN, to a gradient that it shares with others.
    model = jax.tree.map(lambda leaf: jnp.where(ok, leaf, lax.stop_gradient(leaf)), model)
    root = system.tracked(lambda u: free.apply(model, u), root)
    numbers = {"value": free.value(root[-1]), "x": system.face.abundance(system.split(root)[0])}
    if kind == "hopf":
        frequency, coefficient, share = system.oscillation(free.apply(model, root[-1]), root[:-1])
        coefficient = jnp.where(jnp.abs(share) < jnp.finfo(share.dtype).eps ** 0.55, 0, coefficient)
        numbers |= hopf_numbers(frequency, coefficient)
    numbers = {name: jnp.where(ok, number, jnp.nan) for name, number in numbers.items()}
    there = free.apply(model, jnp.where(ok, root[-1], jnp.nan))
    return SoughtPoint(kind, (str(free.address),), there, ok=ok, _code=outcome, **numbers)


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _row_scaled(matrix: Array) -> Array:
    sizes = lax.stop_gradient(jnp.abs(matrix).max(axis=1, keepdims=True))
    return matrix / jnp.where(sizes > 0, sizes, 1)
