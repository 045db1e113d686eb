"""One value's update of a Gaussian, against numerical integration of SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from lvjax.inference.observation.errors import make_error_model
from lvjax.inference.state_space.updates import Measurement, update

COUNT = 60


def density(error, y, logs, noise, censored):
    if error == "poisson":
        return stats.poisson.pmf(y, np.exp(logs))
    if error == "negative-binomial":
        return stats.nbinom.pmf(y, noise**-2, 1 / (1 + noise**2 * np.exp(logs)))
    if error == "normal":
        return stats.norm.pdf(y, np.exp(logs), noise)
    law = stats.norm(logs, noise) if error == "lognormal" else stats.t(4, logs, noise)
    return law.cdf(np.log(y)) if censored else law.pdf(np.log(y)) / y


@pytest.mark.parametrize(
    ("error", "censored", "tolerance"),
    [
        ("lognormal", False, 1e-9),
        ("lognormal", True, 1e-9),
        ("student-t", False, 1e-4),
        ("student-t", True, 1e-4),
        ("poisson", False, 1e-4),
        ("negative-binomial", False, 1e-4),
        ("normal", False, 5e-3),
    ],
)
def test_the_probability_and_the_moments_after_a_value_are_exact(error, censored, tolerance):
    rng, errors = np.random.default_rng(0), make_error_model(error, 4)
    mean, width = rng.uniform(-1, 7, COUNT), rng.uniform(0.02, 0.7, COUNT)
    noise = rng.uniform(0.02, 0.5, COUNT) * (np.exp(mean) if error == "normal" else 1)
    values = errors.draw(rng, np.exp(rng.normal(mean, 1.5 * width)), noise, 1.0)
    given = Measurement(
        values, np.ones(COUNT), np.full(COUNT, True) if censored else None, noise**2
    )
    found = jax.jit(update)(errors, given, mean, width**2)

    z = np.linspace(-12, 12, 8001)[:, None]
    terms = density(error, values, mean + width * z, noise, censored) * stats.norm.pdf(z)
    total = np.trapezoid(terms, z, axis=0)
    centre = np.trapezoid(terms * z, z, axis=0) / total
    spread = np.trapezoid(terms * (z - centre) ** 2, z, axis=0) / total
    np.testing.assert_allclose(found.log_density, np.log(total), atol=tolerance)
    np.testing.assert_allclose(found.slope * width, centre, atol=10 * tolerance)
    np.testing.assert_allclose(1 - found.bend * width**2, spread, atol=10 * tolerance)
