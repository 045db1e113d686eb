"""The functions that text may call, and forms of them that behave at zero."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

WAVES = ("sin", "cos", "tan")
_INVERTIBLE = (*WAVES, "sinh", "cosh", "tanh")

FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs")},
    **{name: name for name in _INVERTIBLE},
    **{prefix + name: f"arc{name}" for prefix in ("a", "arc") for name in _INVERTIBLE},
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
}
"""From the name in text to the name in NumPy and JAX."""

# Within this radius 12 terms leave an error below 1e-18. Outside it, each derivative of the
# plain quotient loses at most 1.5 digits.
_SERIES_RADIUS = 1 / 32
_SERIES_TERMS = 12


def _odd_series(coefficients: list[float], sign: int = 1) -> list[float]:
    return [c for k, value in enumerate(coefficients) for c in (sign**k * value, 0.0)]


_HALF = range(_SERIES_TERMS // 2)
_SINH = [1 / math.factorial(2 * k + 1) for k in _HALF]
_TAN = [1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925]
_ARCSIN = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in _HALF]
_ARCTANH = [1 / (2 * k + 1) for k in _HALF]

VANISHING = {
    "expm1": [1 / math.factorial(k + 1) for k in range(_SERIES_TERMS)],
    "log1p": [(-1) ** k / (k + 1) for k in range(_SERIES_TERMS)],
    "sinh": _odd_series(_SINH),
    "sin": _odd_series(_SINH, -1),
    "tan": _odd_series(_TAN),
    "tanh": _odd_series(_TAN, -1),
    "arcsin": _odd_series(_ARCSIN),
    "arcsinh": _odd_series(_ARCSIN, -1),
    "arctanh": _odd_series(_ARCTANH),
    "arctan": _odd_series(_ARCTANH, -1),
}
"""The functions with f(0) = 0 and f'(0) = 1, each with the Taylor coefficients of f(u)/u."""


def over_argument(name: str, u: ArrayLike) -> Array:
    """f(u)/u for a `VANISHING` function, with its limit and derivatives at u = 0."""
    small = jnp.abs(u) < _SERIES_RADIUS
    # Each branch gets a harmless argument where it is unused, or its NaN would reach gradients.
    near, far = jnp.where(small, u, 0.0), jnp.where(small, 0.5, u)
    series = jnp.zeros_like(near)
    for coefficient in reversed(VANISHING[name]):
        series = series * near + coefficient
    return jnp.where(small, series, getattr(jnp, name)(far) / far)


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """base^exponent. JAX's own gives the constant u^0 a NaN slope at u = 0."""
    return jnp.power(jnp.where((base == 0) & (exponent == 0), 1.0, base), exponent)


def own_power(base: ArrayLike, exponent: ArrayLike, x: ArrayLike) -> Array:
    """base^exponent in the per-capita rate of x, for a base that vanishes with x.

    Below exponent 1 the slope at x = 0 is infinite. It is only ever used multiplied by x, where
    the limit is 0 and floating point gives NaN, so it is dropped.
    """
    steep = (x == 0) & jnp.less(exponent, 1)
    at_zero = jnp.power(0.0, jax.lax.stop_gradient(exponent))
    return jnp.where(steep, at_zero, power(jnp.where(steep, 1.0, base), exponent))


@jax.custom_jvp
def zero_where_absent(x: Array, change: Array) -> Array:
    """`change`, with its limit 0 at x = 0, for terms such as x log x."""
    return jnp.where(x == 0, 0.0, change)


@zero_where_absent.defjvp
def _keep_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The slope of x log x at 0 is not finite; a plain `where` would report it as 0.
    return zero_where_absent(*primals), tangents[1]
