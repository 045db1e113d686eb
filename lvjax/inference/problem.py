"""A fitting problem, and its loss with derivatives for a batch of candidates at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.inference.likelihoods import Likelihood
from lvjax.inference.observations import Observations
from lvjax.inference.unknowns import Unknowns
from lvjax.integrate.block import Block, BlockRun, Slots, at_slots
from lvjax.integrate.options import Options
from lvjax.integrate.runs import abundances, integrate
from lvjax.integrate.status import Code
from lvjax.integrate.system import System
from lvjax.models import Model, with_parameters
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout

Thetas = Float[AnyArray, "candidates unknowns"]
Rows = Float[Array, "candidates series columns"]
Table = Float[AnyArray, "time species series"]
Tables = Float[AnyArray, "candidates time species series"]


class Problem(eqx.Module):
    """Everything that the loss depends on.

    Attributes:
        model: Supplies the equations; its values are not used.
        driven: The columns that the data's inputs set.
        max_steps: The most solver steps that a candidate may take in one series.
    """

    model: Model
    unknowns: Unknowns
    observations: Observations
    likelihood: Likelihood
    options: Options
    max_steps: Int[AnyArray, ""]
    driven: tuple[int, ...] = eqx.field(static=True)


class Variation(NamedTuple):
    """How each candidate's loss departs from the plain one. None leaves it as it is.

    Attributes:
        pull: How far the state is moved to the data at each row. At 1 this is multiple shooting
            from the data; at 0, one trajectory. In between, errors of phase cannot build up, and
            the loss has few local minima.
        window: The part of each series that is used, from its start.
        values: Other observations, and `censored` which of them are below the detection limit.
        weights: Other weights.
    """

    pull: Float[AnyArray, " candidates"] | None = None
    window: Float[AnyArray, " candidates"] | None = None
    values: Tables | None = None
    censored: Bool[AnyArray, "candidates time species series"] | None = None
    weights: Tables | None = None


class Evaluation(NamedTuple):
    """A candidate's negative log-likelihood, at the noise levels that suit it best."""

    loss: Float[AnyArray, " candidates"]
    rss: Float[AnyArray, " candidates"]
    noise: Float[AnyArray, "candidates groups"]
    code: Int[AnyArray, " candidates"]
    steps: Int[AnyArray, " candidates"]


class Quadratic(NamedTuple):
    """A loss near a point. The curvature is Gauss-Newton's, or the Fisher information.

    `details` is a `Problem`'s `Evaluation`, and None for other losses.
    """

    loss: Float[AnyArray, " candidates"]
    gradient: Thetas
    curvature: Float[AnyArray, "candidates unknowns unknowns"]
    details: Any


class Steering(eqx.Module):
    """Sets the inputs before each row, and pulls the state towards the data after it."""

    block: Float[AnyArray, "columns members"]
    inputs: Float[AnyArray, "time inputs members"]
    anchors: Float[AnyArray, "time species members"] | None
    pull: Float[AnyArray, "time species members"] | None
    driven: tuple[int, ...] = eqx.field(static=True)

    def system_before(self, system: System, slot: Slots) -> System:
        if not self.driven:
            return system
        block = self.block.at[np.array(self.driven)].set(at_slots(self.inputs, slot))
        # A layout takes its shapes from one member; the system's model has them all, last.
        model = system.model
        one = with_parameters(model, {name: v[..., 0] for name, v in model.parameters.items()})
        return system.with_model(Layout(one).unpack(model, block)[0])

    def state_after(self, system: System, y: Block, slot: Slots) -> Block:
        if self.anchors is None or self.pull is None:
            return y
        return y + at_slots(self.pull, slot) * (at_slots(self.anchors, slot) - y)


def predictors(problem: Problem, rows: Rows, variation: Variation) -> tuple[Tables, BlockRun]:
    """What the error model compares each observation with. Each series is a member of a block."""
    data, candidates = problem.observations, len(rows)

    def members(table: Array) -> Array:
        return jnp.tile(table, candidates)

    block = rows.reshape(-1, rows.shape[-1]).T
    model, x0 = Layout(problem.model).unpack(problem.model, block)
    system = System.start(model, x0, members(data.t0))
    anchors = pull = schedule = None
    if variation.pull is not None:
        anchors = jax.vmap(system.coordinates)(members(jnp.where(data.trust > 0, data.values, 1)))
        pull = members(data.trust) * jnp.repeat(variation.pull, len(data.t0))
    if pull is not None or problem.driven:
        schedule = Steering(block, members(data.inputs), anchors, pull, problem.driven)
    run = integrate(
        system,
        data.elapsed[:, 0] if len(data.t0) == 1 else members(data.elapsed),
        problem.options,
        schedule=schedule,
        slots=_rows_used(problem, variation, candidates).ravel(),
        max_steps=problem.max_steps,
    )
    eta, logs = abundances(system, run.ys, run.scales)
    if problem.likelihood.logarithmic:
        # Zero, or less for a species in plain abundance, is far too low rather than undefined.
        eta = jnp.where(logs > -jnp.inf, logs, 0.9 * jnp.log(jnp.finfo(logs.dtype).tiny))
    return jnp.moveaxis(eta.reshape(*eta.shape[:2], candidates, -1), 2, 0), run


def evaluate(problem: Problem, theta: Thetas, variation: Variation) -> Evaluation:
    """The loss alone. It can be differentiated in the mode of `problem.options`."""
    rows = problem.unknowns.rows(problem.unknowns.values(theta))
    return assess(problem, *predictors(problem, rows, variation), variation)[0]


def linearise(problem: Problem, theta: Thetas, variation: Variation) -> Quadratic:
    """The loss, its gradient and the Fisher information, from forward sensitivities."""
    eta, slopes, run = with_slopes(
        lambda rows: predictors(problem, rows, variation), problem.unknowns, theta
    )
    evaluation, score, information = assess(problem, eta, run, variation)
    gradient, curvature = normal_equations(problem.unknowns, slopes, score, information)
    return Quadratic(evaluation.loss, gradient, curvature, evaluation)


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
    slopes: Float[Array, "varied candidates time species series"],
    score: Tables,
    weights: Tables,
) -> tuple[Array, Array]:
    """The gradient and curvature in theta, from those in each predictor."""
    slopes = jnp.where(weights > 0, slopes, 0)
    gradient = jnp.einsum("dctis,ctis->csd", slopes, score)
    curvature = jnp.einsum("dctis,ectis->csde", slopes * weights, slopes)
    places = jax.nn.one_hot(
        unknowns.index[:, np.array(unknowns.varied)], len(unknowns), dtype=score.dtype
    )
    return (
        jnp.einsum("csd,sdp->cp", gradient, places),
        jnp.einsum("csde,sdp,seq->cpq", curvature, places, places),
    )


def log_likelihoods(
    likelihood: Likelihood,
    eta: Table,
    noise: Array,
    values: Table,
    censored: Array | None,
    weights: Table,
) -> Table:
    """Each observation's log-likelihood, for a noise level a species; 0 where it is unused."""
    used, noise = weights > 0, noise[:, None]
    eta, weights = jnp.where(used, eta, 0), jnp.where(used, weights, 1)
    terms = likelihood.log_density(values, eta, noise, weights)
    if censored is not None:
        terms = jnp.where(censored, likelihood.log_below(values, eta, noise, weights), terms)
    return jnp.where(used, terms, 0)


def _rows_used(
    problem: Problem, variation: Variation, candidates: int
) -> Int[Array, "candidates series"]:
    rows = jnp.broadcast_to(problem.observations.rows, (candidates, len(problem.observations.rows)))
    if variation.window is None:
        return rows
    return jnp.ceil(variation.window[:, None] * rows).astype(rows.dtype)


def assess(
    problem: Problem, eta: Tables, run: BlockRun, variation: Variation
) -> tuple[Evaluation, Tables, Tables]:
    """The loss of the predictors `eta`, and its gradient and Fisher information in each."""
    data, candidates = problem.observations, len(eta)

    def own_or_shared(own: Array | None, shared: Array | None) -> Array | None:
        return own if own is not None or shared is None else jnp.broadcast_to(shared, eta.shape)

    rows = _rows_used(problem, variation, candidates)
    inside = jnp.arange(eta.shape[1])[:, None, None] < rows[:, None, None, :]
    loss, rss, noise, score, information = jax.vmap(lambda *args: _score_one(problem, *args))(
        eta,
        own_or_shared(variation.values, data.values),
        own_or_shared(variation.censored, data.censored),
        jnp.where(inside, data.weights if variation.weights is None else variation.weights, 0),
    )
    code = run.code.reshape(candidates, -1).max(axis=1)
    loss = jnp.where((code == Code.OK) & jnp.isfinite(loss) & rows.any(axis=1), loss, jnp.inf)
    steps = run.steps.reshape(candidates, -1).sum(axis=1)
    return Evaluation(loss, rss, noise, code, steps), score, information


def _score_one(
    problem: Problem, eta: Table, values: Table, censored: Array | None, weights: Table
) -> tuple:
    likelihood, data = problem.likelihood, problem.observations
    used = weights > 0
    eta = jnp.where(used, eta, 0)
    exact = used if censored is None else used & ~censored
    squares = jnp.where(exact, weights * likelihood.residual(values, eta) ** 2, 0).sum(axis=(0, 2))

    def loss(eta: Table, noise: Array) -> Array:
        return -log_likelihoods(
            likelihood, eta, noise @ data.groups, values, censored, weights
        ).sum()

    # The loss is stationary in the best noise, so its derivatives can leave the noise alone.
    frozen, counts = lax.stop_gradient(eta), data.groups @ exact.sum(axis=(0, 2)).astype(eta.dtype)
    noise = likelihood.noise_guess(
        data.groups @ lax.stop_gradient(squares) / jnp.maximum(counts, 1)
    )
    noise = jnp.maximum(noise, data.least_noise)
    if likelihood.has_noise and not (likelihood.exact_noise_guess and censored is None):
        noise = _best_noise(lambda noise: loss(frozen, noise), noise, data.least_noise)

    score = jax.grad(loss)(frozen, noise)
    information = likelihood.information(frozen, (noise @ data.groups)[:, None], weights)
    if censored is not None:
        _, bend = jax.jvp(lambda eta: jax.grad(loss)(eta, noise), (frozen,), (jnp.ones_like(eta),))
        information = jnp.where(censored, jnp.maximum(bend, 0), information)
    return loss(eta, noise), squares.sum(), noise, score, jnp.where(used, information, 0)


def _best_noise(loss: Callable[[Array], Array], guess: Array, least: Array) -> Array:
    """Safeguarded Newton steps in the log of each noise level; the levels are independent."""

    def step(_: int, logs: Array) -> Array:
        slope, bend = jax.jvp(
            jax.grad(lambda logs: loss(jnp.exp(logs))), (logs,), (jnp.ones_like(logs),)
        )
        change = slope / jnp.maximum(bend, jnp.abs(slope) + 1e-30)
        return jnp.maximum(logs - change, jnp.log(least))

    return jnp.exp(lax.fori_loop(0, 16, step, jnp.log(guess)))
