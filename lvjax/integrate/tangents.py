"""The reverse derivative of a batch, from each member's Jacobian by forward mode.

With few inputs this is many times quicker than a reverse pass, which must keep every lane fixed
and compute each step again.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def count_inputs(own: Any, shared: Any) -> int:
    """The numbers that one member depends on. The leaves of `own` have a leading member axis."""
    return sum(map(math.prod, _shapes(own, shared)))


def vjp_by_tangents(function: Callable[[tuple], tuple], own: Any, shared: Any) -> tuple:
    """As `jax.vjp(function, (own, shared), has_aux=True)`, where members are independent.

    Every result has a leading member axis. One that is not finite has no derivative.
    """
    leaves, tree = jax.tree.flatten((own, shared))
    shapes = _shapes(own, shared)

    def along(direction: Array) -> tuple:
        parts = zip(_split(direction, shapes), leaves, strict=True)
        tangents = [jnp.broadcast_to(part, leaf.shape).astype(leaf.dtype) for part, leaf in parts]
        return jax.jvp(
            function, ((own, shared),), (jax.tree.unflatten(tree, tangents),), has_aux=True
        )

    basis = jnp.eye(count_inputs(own, shared))
    values, slopes, rest = jax.vmap(along, out_axes=(None, 0, None))(basis)
    return values, jax.tree_util.Partial(_pull_back, own, shared, values, slopes), rest


def _pull_back(own: Any, shared: Any, values: Any, slopes: Any, bars: Any) -> tuple:
    def weighted(value: Array, slope: Array, bar: Array) -> Array:
        bar = jnp.where(jnp.isfinite(value), bar, 0)
        slope = jnp.where(jnp.isfinite(slope) | (bar != 0), slope, 0)
        return (slope * bar).sum(axis=range(2, slope.ndim)).T

    total: Any = sum(jax.tree.leaves(jax.tree.map(weighted, values, slopes, bars)))
    leaves, tree = jax.tree.flatten((own, shared))
    parts = jax.vmap(partial(_split, shapes=_shapes(own, shared)))(total)
    gradients = [
        (part if part.ndim == leaf.ndim else part.sum(axis=0)).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return (jax.tree.unflatten(tree, gradients),)


def _shapes(own: Any, shared: Any) -> list[tuple[int, ...]]:
    each = [leaf.shape[1:] for leaf in jax.tree.leaves(own)]
    return each + [leaf.shape for leaf in jax.tree.leaves(shared)]


def _split(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
