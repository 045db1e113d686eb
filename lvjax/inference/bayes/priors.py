"""Prior distributions. Calling one gives its log density, in the parameter's own units."""

import math
import numbers

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, ArrayLike

from lvjax.errors import InputError

__all__ = ["Exponential", "Flat", "Gamma", "HalfNormal", "LogNormal", "Normal", "Uniform"]


class Prior(eqx.Module):
    """The base of the distributions here."""

    # An array, so that new values never recompile.
    _arguments: np.ndarray

    @property
    def support(self) -> tuple[float, float]:
        """The range outside which the density is zero."""
        return 0.0, math.inf

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{v:g}' for v in self._arguments)})"

    def _number(self, name: str, value: float, *, positive: bool = False) -> float:
        least = 0 if positive else -math.inf
        if isinstance(value, np.ndarray | jnp.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, numbers.Real) or not least < value < math.inf:
            kind = "positive" if positive else "finite"
            raise InputError(
                f"{type(self).__name__}'s {name} must be one {kind} number; got {value!r}."
            )
        return float(value)


class Normal(Prior):
    """A normal distribution with the given mean and standard deviation."""

    def __init__(self, mean: float, sd: float) -> None:
        self._arguments = np.array(
            [self._number("mean", mean), self._number("sd", sd, positive=True)]
        )

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def __call__(self, x: ArrayLike) -> Array:
        return stats.norm.logpdf(x, *self._arguments)


class LogNormal(Prior):
    """A positive value whose natural logarithm has the given mean and standard deviation."""

    def __init__(self, log_mean: float, log_sd: float) -> None:
        self._arguments = np.array(
            [self._number("log_mean", log_mean), self._number("log_sd", log_sd, positive=True)]
        )

    def __call__(self, x: ArrayLike) -> Array:
        inside = jnp.greater(x, 0)
        logs = jnp.log(jnp.where(inside, x, 1))
        return jnp.where(inside, stats.norm.logpdf(logs, *self._arguments) - logs, -jnp.inf)


class HalfNormal(Prior):
    """The absolute value of Normal(0, scale)."""

    def __init__(self, scale: float) -> None:
        self._arguments = np.array([self._number("scale", scale, positive=True)])

    def __call__(self, x: ArrayLike) -> Array:
        density = math.log(2) + stats.norm.logpdf(x, 0, self._arguments[0])
        return jnp.where(jnp.less(x, 0), -jnp.inf, density)


class Uniform(Prior):
    """Equal density from low to high."""

    def __init__(self, low: float, high: float) -> None:
        self._arguments = np.array([self._number("low", low), self._number("high", high)])
        if not low < high:
            raise InputError(f"Uniform needs low < high; got {low!r} and {high!r}.")

    @property
    def support(self) -> tuple[float, float]:
        return float(self._arguments[0]), float(self._arguments[1])

    def __call__(self, x: ArrayLike) -> Array:
        low, high = self._arguments
        return jnp.where(jnp.less(x, low) | jnp.greater(x, high), -jnp.inf, -jnp.log(high - low))


class Gamma(Prior):
    """A gamma distribution with mean shape / rate."""

    def __init__(self, shape: float, rate: float) -> None:
        self._arguments = np.array(
            [self._number("shape", shape, positive=True), self._number("rate", rate, positive=True)]
        )

    def __call__(self, x: ArrayLike) -> Array:
        return stats.gamma.logpdf(x, self._arguments[0], scale=1 / self._arguments[1])


class Exponential(Prior):
    """An exponential distribution with mean 1 / rate."""

    def __init__(self, rate: float) -> None:
        self._arguments = np.array([self._number("rate", rate, positive=True)])

    def __call__(self, x: ArrayLike) -> Array:
        return stats.expon.logpdf(x, scale=1 / self._arguments[0])


class Flat(Prior):
    """Equal density everywhere. Without bounds it is improper, and so may the posterior be."""

    def __init__(self) -> None:
        self._arguments = np.zeros(0)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.zeros(jnp.shape(x))
