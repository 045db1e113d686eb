"""Hints that steer how XLA fuses the arithmetic of a block on a CPU."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def stored(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`value` itself, computed once; NaN where it is infinite.

    XLA recomputes sums and products inside every loop that uses them, however long the chain, and
    drops optimisation barriers before it fuses. It does store a quotient.
    """
    return value / (1 + 0 * lax.stop_gradient(value))


def row_max(rows: Float[Array, "rows *members"]) -> Float[Array, "*members"]:
    """The largest entry for each member. A reduction over a short first axis is not vectorised."""
    return functools.reduce(jnp.maximum, rows) if len(rows) <= 8 else jnp.max(rows, axis=0)
