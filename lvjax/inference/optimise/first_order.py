"""Minimising a fit's objective with any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from lvjax.inference.likelihood import Variation
from lvjax.inference.problem.objective import Objective, evaluate
from lvjax.inference.problem.unknowns import Theta, Thetas, Unknowns
from lvjax.integrate.derivatives import with_forward_gradient

# Steps without progress before the optimiser's updates are halved, and the halvings that end it.
_PATIENCE = 60
_HALVINGS = 8


class Descent(NamedTuple):
    """The best point seen, its loss, and the steps taken."""

    theta: Array
    loss: Array
    steps: Array


class _OptaxState(NamedTuple):
    theta: Theta
    optimizer: Any
    best: Descent
    idle: Array
    halvings: Array


def _follow(
    loss: Callable[[Theta], Array],
    optimizer: optax.GradientTransformation,
    theta: Theta,
    unknowns: Unknowns,
    iterations: ArrayLike,
    tolerance: ArrayLike,
) -> Descent:
    """Follow `optimizer` within bounds, and return the best point.

    A constant learning rate circles an optimum for ever, and a long step can land where the model
    blows up. In either case the run resumes from its best point with half the step.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    lower, upper = unknowns.lower, unknowns.upper

    def bounded(theta: Theta) -> Array:
        return loss(jnp.where(theta < lower, lower, jnp.where(theta > upper, upper, theta)))

    def iterate(state: _OptaxState) -> _OptaxState:
        value, gradient = jax.value_and_grad(bounded)(state.theta)
        sound = jnp.isfinite(value + gradient.sum())
        blocked = ((state.theta <= lower) & (gradient > 0)) | (
            (state.theta >= upper) & (gradient < 0)
        )
        gradient = jnp.where(sound & ~blocked, gradient, 0)
        updates, memory = optimizer.update(
            gradient, state.optimizer, state.theta, value=value, grad=gradient, value_fn=bounded
        )
        better = sound & (value < state.best.loss)
        best = Descent(
            jnp.where(better, state.theta, state.best.theta),
            jnp.where(better, value, state.best.loss),
            state.best.steps + 1,
        )
        idle = jnp.where(sound & (value < state.best.loss - tolerance), 0, state.idle + 1)
        retreat = ~sound | (idle >= _PATIENCE)
        moved = jnp.clip(state.theta + 0.5**state.halvings * jnp.asarray(updates), lower, upper)
        return _OptaxState(
            jnp.where(retreat, best.theta, moved),
            jax.tree.map(lambda new, old: jnp.where(sound, new, old), memory, state.optimizer),
            best,
            jnp.where(retreat, 0, idle),
            jnp.where(
                sound & (gradient @ gradient < 1e-4 * tolerance),
                _HALVINGS + 1,
                state.halvings + retreat,
            ),
        )

    def unfinished(state: _OptaxState) -> Array:
        return (state.best.steps < iterations) & (state.halvings <= _HALVINGS)

    theta, none = jnp.clip(theta, lower, upper), jnp.zeros((), int)
    best = Descent(theta, jnp.array(jnp.inf, theta.dtype), none)
    return lax.while_loop(
        unfinished, iterate, _OptaxState(theta, optimizer.init(theta), best, none, none)
    ).best


@eqx.filter_jit
def descend(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    theta: Thetas,
    variation: Variation,
    iterations: Int[ArrayLike, ""],
    tolerance: Float[ArrayLike, ""],
) -> Descent:
    """Minimise the objective from each row of `theta`, differentiating in the solver's mode."""
    unknowns, likelihood, _ = objective
    # Per observation, so that a learning rate means the same for any amount of data.
    count = likelihood.data.used.sum()
    reverse = likelihood.dynamics.options.mode == "reverse"

    def one(theta: Theta, variation: Variation) -> Descent:
        alone = jax.tree.map(lambda leaf: leaf[None], variation)

        def loss(theta: Theta) -> Array:
            return evaluate(objective, theta[None], alone)[0][0] / count

        differentiable = loss if reverse else with_forward_gradient(loss)
        return _follow(differentiable, optimizer, theta, unknowns, iterations, tolerance / count)

    descent = lax.map(lambda batch: one(*batch), (theta, variation))
    return descent._replace(loss=descent.loss * count)
