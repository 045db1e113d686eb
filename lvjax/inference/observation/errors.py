"""Error models: how one observation scatters about what it measures.

Each acts on a predictor `eta`, the abundance or its logarithm. Densities are complete and in the
units of the data, so that information criteria can compare error models.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array

from lvjax.errors import unknown_name
from lvjax.models.arrays import AnyArray


class ErrorModel(eqx.Module):
    """The distribution of a value, given its predictor. The methods act entry by entry.

    Attributes:
        logarithmic: Whether the predictor is a logarithm.
        counts: Whether values are whole numbers, with probabilities in place of densities.
        has_noise: Whether it has a noise level to estimate.
        exact_noise_guess: Whether `noise_guess` is the maximum-likelihood noise of uncensored data.
    """

    logarithmic: ClassVar[bool] = True
    counts: ClassVar[bool] = False
    has_noise: ClassVar[bool] = True
    exact_noise_guess: ClassVar[bool] = False

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        raise NotImplementedError

    def log_below(self, limit: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        """The log probability of a value below `limit`."""
        raise NotImplementedError

    def information(self, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        """The Fisher information about `eta`."""
        raise NotImplementedError

    def residual(self, y: AnyArray, eta: AnyArray) -> Array:
        """What `rss` squares: the error on this model's own scale."""
        return (jnp.log(y) if self.logarithmic else y) - eta

    def standardise(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        """The residual over its expected size."""
        return self.residual(y, eta) * jnp.sqrt(weight) / noise

    def noise_guess(self, mean_square: AnyArray) -> Array:
        """A noise level from the mean of the weighted squared residuals."""
        return jnp.sqrt(mean_square)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        """Random observations of the abundances `x`."""
        raise NotImplementedError


class NormalErrors(ErrorModel):
    logarithmic: ClassVar = False
    exact_noise_guess: ClassVar = True

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        precision = weight / noise**2
        return 0.5 * (jnp.log(precision / (2 * math.pi)) - precision * self.residual(y, eta) ** 2)

    def information(self, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return weight / noise**2

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        return x + noise / np.sqrt(weight) * rng.standard_normal(x.shape)


class LognormalErrors(NormalErrors):
    logarithmic: ClassVar = True

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return super().log_density(y, eta, noise, weight) - jnp.log(y)

    def log_below(self, limit: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return special.log_ndtr(self.standardise(limit, eta, noise, weight))

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        return x * np.exp(super().draw(rng, np.zeros_like(x), noise, weight))


class StudentTErrors(ErrorModel):
    """Student's t on log abundance: lognormal errors that outliers cannot pull far."""

    df: float = eqx.field(static=True)

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return stats.t.logpdf(jnp.log(y), self.df, eta, noise / jnp.sqrt(weight)) - jnp.log(y)

    def log_below(self, limit: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        z = self.standardise(limit, eta, noise, weight)
        # The tail formula has no derivative at z = 0, where the density's own tangent serves.
        central = jnp.abs(z) < 1e-4
        far = jnp.where(central, 1, z)
        tail = 0.5 * special.betainc(self.df / 2, 0.5, self.df / (self.df + far**2))
        below = jnp.where(z < 0, tail, 1 - tail)
        return jnp.log(jnp.where(central, 0.5 + z * stats.t.pdf(0.0, self.df), below))

    def information(self, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return weight / noise**2 * (self.df + 1) / (self.df + 3)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        return x * np.exp(noise / np.sqrt(weight) * rng.standard_t(self.df, x.shape))


class PoissonErrors(ErrorModel):
    counts: ClassVar = True
    has_noise: ClassVar = False

    def residual(self, y: AnyArray, eta: AnyArray) -> Array:
        return (y - jnp.exp(eta)) * jnp.exp(-eta / 2)

    def standardise(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return (y * jnp.exp(-eta) - 1) * jnp.sqrt(self.information(eta, noise, weight))

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return weight * (y * eta - jnp.exp(eta) - special.gammaln(y + 1))

    def information(self, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return weight * jnp.exp(eta)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        # Past this mean NumPy refuses, and the scatter is below rounding anyway.
        usable = x < 1e17
        return np.where(usable, rng.poisson(np.where(usable, x, 0)), x)


class NegativeBinomialErrors(PoissonErrors):
    """Counts of mean m and variance m + (noise * m)^2."""

    has_noise: ClassVar = True

    def log_density(self, y: AnyArray, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        size, log_size = noise**-2, -2 * jnp.log(noise)
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return weight * (
            ways - size * jnp.logaddexp(0, eta - log_size) - y * jnp.logaddexp(0, log_size - eta)
        )

    def information(self, eta: AnyArray, noise: AnyArray, weight: AnyArray) -> Array:
        return weight / (jnp.exp(-eta) + noise**2)

    def noise_guess(self, mean_square: AnyArray) -> Array:
        return jnp.full_like(mean_square, 0.3)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, noise: AnyArray, weight: AnyArray
    ) -> np.ndarray:
        size = np.broadcast_to(np.asarray(noise) ** -2.0, x.shape)
        return super().draw(rng, x * rng.gamma(size, 1 / size), noise, weight)


def make_error_model(error: str, df: float) -> ErrorModel:
    """The error model called `error`; `df` is used by Student's t alone."""
    models = {
        "lognormal": LognormalErrors(),
        "normal": NormalErrors(),
        "student-t": StudentTErrors(float(df)),
        "poisson": PoissonErrors(),
        "negative-binomial": NegativeBinomialErrors(),
    }
    if not isinstance(error, str) or error not in models:
        raise unknown_name("error model", error, list(models))
    return models[error]
