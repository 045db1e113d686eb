"""The observation model: from the state, to what is measured, to the scatter of its values."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.analysis.units import Sizes
from lvjax.inference.observation.errors import ErrorModel
from lvjax.inference.observation.values import Observations, Table
from lvjax.models.arrays import AnyArray

NoiseLevels = Float[AnyArray, " species"]


class Misfit(NamedTuple):
    """How badly predictors fit the data, at the noise levels that suit them best.

    Attributes:
        loss: The negative log-likelihood.
        score: Its derivative in each predictor, and `information` the Fisher information in each.
    """

    loss: Float[Array, ""]
    rss: Float[Array, ""]
    noise: Float[Array, " groups"]
    score: Table
    information: Table


class ObservationModel(eqx.Module):
    """Each species is measured directly, with independent errors.

    The rest of a fit sees measurements only through these methods. To measure something else,
    override `measure`; for another distribution of single values, give other `errors`; for values
    that depend on each other, override `log_densities` and `draw`. Every table ends in the axes
    (species, series). A predictor `eta` is what is measured, on the scale of the errors.

    Attributes:
        groups: Which species share a noise level, as rows of zeros and ones.
        least_noise: The lowest noise level of each group, which keeps exact data finite.
    """

    errors: ErrorModel
    groups: Float[AnyArray, "groups species"]
    least_noise: Float[AnyArray, " groups"]

    def measure(self, xs: Table, log_xs: Table) -> tuple[Table, Table]:
        """What would be measured without error in these states, and its logarithm."""
        return xs, log_xs

    def predictors(self, xs: Table, log_xs: Table) -> Table:
        """The `eta` of these states."""
        measured, logs = self.measure(xs, log_xs)
        return logs if self.errors.logarithmic else measured

    def log_densities(self, eta: Table, noise: NoiseLevels, data: Observations) -> Table:
        """Each value's log-likelihood; 0 where it is unused."""
        used, noise = data.weights > 0, noise[:, None]
        arguments = data.values, jnp.where(used, eta, 0), noise, jnp.where(used, data.weights, 1)
        terms = self.errors.log_density(*arguments)
        if data.censored is not None:
            terms = jnp.where(data.censored, self.errors.log_below(*arguments), terms)
        return jnp.where(used, terms, 0)

    def residuals(self, eta: Table, data: Observations) -> Table:
        """Each value's error, on the scale of the error model; NaN where it is censored."""
        return _uncensored(self.errors.residual(data.values, eta), data)

    def standardise(self, eta: Table, noise: NoiseLevels, data: Observations) -> Table:
        """The residuals over their expected size."""
        standard = self.errors.standardise(data.values, eta, noise[:, None], data.weights)
        return _uncensored(standard, data)

    def mean_predictor(self, data: Observations) -> Float[np.ndarray, "species series"]:
        """The `eta` of each species' mean in each series, which a model should improve on."""
        used, errors = data.weights > 0, self.errors
        with np.errstate(all="ignore"):
            in_logs = errors.logarithmic and not errors.counts
            scaled = np.log(data.values) if in_logs else data.values
            mean = (used * scaled).sum(axis=0) / used.sum(axis=0)
            return np.log(mean) if errors.counts else mean

    def draw(
        self, rng: np.random.Generator, xs: np.ndarray, noise: AnyArray, weights: AnyArray | float
    ) -> np.ndarray:
        """Random measurements of the states `xs`. The last axis of `noise` is the species."""
        with np.errstate(all="ignore"):
            measured = np.asarray(self.measure(xs, np.log(xs))[0])
        return self.errors.draw(rng, measured, noise[..., None], np.asarray(weights))

    def misfit(self, eta: Table, data: Observations) -> Misfit:
        """The loss of `eta` with the noise levels profiled out, and its derivatives."""
        errors, groups, censored = self.errors, self.groups, data.censored
        used = data.weights > 0
        eta = jnp.where(used, eta, 0)
        exact = used if censored is None else used & ~censored
        squares = jnp.where(exact, data.weights * errors.residual(data.values, eta) ** 2, 0)
        squares = squares.sum(axis=(0, 2))

        def loss(eta: Table, noise: Array) -> Array:
            return -self.log_densities(eta, noise @ groups, data).sum()

        # The loss is stationary in the best noise, so its derivatives can leave the noise alone.
        frozen, counts = lax.stop_gradient(eta), groups @ exact.sum(axis=(0, 2)).astype(eta.dtype)
        noise = errors.noise_guess(groups @ lax.stop_gradient(squares) / jnp.maximum(counts, 1))
        noise = jnp.maximum(noise, self.least_noise)
        if errors.has_noise and not (errors.exact_noise_guess and censored is None):
            noise = _best_noise(lambda noise: loss(frozen, noise), noise, self.least_noise)

        score = jax.grad(loss)(frozen, noise)
        information = errors.information(frozen, (noise @ groups)[:, None], data.weights)
        if censored is not None:
            ones = jnp.ones_like(eta)
            _, bend = jax.jvp(lambda eta: jax.grad(loss)(eta, noise), (frozen,), (ones,))
            information = jnp.where(censored, jnp.maximum(bend, 0), information)
        return Misfit(
            loss(eta, noise), squares.sum(), noise, score, jnp.where(used, information, 0)
        )


def make_observation_model(
    errors: ErrorModel, noise: str, data: Observations, sizes: Sizes
) -> ObservationModel:
    """The model with one `noise` level that is "shared", or with one for each "species"."""
    count = len(sizes.abundance)
    groups = np.eye(count) if noise == "species" else np.ones((1, count))
    if errors.logarithmic:
        least = np.full(len(groups), 1e-3 if errors.counts else 1e-6)
    else:
        least = 1e-6 * (groups * sizes.abundance).max(axis=1)
    return ObservationModel(errors, groups, least * np.sqrt(data.weights.max()))


def _uncensored(table: Table, data: Observations) -> np.ndarray:
    return np.asarray(table) if data.censored is None else np.where(data.censored, np.nan, table)


def _best_noise(loss: Callable[[Array], Array], guess: Array, least: AnyArray) -> Array:
    """Safeguarded Newton steps in the log of each noise level; the levels are independent."""

    def step(_: int, logs: Array) -> Array:
        slope, bend = jax.jvp(
            jax.grad(lambda logs: loss(jnp.exp(logs))), (logs,), (jnp.ones_like(logs),)
        )
        change = slope / jnp.maximum(bend, jnp.abs(slope) + 1e-30)
        return jnp.maximum(logs - change, jnp.log(least))

    return jnp.exp(lax.fori_loop(0, 16, step, jnp.log(guess)))
