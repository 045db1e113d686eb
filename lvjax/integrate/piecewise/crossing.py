"""Where, within a step, a species first falls below its threshold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.integrate.piecewise.dense import Polynomial, Scalar, along

_SAMPLES = np.linspace(0, 1, 9)


def first_crossing(
    margins: Polynomial, watched: Bool[Array, " state"]
) -> tuple[Scalar, Bool[Array, " state"]]:
    """The fraction of the step at which a margin first turns negative, and whose it is, if any."""
    fixed = lax.stop_gradient(margins)
    samples = jnp.asarray(_SAMPLES[:, None], fixed.dtype)
    values = along(fixed[:, None], samples)
    # A trough may dip below the threshold between two samples.
    trough = samples[jnp.argmin(values, axis=0), 0]
    for _ in range(2):
        slope, bend = jax.jvp(lambda u: _slope(fixed, u), (trough,), (jnp.ones_like(trough),))
        trough = jnp.clip(trough - slope / jnp.where(bend > 0, bend, jnp.inf), 0, 1)
    below = jnp.minimum(
        jnp.where(values < 0, samples, jnp.inf).min(axis=0),
        jnp.where(along(fixed, trough) < 0, trough, jnp.inf),
    )
    crosses = watched & (below < jnp.inf)
    fractions = _bisect(fixed, jnp.where(crosses, below, 0))
    first = crosses & (jnp.arange(len(crosses)) == jnp.argmin(jnp.where(crosses, fractions, 2)))

    # The implicit function theorem gives the derivative, unless the step began below.
    slope, value = _slope(fixed, fractions), along(margins, fractions)
    moving = first & (fractions > 0) & (slope < 0)
    shift = (lax.stop_gradient(value) - value) / jnp.where(moving, slope, 1)
    return jnp.where(first, fractions + jnp.where(moving, shift, 0), 0).sum(), first


def _slope(path: Polynomial, fraction: Array) -> Array:
    return jax.jvp(lambda u: along(path, u), (fraction,), (jnp.ones_like(fraction),))[1]


def _bisect(margins: Polynomial, below: Float[Array, " state"]) -> Float[Array, " state"]:
    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        under = along(margins, middle) < 0
        return jnp.where(under, bracket[0], middle), jnp.where(under, middle, bracket[1])

    resolution = 4 * jnp.finfo(below.dtype).eps
    above = jnp.maximum(below - float(_SAMPLES[1]), 0)
    return lax.while_loop(lambda b: jnp.any(b[1] - b[0] > resolution), halve, (above, below))[1]
