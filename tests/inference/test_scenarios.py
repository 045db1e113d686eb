"""Fits of models with delays, seasons and interventions."""

import numpy as np
import pytest
from scenarios import hutchinson, seasonal
from scipy.integrate import solve_ivp

import lvjax as lv

TS = np.linspace(0, 25, 76)


def observed(xs, seed=0):
    return xs * np.exp(0.025 * np.random.default_rng(seed).normal(size=xs.shape))


def assert_recovers(fit, truth):
    assert fit.ok
    for name, value in truth.items():
        position = fit.names.index(name)
        error = np.sqrt(fit.covariance[position, position])
        assert abs(fit.estimates[position] - value) < 3.5 * error < 0.25 * value, name


def seasonal_hutchinson_by_scipy(r, tau, mean, amplitude, x0):
    pieces = [lambda t: np.log([x0])]
    for lap in range(int(TS[-1] / tau) + 1):
        past = pieces[-1]
        pieces.append(
            solve_ivp(
                lambda t, w, past=past: (
                    r * (1 - np.exp(past(t - tau)) / (mean + amplitude * np.sin(t)))
                ),
                [lap * tau, (lap + 1) * tau],
                past(lap * tau),
                rtol=1e-9,
                atol=1e-9,
                dense_output=True,
            ).sol
        )
    return np.exp([pieces[1 + int(t / tau)](t) for t in TS])


def test_a_delay_and_a_seasonal_amplitude_are_recovered(tmp_path):
    data = lv.Series(TS, observed(seasonal_hutchinson_by_scipy(1.1, 1.3, 200, 60, 40)))
    fit = lv.fit(hutchinson(r=0.6, k=seasonal(120, sin=10), tau=0.8), data, starts=8)
    assert_recovers(fit, {"tau": 1.3, "k.sin": 60, "k.mean": 200, "r": 1.1})
    assert "k.period" not in fit.names

    fit.save(tmp_path / "fit.lvfit")
    loaded = lv.load_fit(tmp_path / "fit.lvfit")
    assert loaded.to_dict() == fit.to_dict()
    np.testing.assert_allclose(loaded.predict().xs, fit.predict().xs)


def test_a_harvested_fraction_is_recovered():
    def logistic(x0, t):
        return 100 / (1 + (100 / x0 - 1) * np.exp(-0.5 * t))

    xs = np.where(TS <= 12.1, logistic(5, TS), logistic(0.2 * logistic(5, 12.1), TS - 12.1))
    model = lv.Scenario(lv.Logistic(r=1, k=80), interventions=lv.Harvest(times=12.1, fraction=0.5))
    fit = lv.fit(model, lv.Series(TS, observed(xs)), starts=1)
    assert_recovers(fit, {"harvest.fraction": 0.8, "r": 0.5})
    assert fit.intervals(1 - 1e-15)["harvest.fraction"][1] <= 1
    with pytest.raises(lv.InputError, match=r"harvest\.times"):
        lv.fit(model, fit.data, free="r")


def test_a_freed_period_is_recovered():
    xs = 3 * np.exp(0.05 * TS + 0.4 * (1 - np.cos(2 * np.pi * TS / 6)) * 6 / (2 * np.pi))
    guess = lv.Equations({"x": "r*x"}, {"r": seasonal(0.1, sin=0.2)})
    fit = lv.fit(guess, lv.Series(TS, observed(xs)), free="r.period", starts=1)
    assert_recovers(fit, {"r.period": 6, "r.sin": 0.4})


@pytest.mark.exhaustive
def test_stage_structure_is_fitted_to_adults_alone():
    truth = lv.StageStructured(birth=seasonal(3, sin=2), mortality=0.3, tau=2.2, a=[[0.05]])
    adults = observed(np.asarray(lv.simulate(truth, 2, TS)["x1"]))
    guess = truth.replace({"tau": 1.5, "birth.sin": 1, "birth.mean": 2, "a": [[0.1]]})
    fit = lv.fit(guess, lv.Series(TS, adults, species=["deer"]), fixed="mortality", starts=8)
    assert_recovers(fit, {"tau[0]": 2.2, "birth.sin": 2})
    np.testing.assert_allclose(lv.simulate(fit.model, fit.x0, TS).xs, fit.predict().xs, rtol=1e-6)
