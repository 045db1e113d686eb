"""Minimising a fit's loss with any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from lvjax.analysis.forward import with_forward_gradient
from lvjax.inference.problem import Problem, Thetas, Variation, evaluate

Theta = Float[Array, " unknowns"]

# Steps without progress before the optimiser's updates are halved, and the halvings that end it.
_PATIENCE = 60
_HALVINGS = 8


class Descent(NamedTuple):
    """The best point seen, its loss, and the steps taken."""

    theta: Array
    loss: Array
    steps: Array


class _State(NamedTuple):
    theta: Theta
    optimizer: Any
    best: Descent
    idle: Array
    halvings: Array


def run_optimizer(
    loss: Callable[[Theta], Array],
    optimizer: optax.GradientTransformation,
    theta: Theta,
    lower: ArrayLike,
    upper: ArrayLike,
    iterations: ArrayLike,
    tolerance: ArrayLike,
) -> Descent:
    """Follow `optimizer` within bounds, and return the best point.

    A constant learning rate circles an optimum for ever, and a long step can land where the model
    blows up. In either case the run resumes from its best point with half the step.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def bounded(theta: Theta) -> Array:
        return loss(jnp.where(theta < lower, lower, jnp.where(theta > upper, upper, theta)))

    def iterate(state: _State) -> _State:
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
        return _State(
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

    def unfinished(state: _State) -> Array:
        return (state.best.steps < iterations) & (state.halvings <= _HALVINGS)

    theta, none = jnp.clip(theta, lower, upper), jnp.zeros((), int)
    best = Descent(theta, jnp.array(jnp.inf, theta.dtype), none)
    return lax.while_loop(
        unfinished, iterate, _State(theta, optimizer.init(theta), best, none, none)
    ).best


@eqx.filter_jit
def optimise(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    theta: Thetas,
    variation: Variation,
    iterations: Int[ArrayLike, ""],
    tolerance: Float[ArrayLike, ""],
) -> Descent:
    """Minimise the problem's loss from each row of `theta`, in the mode of `problem.options`."""
    # Per observation, so that a learning rate means the same for any amount of data.
    count = (problem.observations.weights > 0).sum()

    def one(theta: Theta, variation: Variation) -> Descent:
        alone = jax.tree.map(lambda leaf: leaf[None], variation)

        def loss(theta: Theta) -> Array:
            return evaluate(problem, theta[None], alone).loss[0] / count

        return run_optimizer(
            loss if problem.options.mode == "reverse" else with_forward_gradient(loss),
            optimizer,
            theta,
            problem.unknowns.lower,
            problem.unknowns.upper,
            iterations,
            tolerance / count,
        )

    descent = lax.map(lambda batch: one(*batch), (theta, variation))
    return descent._replace(loss=descent.loss * count)
