"""Integrals over time of functions that are smooth between known breaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Panels(NamedTuple):
    """How to integrate over a history: in how many panels, and where its next break is."""

    number: int
    next_break: Callable[[Array], Array] | None


def integrate_panels(
    function: Callable[[Array], Array],
    start: Array,
    end: Array,
    panels: int,
    spare: int,
    next_break: Callable[[Array], Array] | None,
) -> Array:
    """Gauss-Legendre quadrature on about `panels` panels, none of which straddles a break.

    The result is NaN if there are more than `spare` breaks.
    """

    def area(left: Array, right: Array) -> Array:
        half = (right - left) / 2
        values = jax.vmap(function)(left + half * (1 + jnp.asarray(_NODES, left.dtype)))
        return half * jnp.tensordot(jnp.asarray(_WEIGHTS, left.dtype), values, 1)

    if next_break is None:
        edges = start + (end - start) * jnp.linspace(0, 1, panels + 1)
        return jax.vmap(area)(edges[:-1], edges[1:]).sum(axis=0)

    def advance(left: Array, _: None) -> tuple[Array, Array]:
        right, upcoming = left + 1.01 * (end - start) / panels, next_break(left)
        right = jnp.where(upcoming < right, upcoming, right)
        right = jnp.where(right < end, right, end)
        return right, area(left, right)

    reached, areas = lax.scan(advance, start, length=panels + spare)
    return jnp.where(reached >= end, areas.sum(axis=0), jnp.nan)
