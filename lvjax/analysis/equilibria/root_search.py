"""Equilibria of any model, by Newton's method from many starts on every face."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis import linalg
from lvjax.analysis.equilibria.faces import Present, face_residual, inflow_to_absent, on_face
from lvjax.analysis.equilibria.linear_faces import SteadyState
from lvjax.analysis.newton import by_autodiff, newton
from lvjax.analysis.units import natural_units
from lvjax.models import Model, State
from lvjax.models.arrays import AnyArray

REACH = 32.0
"""Roots are sought within this many e-folds of the model's natural abundances."""

# Roots closer than this in log abundance are one root; a multiple root is found less exactly.
_SAME = 1e-7
_SAME_IF_SINGULAR = 1e-3


def search_every_face(model: Model, per_face: int, seed: int = 0) -> list[SteadyState]:
    """The different equilibria that Newton's method reaches from random starts on each face."""
    unit = natural_units(model).abundance
    starts = _scattered_starts(unit, per_face, seed)
    return distinct_roots(*find_roots(model, *starts, np.log(unit)))


def _scattered_starts(unit: np.ndarray, per_face: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Log abundances about `unit`, and the face of each: most near, some very far."""
    faces = np.array(list(itertools.product([False, True], repeat=len(unit))))
    present = np.repeat(faces, np.where(faces.any(axis=1), per_face, 1), axis=0)
    rng = np.random.default_rng(seed)
    widths = np.resize([1.5, 3, 6, 1.5, 3, 12, 6, 28], len(present))[:, None]
    offsets = rng.uniform(-1, 1, present.shape)
    # Where the equations hide their units, the species usually still share them.
    offsets[1::2] = rng.uniform(-1, 1, (len(offsets[1::2]), 1)) + offsets[1::2] / widths[1::2]
    return np.where(present, np.log(unit) + widths * offsets, 0), present


def _find_root(
    model: Model, logs: State, present: Present, centre: State
) -> tuple[State, Array, Array]:
    """An equilibrium from one start, whether it is one, and the nullity of its Jacobian."""

    def residual(logs: State) -> State:
        return face_residual(model, logs, present)

    logs = newton(by_autodiff(residual), logs, iterations=80, singular=True).z
    # The residual is compared with the change that a modest move brings. That has the right units,
    # and it rejects rates that only approach zero as an abundance vanishes or grows for ever.
    value, jacobian, _ = by_autodiff(residual)(logs)
    moves = 0.5 * jnp.concatenate([jnp.eye(len(logs)), -jnp.eye(len(logs))])
    variation = jnp.nan_to_num(jnp.abs(jax.vmap(residual)(logs + moves) - value)).max(axis=0)
    eps, x = jnp.finfo(logs.dtype).eps, on_face(logs, present)
    balanced = (jnp.abs(value) <= eps**0.7 * variation).all()

    # Likewise an absent species' inflow, which must vanish, is compared with its own variation.
    inflow = jnp.abs(inflow_to_absent(model, x))
    nearby = jax.vmap(lambda move: jnp.abs(inflow_to_absent(model, on_face(logs + move, present))))
    closed = (inflow <= eps**0.7 * nearby(moves).max(axis=0)).all()
    inside = (jnp.abs(jnp.where(present, logs - centre, 0)) < REACH).all()

    scaled = jnp.nan_to_num(jacobian / jnp.where(variation > 0, variation, 1)[:, None])
    nullity = (linalg.svd(scaled)[1] < eps**0.35).sum()
    # A species too rare to affect any rate is on its way to the smaller face.
    influence = jnp.abs(scaled).max(axis=0)
    fading = ((influence > jnp.finfo(x.dtype).tiny ** 0.4) & (influence < eps**0.57)).any()
    responsive = jnp.abs(scaled).max(axis=1, where=present[:, None], initial=0) > eps**0.2
    fading &= responsive.sum() == present.sum()
    return x, balanced & closed & inside & ~fading, nullity


@jax.jit
def find_roots(
    model: Model,
    logs: Float[AnyArray, "starts species"],
    present: Bool[AnyArray, "starts species"],
    centre: AnyArray,
) -> tuple[Array, Array, Array]:
    """`_find_root` from every start."""
    return jax.lax.map(
        lambda start: _find_root(model, start[0], start[1], centre), (logs, present), batch_size=256
    )


def distinct_roots(xs: np.ndarray, ok: np.ndarray, nullity: np.ndarray) -> list[SteadyState]:
    """The different roots among many; one point for all the singular ones that spread out."""
    found: list[SteadyState] = []
    xs, nullity = np.asarray(xs, float)[ok], np.asarray(nullity)[ok]
    same = _SAME if jnp.result_type(float) == jnp.float64 else 1e-3
    for face in np.unique(xs > 0, axis=0):
        here = ((xs > 0) == face).all(axis=1)
        regular = _clusters(xs[here & (nullity == 0)], face, same)
        singular = _clusters(xs[here & (nullity > 0)], face, _SAME_IF_SINGULAR)
        found += [SteadyState(x) for x in regular]
        # Isolated multiple roots are few; every start lands on a continuum somewhere else.
        if len(singular) > 3:
            logs = np.log(np.array(singular)[:, face])
            middle = np.abs(logs - np.median(logs, axis=0)).sum(axis=1).argmin()
            dimension = int(np.median(nullity[here & (nullity > 0)]))
            found.append(SteadyState(singular[middle], dimension))
        else:
            found += [SteadyState(x) for x in singular]
    return found


def _clusters(xs: np.ndarray, face: np.ndarray, radius: float) -> list[np.ndarray]:
    centres = []
    while len(xs):
        near = np.abs(np.log(xs[:, face] / xs[0, face])).max(axis=1, initial=0) < radius
        centres.append(np.median(xs[near], axis=0))
        xs = xs[~near]
    return centres
