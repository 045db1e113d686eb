"""What one value says about a log abundance that is known as a Gaussian.

The value's probability Z is its density averaged over that Gaussian. The first two derivatives of
log Z in the Gaussian's mean give the exact mean and variance after the value is seen. Keeping
just those is assumed-density filtering, which for lognormal errors is Kalman's update.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array

from lvjax.inference.observation.errors import ErrorModel, LognormalErrors, StudentTErrors
from lvjax.models.arrays import AnyArray

_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_NEWTON_STEPS = 4
_MIXTURE_NODES = 32


class Measurement(NamedTuple):
    """Values, entry by entry. One of weight 0 says nothing.

    Attributes:
        censored: Where the value is a detection limit that the truth was below; None if nowhere.
        noise_square: The square of the noise level.
    """

    value: AnyArray
    weight: AnyArray
    censored: AnyArray | None
    noise_square: AnyArray


class Update(NamedTuple):
    """log Z, its derivative in the mean, and its second derivative with the sign changed."""

    log_density: Array
    slope: Array
    bend: Array


def update(errors: ErrorModel, given: Measurement, mean: Array, variance: Array) -> Update:
    """The update of a Normal(mean, variance) log abundance; all zeros where nothing was seen."""
    used = given.weight > 0
    given = given._replace(weight=jnp.where(used, given.weight, 1))
    mean, variance = jnp.where(used, mean, 0), jnp.where(used, variance, 1)
    if isinstance(errors, LognormalErrors):
        found = _lognormal(given, mean, variance + given.noise_square / given.weight)
    elif isinstance(errors, StudentTErrors):
        found = _student_t(errors.df, given, mean, variance)
    else:
        found = _by_quadrature(errors, given, mean, variance)
    return Update(*(jnp.where(used, part, 0) for part in found))


def error_variance(errors: ErrorModel, given: Measurement, log_x: AnyArray) -> tuple[Array, Array]:
    """The variance of the Gaussian error in the log that would tell as much as one value.

    It is returned as its two parts: from counting, and for each unit of `noise_square`.
    """
    weight = jnp.where(given.weight > 0, given.weight, 1)
    log_x = jnp.clip(log_x, -_log_range(log_x), _log_range(log_x))
    if errors.counts:
        return jnp.exp(-log_x) / weight, errors.has_noise / weight
    zero = jnp.zeros_like(log_x)
    if errors.logarithmic:
        return zero, 1 / errors.information(zero, zero + 1, weight)
    # A value that is lost in its noise still bounds the log to about one e-fold.
    return zero, 1 / (weight * jnp.exp(2 * log_x) + lax.stop_gradient(given.noise_square))


def predictive(errors: ErrorModel, mean: AnyArray, variance: AnyArray) -> tuple[Array, Array]:
    """The `eta` that a value is expected at, and the variance that the state adds about it."""
    if errors.logarithmic and not errors.counts:
        return jnp.asarray(mean), jnp.asarray(variance)
    log_mean, relative = jnp.add(mean, variance / 2), jnp.expm1(variance)
    if errors.counts:
        return log_mean, relative
    return jnp.exp(log_mean), jnp.exp(2 * log_mean) * relative


def _log_range(like: AnyArray) -> float:
    return 0.2 * math.log(jnp.finfo(like.dtype).max)


def _lognormal(given: Measurement, mean: Array, total: Array) -> Update:
    """`total` is the variance of the value's log."""
    log_value, width = jnp.log(given.value), jnp.sqrt(total)
    z = (log_value - mean) / width
    log_normal = stats.norm.logpdf(z)
    exact = Update(log_normal - jnp.log(width) - log_value, z / width, 1 / total)
    if (censored := given.censored) is None:
        return exact
    log_below = special.log_ndtr(z)
    # Far in the tail the ratio is lost in rounding, and its asymptote takes over.
    far = z < -30
    hazard = jnp.where(
        far, -z - 1 / jnp.minimum(z, -30), jnp.exp(jnp.where(far, 0, log_normal - log_below))
    )
    below = Update(log_below, -hazard / width, jnp.where(far, 1, hazard * (hazard + z)) / total)
    return jax.tree.map(lambda a, b: jnp.where(censored, a, b), below, exact)


def _student_t(df: float, given: Measurement, mean: Array, variance: Array) -> Update:
    """Student's t is a normal whose precision is gamma distributed: sum over that precision.

    So the two readings of an odd value, as an outlier and as a real change, both count.
    """
    lowest, highest = -min(12, 24 / math.sqrt(df)), math.log1p(8 * math.sqrt(2 / df) + 12 / df)
    logs, spacing = np.linspace(lowest, highest, _MIXTURE_NODES, retstep=True)
    half, shape = df / 2, (-1,) + (1,) * mean.ndim
    log_shares = half * (math.log(half) + logs - np.exp(logs)) - math.lgamma(half) + np.log(spacing)
    scatter = np.exp(-logs).reshape(shape).astype(mean.dtype) * given.noise_square / given.weight
    parts = _lognormal(given, mean, variance + scatter)
    log_density, shares = _normalise(
        parts.log_density + log_shares.reshape(shape).astype(mean.dtype)
    )
    slope = (shares * parts.slope).sum(axis=0)
    return Update(log_density, slope, (shares * (parts.bend - (parts.slope - slope) ** 2)).sum(0))


def _by_quadrature(errors: ErrorModel, given: Measurement, mean: Array, variance: Array) -> Update:
    """Gauss-Hermite quadrature about the peak, which may be far narrower than the Gaussian."""
    width = jnp.sqrt(variance)
    peak, peak_width = _peak(errors, *lax.stop_gradient((given, mean, width)))
    shape = (-1,) + (1,) * mean.ndim
    nodes = _HERMITE_NODES.reshape(shape).astype(mean.dtype)
    log_weights = np.log(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()).reshape(shape) + nodes**2 / 2
    z = peak + peak_width * nodes
    terms = _log_density(errors, given, mean + width * z) - z**2 / 2
    log_density, shares = _normalise(terms + log_weights.astype(mean.dtype))
    centre = (shares * z).sum(axis=0)
    spread = (shares * (z - centre) ** 2).sum(axis=0)
    return Update(log_density + jnp.log(peak_width), centre / width, (1 - spread) / variance)


def _peak(errors: ErrorModel, given: Measurement, mean: Array, width: Array) -> tuple[Array, Array]:
    """Where the integrand peaks and how wide it is there, in units of the Gaussian's width."""

    def information(log_x: Array) -> Array:
        noise = jnp.sqrt(given.noise_square)
        if errors.logarithmic:
            return errors.information(log_x, noise, given.weight)
        return errors.information(jnp.exp(log_x), noise, given.weight) * jnp.exp(2 * log_x)

    # Begin between the two guesses, by their precisions. A zero only argues for less.
    resolution = 0.5 if errors.counts else jnp.sqrt(given.noise_square / given.weight)
    own = jnp.log(jnp.maximum(given.value, resolution))
    own = jnp.where(given.value > resolution, own, jnp.minimum(own, mean))
    precision = information(own) * width**2
    z = (own - mean) / width * precision / (1 + precision)
    score = jax.grad(lambda log_x: _log_density(errors, given, log_x).sum())
    for _ in range(_NEWTON_STEPS):
        log_x = mean + width * z
        slope, bend = jax.jvp(score, (log_x,), (jnp.ones_like(log_x),))
        precision = 1 + jnp.maximum(-bend, information(log_x) / 4) * width**2
        z += jnp.clip((slope * width - z) / precision, -2 / width, 2 / width)
    return z, lax.rsqrt(precision)


def _log_density(errors: ErrorModel, given: Measurement, log_x: Array) -> Array:
    eta = log_x if errors.logarithmic else jnp.exp(log_x)
    return errors.log_density(given.value, eta, jnp.sqrt(given.noise_square), given.weight)


def _normalise(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum along the first axis, and each term's share of it."""
    largest = lax.stop_gradient(log_terms.max(axis=0))
    terms = jnp.exp(log_terms - largest)
    total = terms.sum(axis=0)
    return largest + jnp.log(total), terms / total
