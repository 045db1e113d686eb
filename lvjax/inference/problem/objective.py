"""The function that a fit minimises, with its derivatives, for a batch of candidates at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lvjax.inference.likelihood import (
    Likelihood,
    PredictorBatch,
    RowBatch,
    SolverEffort,
    Variation,
)
from lvjax.inference.observation.model import Misfit
from lvjax.inference.problem.unknowns import Theta, Thetas, Unknowns
from lvjax.integrate.solution import Code
from lvjax.models.arrays import AnyArray

# Forward mode carries one tangent for each unknown; past this many, reverse mode is quicker.
FEW_UNKNOWNS = 24
# Tangents that `information` integrates together, which bounds the memory.
_TANGENTS = 16
# It is affordable up to this many tangents x interactions x rows, stored slopes, and unknowns.
_MAX_WORK = 2e8
_MAX_SLOPES = 3e7
_MAX_UNKNOWNS = 2000


class Penalty(NamedTuple):
    """The term precision.theta^2 / 2 + slope.theta: a ridge, and a lasso on the side of one sign.

    The lasso's term is linear, and so smooth, because the bounds on theta keep every sign.
    """

    precision: Theta
    slope: Theta


class Objective(NamedTuple):
    """The negative log-likelihood plus any penalty, as a function of the coordinates theta.

    It is a pytree, and all that an optimiser sees of a fit.
    """

    unknowns: Unknowns
    likelihood: Likelihood
    penalty: Penalty | None = None

    def with_solver(self, max_steps: int | None = None, **options: Any) -> "Objective":
        """The same under another limit on the solver's steps, or other `Options`."""
        dynamics = self.likelihood.dynamics
        dynamics = dynamics._replace(
            options=dataclasses.replace(dynamics.options, **options),
            max_steps=dynamics.max_steps if max_steps is None else np.array(max_steps, np.int32),
        )
        return self._replace(likelihood=dataclasses.replace(self.likelihood, dynamics=dynamics))


class Evaluation(NamedTuple):
    """Each candidate's negative log-likelihood, without the penalty; inf where its run failed."""

    loss: Float[AnyArray, " candidates"]
    rss: Float[AnyArray, " candidates"]
    noise: Float[AnyArray, "candidates groups"]
    code: Int[AnyArray, " candidates"]
    steps: Int[AnyArray, " candidates"]
    predictors: PredictorBatch


class Quadratic(NamedTuple):
    """A loss near a point. The curvature is Gauss-Newton's, or the Fisher information.

    `details` is an `Objective`'s `Evaluation`, and None for other losses.
    """

    loss: Float[AnyArray, " candidates"]
    gradient: Thetas
    curvature: Float[AnyArray, "candidates unknowns unknowns"]
    details: Any


def evaluate(objective: Objective, theta: Thetas, variation: Variation) -> tuple[Array, Evaluation]:
    """The objective, and its likelihood. It can be differentiated in the solver's mode."""
    unknowns, likelihood, penalty = objective
    rows = unknowns.rows(unknowns.values(theta))
    evaluation, _ = _assess(likelihood, rows, *likelihood.predict(rows, variation), variation)
    return _penalised(evaluation.loss, penalty, theta), evaluation


def linearise(objective: Objective, theta: Thetas, variation: Variation) -> Quadratic:
    """The objective, its gradient and its curvature, from forward sensitivities."""
    unknowns, likelihood, penalty = objective
    rows = unknowns.rows(unknowns.values(theta))
    predictors, slopes, effort = with_slopes(
        lambda rows: likelihood.predict(rows, variation), unknowns, theta
    )
    evaluation, misfit = _assess(likelihood, rows, predictors, effort, variation)
    gradient, curvature = normal_equations(unknowns, slopes, misfit.score, misfit.information)
    if penalty is not None:
        gradient += penalty.precision * theta + penalty.slope
        curvature += jnp.diag(penalty.precision)
    return Quadratic(_penalised(evaluation.loss, penalty, theta), gradient, curvature, evaluation)


def with_slopes(function: Callable, unknowns: Unknowns, theta: Thetas) -> tuple:
    """`function(rows)`, with the derivative of its first result in each varied column's unknown.

    Series are independent, so one tangent serves a column in all of them: the cost does not grow
    with the number of per-series unknowns.
    """
    rows = unknowns.rows(unknowns.values(theta))
    scale = unknowns.rows(unknowns.slopes(theta), 0)
    directions = np.eye(rows.shape[-1], dtype=rows.dtype)[list(unknowns.varied)]
    return jax.vmap(
        lambda direction: jax.jvp(function, (rows,), (scale * direction,), has_aux=True),
        out_axes=(None, 0, None),
    )(directions)


def normal_equations(
    unknowns: Unknowns,
    slopes: Float[Array, "varied candidates time predictors series"],
    score: PredictorBatch,
    weights: PredictorBatch,
) -> tuple[Array, Array]:
    """The gradient and curvature in theta, from those in each predictor."""
    slopes = jnp.where(weights > 0, slopes[..., : weights.shape[-2], :], 0)
    gradient = jnp.einsum("dctis,ctis->csd", slopes, score)
    curvature = jnp.einsum("dctis,ectis->csde", slopes * weights, slopes)
    places = jax.nn.one_hot(
        unknowns.index[:, np.array(unknowns.varied)], len(unknowns), dtype=score.dtype
    )
    return (
        jnp.einsum("csd,sdp->cp", gradient, places),
        jnp.einsum("csde,sdp,seq->cpq", curvature, places, places),
    )


def information_is_affordable(objective: Objective) -> bool:
    """Whether `information` takes seconds at most, in moderate memory."""
    data, unknowns = objective.likelihood.data, objective.unknowns
    tangents, species = len(unknowns.varied), len(objective.likelihood.dynamics.model.species)
    work = tangents * species**2 * int(data.lengths.max()) * len(data.lengths)
    stored = tangents * data.values.size
    return work <= _MAX_WORK and stored <= _MAX_SLOPES and len(unknowns) <= _MAX_UNKNOWNS


def information(
    objective: Objective, theta: np.ndarray, pull: float = 0.0
) -> Float[np.ndarray, "unknowns unknowns"]:
    """The data's Fisher information at one point.

    `linearise` carries every tangent at once, which a community's hundreds of unknowns have no
    memory for. This takes a few at a time.
    """
    unknowns, likelihood, _ = objective.with_solver(mode="forward")
    rows = unknowns.rows(unknowns.values(theta))[None]
    scale, varied = unknowns.rows(unknowns.slopes(theta), 0.0)[None], np.array(unknowns.varied)
    batches = np.resize(varied, (-(-len(varied) // _TANGENTS), _TANGENTS))
    variation = Variation(pull=np.array([pull]))
    slopes = np.concatenate(
        [_weighted_slopes(likelihood, rows, scale, batch, variation) for batch in batches]
    )[: len(varied)]
    total = np.zeros((len(unknowns),) * 2)
    for series, places in enumerate(unknowns.index[:, varied]):
        free = places < len(unknowns)
        jacobian = slopes[free, ..., series].reshape(free.sum(), slopes[0, ..., 0].size)
        total[np.ix_(places[free], places[free])] += jacobian @ jacobian.T
    return total


@eqx.filter_jit
def _weighted_slopes(
    likelihood: Likelihood, rows: Array, scale: Array, columns: AnyArray, variation: Variation
) -> Float[Array, "columns time predictors series"]:
    def along(column: Array) -> tuple:
        tangent = jnp.where(jnp.arange(rows.shape[-1])[None, None] == column, scale, 0)
        return jax.jvp(
            lambda rows: likelihood.predict(rows, variation), (rows,), (tangent,), has_aux=True
        )

    predictors, slopes, effort = jax.vmap(along, out_axes=(None, 0, None))(columns)
    weights = _assess(likelihood, rows, predictors, effort, variation)[1].information[None]
    return jnp.where(weights > 0, slopes * jnp.sqrt(weights), 0)[:, 0]


def _penalised(loss: AnyArray, penalty: Penalty | None, theta: Thetas) -> Any:
    if penalty is None:
        return loss
    return loss + jnp.vecdot(theta, penalty.precision * theta / 2 + penalty.slope)


def _assess(
    likelihood: Likelihood,
    rows: RowBatch,
    predictors: PredictorBatch,
    effort: SolverEffort,
    variation: Variation,
) -> tuple[Evaluation, Misfit]:
    """Score each candidate's predictors against its own variation of the data."""
    data, lengths = likelihood.data, variation.lengths(likelihood.data, len(rows))
    inside = jnp.arange(len(data.values))[:, None, None] < lengths[:, None, None, :]
    weights = jnp.where(inside, data.weights, 0)

    def own_or_shared(own: AnyArray | None, shared: AnyArray | None) -> AnyArray | None:
        return own if own is not None or shared is None else jnp.broadcast_to(shared, weights.shape)

    tables = {
        "values": own_or_shared(variation.values, data.values),
        "censored": own_or_shared(variation.censored, data.censored),
        "weights": weights,
    }
    misfit = jax.vmap(
        lambda rows, predictors, own: likelihood.misfit(rows, predictors, data._replace(**own))
    )(rows, predictors, tables)
    sound = (effort.code == Code.OK) & jnp.isfinite(misfit.loss) & lengths.any(axis=1)
    loss = jnp.where(sound, misfit.loss, jnp.inf)
    return Evaluation(loss, misfit.rss, misfit.noise, *effort, predictors), misfit
