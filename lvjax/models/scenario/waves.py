"""Sine and cosine in plain arithmetic.

On a CPU, XLA's own call the C library for one number at a time, and again in every loop that uses
the result. That was most of the time of a seasonal ensemble.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvjax.fusion import stored

# Taylor's series of sin(pi r) / r in r^2. Within a quarter turn, the rest is below 2e-18.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Its error is that of rounding the angle."""
    return _sine_of_half_turns(angle * (1 / math.pi))


def cosine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _sine_of_half_turns(angle * (1 / math.pi) + 0.5)


@jax.custom_jvp
@jax.jit
def _sine_of_half_turns(count: Array) -> Array:
    lap = count - 2 * jnp.floor(0.5 * count + 0.25)
    rest = jnp.minimum(lap, 1 - lap)
    total = _SERIES[-1]
    for term in reversed(_SERIES[:-1]):
        total = term + rest**2 * total
    return stored(rest * total)


@_sine_of_half_turns.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (count,), (change,) = primals, tangents
    return _sine_of_half_turns(count), math.pi * _sine_of_half_turns(count + 0.5) * change
