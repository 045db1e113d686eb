"""Seasons as a sum of sines and cosines."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.errors import InputError
from lvjax.fusion import stored
from lvjax.models.scenario.coefficient import Coefficient, Scalar

# Taylor's series of sin(pi r) / r in r^2. Within a quarter turn, the rest is below 2e-18.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


class Fourier(Coefficient):
    """mean + the sum over k of sin[k] sin(w_k t) + cos[k] cos(w_k t).

    Args:
        mean: The average.
        sin: The amplitude of the sine, or a list of one for each term; likewise `cos`.
        period: Makes the terms harmonics, w_k = 2 pi (k + 1) / period.
        frequencies: The angular frequencies w_k, in place of a period. They need not be
            commensurate, which gives an almost periodic function.
    """

    _known: ClassVar = ("period", "frequencies")

    def __init__(
        self,
        *,
        mean: Any,
        sin: Any = None,
        cos: Any = None,
        period: Any = None,
        frequencies: Any = None,
    ) -> None:
        if (period is None) == (frequencies is None):
            raise InputError("Fourier needs either a period or frequencies, and not both.")
        if sin is None and cos is None:
            raise InputError("Fourier needs amplitudes: give sin, cos or both.")
        self._declare(
            numbers={"mean": mean, "period": period},
            lists={"sin": sin, "cos": cos, "frequencies": frequencies},
            constraints={"period": "positive", "frequencies": "positive"},
        )
        for name in {"sin", "cos"} & set(self.parameters) if period is None else ():
            if (count := self._count(name)) != self._count("frequencies"):
                raise InputError(
                    f"Fourier has {self._count('frequencies')} frequencies, but {count} "
                    f"amplitudes in {name}."
                )

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def longest_step(self) -> Scalar:
        return 2 * np.pi / 16 / self._frequencies().max()

    def _count(self, name: str) -> int:
        return math.prod(self._shape(name)) if name in self.parameters else 0

    def _frequencies(self) -> Float[Array, " terms"]:
        if self.repeat_period is None:
            return jnp.atleast_1d(self.frequencies)
        harmonics = jnp.arange(1, max(self._count("sin"), self._count("cos")) + 1)
        return harmonics * (2 * np.pi / self.repeat_period)

    def _sum(self, term: Callable[[Callable[[Array], Array], Array], Array]) -> Scalar:
        """The sum of each amplitude times `term(sine or cosine, frequency)`."""
        frequencies = self._frequencies()
        return sum(  # type: ignore[return-value]
            jnp.sum(self.parameters[name] * term(wave, frequencies[: self._count(name)]))
            for name, wave in [("sin", sine), ("cos", cosine)]
            if name in self.parameters
        )

    def value_at(self, t: Scalar) -> Scalar:
        return self.mean + self._sum(lambda wave, w: wave(w * t))

    def _integral(self, start: Scalar, end: Scalar) -> Scalar:
        middle, half = (start + end) / 2, (end - start) / 2
        return 2 * half * self.mean + 2 * self._sum(
            lambda wave, w: wave(w * middle) * sine(w * half) / w
        )

    def _times_of_extremes(self) -> np.ndarray:
        laps = 1 if self.repeat_period is not None else 64
        return np.linspace(0, laps * 2 * np.pi / float(self._frequencies().min()), 4097)


def sine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sine in plain arithmetic. Its error is that of rounding the angle.

    On a CPU, XLA's own calls the C library for one number at a time, and again in every loop that
    uses the result, which would be most of the time of a seasonal ensemble.
    """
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
