"""The penalised likelihood of a community's trajectories.

Its coordinates are those of `Unknowns`, but linear in r, A and B: growth and interactions trade
off along straight valleys, which a sinh would bend.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.inference.problem import Evaluation, Problem, Variation, assess, evaluate, predictors
from lvjax.inference.unknowns import Unknowns
from lvjax.models.arrays import AnyArray

Point = Float[np.ndarray, " unknowns"]

# Tangents that are integrated together, which bounds the memory.
_TANGENTS = 16
# The curvature is affordable up to this many tangents x interactions x rows, and stored slopes.
_MAX_WORK = 2e8
_MAX_SLOPES = 3e7
_MAX_UNKNOWNS = 2000


class Objective(eqx.Module):
    """The negative log-likelihood, plus stiffness.point^2 / 2 for ridge or slope.point for lasso.

    The lasso's term is linear because the bounds keep every sign.
    """

    problem: Problem
    stiffness: Point
    slope: Point
    lower: Point
    upper: Point

    def loss(self, point: AnyArray, pull: AnyArray) -> tuple[Array, Evaluation]:
        """The objective and the likelihood's details, with the state pulled to the data."""
        positive = self.problem.unknowns.positive
        theta = jnp.where(positive, point, jnp.arcsinh(point))
        found = evaluate(self.problem, theta[None], Variation(pull=jnp.reshape(pull, 1)))
        found = jax.tree.map(lambda leaf: leaf[0], found)
        return found.loss + point @ (self.stiffness * point / 2 + self.slope), found


def to_point(unknowns: Unknowns, values: np.ndarray) -> Point:
    """The coordinates of values in their own units."""
    scaled = values / unknowns.scale
    return np.where(unknowns.positive, np.log(np.maximum(scaled, 1e-300)), scaled)


def to_values(unknowns: Unknowns, point: Point) -> np.ndarray:
    """The inverse of `to_point`."""
    return unknowns.scale * np.where(unknowns.positive, np.exp(point * unknowns.positive), point)


def measure(objective: Objective, point: Point, pull: float = 0.0) -> tuple[float, Point, Any]:
    """The objective, its gradient by reverse mode, and the likelihood's details."""
    (loss, details), gradient = jax.device_get(_with_gradient(objective, point, np.array(pull)))
    sound = np.isfinite(loss) and np.isfinite(gradient).all()
    return float(loss) if sound else np.inf, np.asarray(gradient, float), details


@eqx.filter_jit
def _with_gradient(objective: Objective, point: AnyArray, pull: AnyArray) -> tuple:
    return jax.value_and_grad(objective.loss, has_aux=True)(point, pull)


def curvature_is_affordable(problem: Problem) -> bool:
    """Whether `information` takes seconds at most, in moderate memory."""
    data, tangents = problem.observations, len(problem.unknowns.varied)
    work = tangents * len(problem.model.species) ** 2 * int(data.rows.max()) * len(data.rows)
    stored = tangents * data.values.size
    return work <= _MAX_WORK and stored <= _MAX_SLOPES and len(problem.unknowns) <= _MAX_UNKNOWNS


def information(problem: Problem, point: Point, pull: float = 0.0) -> np.ndarray:
    """The data's Fisher information in these coordinates, from a few tangents at a time."""
    problem = dataclasses.replace(
        problem, options=dataclasses.replace(problem.options, mode="forward")
    )
    unknowns, varied = problem.unknowns, np.array(problem.unknowns.varied)
    values = to_values(unknowns, point)
    rows = unknowns.rows(values)[None]
    scale = unknowns.rows(np.where(unknowns.positive, values, unknowns.scale), 0.0)[None]
    batches = np.resize(varied, (-(-len(varied) // _TANGENTS), _TANGENTS))
    slopes = np.concatenate(
        [_weighted_slopes(problem, rows, scale, batch, np.array([pull])) for batch in batches]
    )[: len(varied)]
    total = np.zeros((len(unknowns),) * 2)
    for series, places in enumerate(unknowns.index[:, varied]):
        free = places < len(unknowns)
        jacobian = slopes[free, ..., series].reshape(free.sum(), slopes[0, ..., 0].size)
        total[np.ix_(places[free], places[free])] += jacobian @ jacobian.T
    return total


@eqx.filter_jit
def _weighted_slopes(
    problem: Problem, rows: Array, scale: Array, columns: AnyArray, pull: AnyArray
) -> Float[Array, "columns time species series"]:
    variation = Variation(pull=pull)

    def along(column: Array) -> tuple:
        tangent = jnp.where(jnp.arange(rows.shape[-1])[None, None] == column, scale, 0)
        return jax.jvp(
            lambda rows: predictors(problem, rows, variation), (rows,), (tangent,), has_aux=True
        )

    eta, slopes, run = jax.vmap(along, out_axes=(None, 0, None))(columns)
    weights = assess(problem, eta, run, variation)[2][None]
    return jnp.where(weights > 0, slopes * jnp.sqrt(weights), 0)[:, 0]
