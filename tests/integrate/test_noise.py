"""Noise, against the known laws of Itô equations. Bounds are about four standard errors."""

import jax
import numpy as np
import pytest
from scenarios import exponential, hutchinson
from scipy import stats

import lvjax as lv

PATHS = 4000


def noisy(model, **intensities):
    return lv.Scenario(model, noise=lv.Noise(**intensities))


LOGISTIC = noisy(lv.Logistic(r=1, k=50), environmental=0.6)


def test_logistic_growth_has_its_stationary_gamma_distribution():
    sol = lv.ensemble(LOGISTIC, 50, [0, 30], key=0, dt=0.05, members=PATHS)
    law = stats.gamma(2 / 0.36 - 1, scale=0.36 * 50 / 2)
    assert stats.kstest(np.asarray(sol.xs[:, -1, 0]), law.cdf).pvalue > 0.01
    # Stratonovich's reading would give one more degree of shape.
    other = stats.gamma(2 / 0.36, scale=0.36 * 50 / 2)
    assert stats.kstest(np.asarray(sol.xs[:, -1, 0]), other.cdf).pvalue < 1e-10


def test_a_path_follows_from_its_key_alone():
    def run(key, members=PATHS):
        return lv.ensemble(LOGISTIC, 50, [0, 30], key=key, dt=0.05, members=members).xs

    paths = run(jax.random.key(7))
    np.testing.assert_array_equal(paths, run(7))
    assert not np.isin(paths[:, -1], run(8)[:, -1]).any()
    alone = lv.simulate(
        LOGISTIC, 50, [0, 30], key=jax.random.fold_in(jax.random.key(7), 3001), dt=0.05
    )
    np.testing.assert_allclose(alone.xs, paths[3001], rtol=1e-12)


def test_no_path_goes_negative_and_extinction_absorbs():
    model = noisy(
        lv.Classic(a=0.5, b=0.0025, c=0.3, d=0.0025), environmental=0, demographic=0, additive=0
    )
    grid = {"noise.environmental": [0, 0.4], "noise.demographic": [0, 2], "noise.additive": [0, 15]}
    ts = np.arange(0, 100.1, 0.5)
    sol = lv.ensemble(model, [100, 100], ts, grid=grid, members=100, key=1, dt=0.5)
    assert sol.xs.shape == (2, 2, 2, 100, len(ts), 2)
    assert sol.ok.all() and (sol.xs >= 0).all()
    dead = np.asarray(sol.log_xs == -np.inf)
    np.testing.assert_array_equal(dead, ts[:, None] >= sol.extinction_times[..., None, :] - 1e-9)
    assert dead[0, 1, 0].any() and dead[0, 0, 1].any() and not dead[:, 0, 0].any()


def test_demographic_noise_keeps_the_mean_and_fellers_extinction_probability():
    sol = lv.ensemble(
        noisy(exponential([0.2]), demographic=1), 1, [0, 3], key=2, dt=0.01, members=PATHS
    )
    last = np.asarray(sol.xs[:, -1, 0])
    assert last.mean() == pytest.approx(np.exp(0.6), abs=4 * stats.sem(last))
    assert (last == 0).mean() == pytest.approx(np.exp(-0.4 / (1 - np.exp(-0.6))), abs=0.031)


def test_additive_noise_is_absorbed_as_brownian_motion_is_even_at_long_steps():
    sol = lv.ensemble(noisy(exponential([0.0]), additive=1), 1, [0, 2], key=3, dt=1, members=PATHS)
    assert (sol.xs[:, -1, 0] == 0).mean() == pytest.approx(
        2 * stats.norm.cdf(-(2**-0.5)), abs=0.032
    )


def test_a_species_with_an_inflow_has_the_right_variance():
    model = noisy(lv.Equations({"x": "10 - x"}), additive=0, environmental=0)
    model = model.replace(
        {
            "noise.additive": np.repeat([1, 0], PATHS),
            "noise.environmental": np.repeat([0, 0.3], PATHS),
        }
    )
    last = np.asarray(lv.ensemble(model, 10, [0, 8], key=4, dt=0.02).xs[:, -1, 0]).reshape(2, -1)
    np.testing.assert_allclose(last.mean(axis=1), 10, rtol=0.015)
    np.testing.assert_allclose(last.var(axis=1), [0.5, 9 / 1.91], rtol=0.11)


def test_pathwise_derivatives():
    found = lv.sensitivity(noisy(exponential([0.1]), environmental=0.5), 1, [0, 4], key=5, dt=0.1)
    x = float(found.solution.xs[-1, 0])
    wiener = (np.log(x) - (0.1 - 0.125) * 4) / 0.5
    assert found["noise.environmental"][-1, 0] == pytest.approx(x * (wiener - 0.5 * 4), rel=1e-10)


def test_faint_noise_leaves_delays_and_interventions_as_they_were():
    model = lv.Scenario(hutchinson(), interventions=lv.Harvest(times=2.345, fraction=0.5))
    ts = np.linspace(0, 6, 7)
    faint = lv.simulate(noisy(model, environmental=1e-9), 0.5, ts, key=0, dt=0.002)
    np.testing.assert_allclose(faint.xs, lv.simulate(model, 0.5, ts).xs, rtol=2e-5)


def test_additive_noise_keeps_the_mean_of_a_species_with_an_inflow():
    model = lv.Scenario(lv.Equations({"x": "a - x"}, {"a": 0}), noise=lv.Noise(additive=1))
    last = lv.ensemble(model, 0.3, [0, 1], key=0, dt=0.05, members=20_000).xs[:, -1, 0]
    assert abs(last.mean() - 0.3 / np.e) < 3 * last.std() / len(last) ** 0.5
