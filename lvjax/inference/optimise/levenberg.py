"""Levenberg-Marquardt within bounds, for a batch of candidates that share each evaluation.

Libraries' solvers take one candidate and rely on `vmap`; the block integrator is several times
faster than that, and likelihoods other than least squares need Fisher's curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lvjax.analysis import linalg
from lvjax.inference.likelihood import Variation
from lvjax.inference.problem.objective import Objective, Quadratic, linearise
from lvjax.inference.problem.unknowns import Thetas
from lvjax.integrate.devices import map_blocks
from lvjax.models.arrays import AnyArray

# The longest move in one coordinate: a factor of about e^2 in a parameter.
_LONGEST_STEP = 2.0

# Candidates in one block. Each has a tangent for every unknown, so blocks are small.
_BLOCK = 64


class Minimum(NamedTuple):
    """Where each candidate ended.

    Attributes:
        gap: How much lower the loss could go, by the local quadratic.
    """

    theta: Thetas
    quadratic: Quadratic
    gap: Float[AnyArray, " candidates"]
    converged: Bool[AnyArray, " candidates"]
    iterations: Int[AnyArray, " candidates"]


class _LevenbergState(NamedTuple):
    minimum: Minimum
    trial: Thetas
    promised: Float[AnyArray, " candidates"]
    damping: Float[AnyArray, " candidates"]
    done: Bool[AnyArray, " candidates"]


def minimise(
    expand: Callable[[Thetas, Array], Quadratic],
    theta: Thetas,
    lower: ArrayLike,
    upper: ArrayLike,
    iterations: ArrayLike,
    tolerance: ArrayLike,
) -> Minimum:
    """Descend until the loss can fall by less than `tolerance`, in units of log-likelihood.

    `expand(theta, wanted)` gives the local quadratic; it may skip candidates that are not wanted.
    A coordinate with equal bounds is held fixed.
    """

    # Traced once, although both its shapes and the loop need it.
    expand = jax.jit(expand)

    def iterate(state: _LevenbergState) -> _LevenbergState:
        old = state.minimum
        new = expand(state.trial, ~state.done)
        sound = jnp.isfinite(new.loss + new.gradient.sum(axis=1) + new.curvature.sum(axis=(1, 2)))
        first = old.iterations < 0
        better = ~state.done & sound & (new.loss < old.quadratic.loss)
        new = new._replace(loss=jnp.where(sound, new.loss, jnp.inf))
        theta, quadratic = jax.tree.map(
            lambda a, b: jnp.where(better | first, a.T, b.T).T,
            (state.trial, new),
            (old.theta, old.quadratic),
        )

        # Nielsen's rule: relax as far as the quadratic's promise came true.
        gain = (old.quadratic.loss - new.loss) / state.promised
        factor = jnp.where(better, jnp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 5.0)
        steepest = jnp.diagonal(quadratic.curvature, axis1=1, axis2=2).max(axis=1)
        damping = jnp.where(first, 1e-5 * steepest, state.damping * jnp.minimum(factor, 5.0))
        damping = jnp.maximum(damping, _least_damping(steepest))

        step = jnp.clip(
            _damped_step(quadratic, theta, lower, upper, damping), -_LONGEST_STEP, _LONGEST_STEP
        )
        trial = jnp.clip(theta + step, lower, upper)
        move = trial - theta
        promised = -jnp.sum(
            move * (quadratic.gradient + 0.5 * jnp.matvec(quadratic.curvature, move)), axis=1
        )

        gap, settled = optimality(quadratic, theta, lower, upper)
        stalled = ~better & (jnp.abs(promised) < 1e-2 * tolerance) | (
            jnp.abs(move).max(axis=1) < 1e-13
        )
        count = old.iterations + ~state.done
        done = (gap < tolerance) | stalled | (count >= iterations) | ~jnp.isfinite(quadratic.loss)
        minimum = Minimum(theta, quadratic, gap, settled, count)
        return _LevenbergState(
            minimum, trial, jnp.maximum(promised, 1e-30), damping, state.done | done
        )

    theta = jnp.clip(theta, lower, upper)
    zero, no = jnp.zeros(len(theta), theta.dtype), jnp.zeros(len(theta), bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, theta, no))
    minimum = Minimum(
        theta, blank._replace(loss=zero + jnp.inf), zero, no, jnp.full(len(theta), -1)
    )
    start = _LevenbergState(minimum, theta, zero + 1, zero, no)
    return lax.while_loop(lambda state: ~state.done.all(), iterate, start).minimum


def optimality(
    quadratic: Quadratic, theta: Thetas, lower: ArrayLike, upper: ArrayLike
) -> tuple[Array, Array]:
    """How far the loss could still fall, and whether that is too little to matter."""
    steepest = jnp.diagonal(quadratic.curvature, axis1=1, axis2=2).max(axis=1)
    # The floor discounts directions in which a whole e-fold would hardly change the loss.
    step = _damped_step(quadratic, theta, lower, upper, 1e-3 + _least_damping(steepest))
    gap = -0.5 * jnp.sum(step * quadratic.gradient, axis=1)
    # Exact data leave only the solver's own error, so there the size of the step decides.
    resolution = 1e2 * jnp.sqrt(jnp.finfo(theta.dtype).eps)
    settled = (gap < 1e-3) | (jnp.abs(step).max(axis=1) < jnp.minimum(10 * resolution, 1e-3))
    return gap, settled & jnp.isfinite(quadratic.loss)


@eqx.filter_jit
def descend(
    objective: Objective,
    theta: Thetas,
    variation: Variation,
    iterations: Int[ArrayLike, ""],
    tolerance: Float[ArrayLike, ""],
    held: Bool[ArrayLike, "candidates unknowns"] | None = None,
) -> Minimum:
    """Minimise the objective from each row of `theta`, on all cores; `held` entries stay."""
    traced, static = eqx.partition((objective, iterations, tolerance), eqx.is_array)

    def block(batch: tuple, traced: tuple) -> Minimum:
        theta, variation, held = batch
        objective, iterations, tolerance = eqx.combine(traced, static)
        lower, upper = objective.unknowns.lower, objective.unknowns.upper
        if held is not None:
            lower, upper = jnp.where(held, theta, lower), jnp.where(held, theta, upper)

        def expand(theta: Thetas, wanted: Array) -> Quadratic:
            # An empty window keeps a finished candidate from slowing its block.
            window = jnp.where(wanted, 1.0 if variation.window is None else variation.window, 0)
            return linearise(objective, theta, variation._replace(window=window))

        return minimise(expand, theta, lower, upper, iterations, tolerance)

    return map_blocks(block, (theta, variation, held), traced, _BLOCK)


def _least_damping(steepest: Array) -> Array:
    return 100 * jnp.finfo(steepest.dtype).eps * steepest + 1e-12


def _damped_step(
    quadratic: Quadratic, theta: Thetas, lower: ArrayLike, upper: ArrayLike, damping: Array
) -> Thetas:
    """The damped Newton step, in the coordinates that no bound is blocking."""
    gradient = quadratic.gradient
    free = ~(((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0)))
    matrix = jnp.where(free[:, :, None] & free[:, None, :], quadratic.curvature, 0)
    matrix += damping[:, None, None] * jnp.eye(theta.shape[1], dtype=theta.dtype)
    return -jax.vmap(linalg.solve)(matrix, jnp.where(free, gradient, 0))
