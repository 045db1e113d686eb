import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import scipy_trajectory
from scipy import special, stats

import lvjax as lv
from lvjax import priors
from lvjax.inference.bayes import density as module

FLAT = {"*": priors.Flat()}


@pytest.fixture(scope="module")
def fit():
    return lv.fit(lv.Classic, lv.hare_lynx())


def with_settings(fit, **changes):
    return dataclasses.replace(fit, settings=dataclasses.replace(fit.settings, **changes))


def trajectory(a, b, c, d, *x0):
    return scipy_trajectory(lambda x, y: [x * (a - b * y), y * (d * x - c)], x0, np.arange(21.0))


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (priors.Normal(1, 0.5), stats.norm(1, 0.5)),
        (priors.LogNormal(-1, 2), stats.lognorm(2, scale=np.exp(-1))),
        (priors.HalfNormal(3), stats.halfnorm(scale=3)),
        (priors.Uniform(-2, 1), stats.uniform(-2, 3)),
        (priors.Gamma(2.5, 4), stats.gamma(2.5, scale=0.25)),
        (priors.Exponential(4), stats.expon(scale=0.25)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_priors_match_scipy(prior, reference):
    xs = np.array([-3, -0.5, 0.01, 0.7, 20])
    np.testing.assert_allclose(prior(xs), reference.logpdf(xs), rtol=1e-12)
    assert prior.support == reference.support()


def test_the_density_and_its_gradient_match_scipy(fit):
    density = lv.log_density(
        with_settings(fit, noise="species", bounds={"a": (0.2, 0.9), "c": (0.3, None)}),
        {
            "*": priors.Normal(1, 0.5),
            "b": priors.Uniform(-1, 0.1),
            "d": lambda d: -30 * d,
            "x0[lynx]": priors.Gamma(3, 0.5),
            "x0": priors.LogNormal(2, 1),
            "noise": priors.HalfNormal(1),
            "noise[hare]": priors.Exponential(2),
        },
    )

    def reference(z):
        (p, q), gaps = special.expit(z[:2]), np.exp(z[2:])
        a, b, c, (d, *x0, hare, lynx) = 0.2 + 0.7 * p, 0.1 * q, 0.3 + gaps[0], gaps[1:]
        errors = stats.lognorm([hare, lynx], scale=trajectory(a, b, c, d, *x0))
        prior = stats.norm(1, 0.5).logpdf([a, c]).sum() - np.log(1.1) - 30 * d
        prior += stats.lognorm(1, scale=np.exp(2)).logpdf(x0[0]) + stats.gamma(3, 0, 2).logpdf(
            x0[1]
        )
        prior += stats.expon(0, 0.5).logpdf(hare) + stats.halfnorm.logpdf(lynx)
        jacobian = np.log(0.7 * p * (1 - p) * 0.1 * q * (1 - q)) + z[2:].sum()
        return errors.logpdf(lv.hare_lynx().xs).sum() + prior + jacobian

    assert density.names == (*fit.names, "noise[hare]", "noise[lynx]")
    at_start = list(density.constrain(density.start).values())
    np.testing.assert_allclose(at_start, [*fit.estimates, *fit.noise], rtol=1e-12)

    zs = density.start + 0.1 * np.random.default_rng(0).standard_normal((5, 8))
    zs[3, 3], zs[4, 4] = 800, np.nan
    values, gradients = jax.vmap(jax.value_and_grad(jax.jit(density)))(zs)
    np.testing.assert_allclose(values[:3], list(map(reference, zs[:3])), rtol=1e-6)
    slopes = [(reference(zs[0] + h) - reference(zs[0] - h)) / 2e-5 for h in 1e-5 * np.eye(8)]
    np.testing.assert_allclose(gradients[0], slopes, rtol=1e-4, atol=1e-4)
    assert (values[3:] == -np.inf).all() and (gradients[3:] == 0).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("error", ["normal", "student-t", "poisson", "negative-binomial"])
def test_other_error_models_match_scipy(fit, error):
    counts = np.round(lv.hare_lynx().xs)
    counts[3, 0] = np.nan
    fit = dataclasses.replace(fit, data=(fit.data[0].replace(xs=counts),))
    density = lv.log_density(with_settings(fit, error=error), FLAT)
    *values, noise = map(float, density.constrain(density.start).values())
    mean = trajectory(*fit.estimates)
    terms = {
        "normal": stats.norm(mean, noise).logpdf(counts),
        "student-t": stats.t(4, np.log(mean), noise).logpdf(np.log(counts)) - np.log(counts),
        "poisson": stats.poisson(mean).logpmf(counts),
        "negative-binomial": stats.nbinom(noise**-2, 1 / (1 + mean * noise**2)).logpmf(counts),
    }[error]
    assert len(values) == 6 - (error == "poisson")
    assert density(density.start) == pytest.approx(np.nansum(terms) + density.start.sum(), rel=1e-6)


@pytest.mark.exhaustive
def test_reverse_mode_agrees_and_survives_failure(fit, monkeypatch):
    forward = lv.log_density(fit, FLAT)
    monkeypatch.setattr(module, "FEW_UNKNOWNS", 0)
    reverse, z = jax.jit(jax.value_and_grad(lv.log_density(fit, FLAT))), forward.start + 0.05
    np.testing.assert_allclose(reverse(z)[1], jax.grad(forward)(z), rtol=1e-6)
    value, gradient = reverse(z + 800 * np.eye(7)[3])
    assert value == -np.inf and (gradient == 0).all()


def test_every_kind_of_range_has_a_bijection_and_its_jacobian(fit):
    glv = lv.GLV(r=[1, -1], A=[[0, -1], [1, 0]], species=fit.model.species)
    fit = dataclasses.replace(
        with_settings(fit, fixed={"A[0,0]": 0, "A[1,1]": 0}, bounds={"r[1]": "negative"}),
        model=glv,
        names=("r[0]", "r[1]", "A[0,1]", "A[1,0]", "x0[hare]", "x0[lynx]"),
        estimates=np.array([0.5, -0.8, -0.03, 0.02, 35, 6]),
    )
    density = lv.log_density(fit, FLAT | {"A[hare,lynx]": priors.Uniform(-3, -1)})
    prior, z = density._target.prior, np.random.default_rng(1).normal(size=7)
    (values, logs), (slopes, _) = jax.jvp(prior.constrain, (z,), (np.ones(7),))
    expected = [z[0], -np.exp(z[1]), -3 + 2 * special.expit(z[2]), z[3], *np.exp(z[4:])]
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(logs, np.log(np.abs(slopes)))
    np.testing.assert_allclose(prior.unconstrain(np.asarray(values)), z)
    assert -3 < density.constrain(density.start)["A[0,1]"] < -1


def test_a_series_may_have_its_own_prior(fit):
    starts = [f"x0[{name}]@{series}" for name in ("hare", "lynx") for series in "pq"]
    fit = dataclasses.replace(
        fit,
        data=tuple(fit.data[0].replace(name=name) for name in "pq"),
        names=(*"abcd", *starts),
        estimates=fit.estimates[[0, 1, 2, 3, 4, 4, 5, 5]],
        at_bound=np.zeros(8, bool),
    )
    given = {"x0[hare]@q": priors.Uniform(0, 2), "x0[hare]": priors.Uniform(0, 4)}
    values = lv.log_density(fit, FLAT | given | {"x0": priors.Uniform(0, 6)}).constrain(np.zeros(9))
    assert [values[name] for name in starts] == [2, 1, 3, 3]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": priors.Flat(), "x0": priors.Flat()}, "No prior for b, c, d, noise"),
        (None, "must map names"),
        (FLAT | {"alpha": priors.Flat()}, "Unknown parameter 'alpha'"),
        (FLAT | {"noise[hare]": priors.Flat()}, "would be ignored"),
        (FLAT | {"x0[0]": priors.Flat(), "x0[hare]": priors.Flat()}, "two priors"),
        (FLAT | {"a": priors.Uniform(-2, -1)}, "no value of a"),
        (FLAT | {"a": priors.Normal}, "must be one of"),
        (FLAT | {"a": stats.norm(0, 1)}, "must be one of"),
        (FLAT | {"a": stats.norm(0, 1).logpdf}, "JAX function"),
        (FLAT | {"a": lambda x: jnp.ones(2)}, "returned shape"),
    ],
)
def test_bad_priors_name_their_cause(fit, given, message):
    with pytest.raises(lv.InputError, match=message):
        lv.log_density(fit, given)


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.Normal(0, 0),
        lambda: priors.Normal([0, 1], 1),
        lambda: priors.LogNormal(np.nan, 1),
        lambda: priors.Uniform(1, 1),
        lambda: priors.Uniform(0, np.inf),
        lambda: priors.Gamma("2", 1),
    ],
)
def test_a_prior_checks_its_numbers(make):
    with pytest.raises(lv.InputError):
        make()
