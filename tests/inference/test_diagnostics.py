"""A fit's checks of itself. Exponential growth is a regression of logs, with known residuals."""

import numpy as np
import pytest
from scipy import stats

import lvjax as lv

GROWTH = lv.Equations({"x": "r*x"}, {"r": 0.1})
TS = np.arange(48.0)


def fit_of(logs, ts=TS):
    return lv.fit(GROWTH, lv.Series(ts, np.exp(logs), ["x"]), starts=1)


def test_the_checks_are_those_of_the_regression():
    logs = 0.1 * TS + np.cumsum(np.random.default_rng(0).normal(0, 0.3, 48))
    fit, line = fit_of(logs), stats.linregress(TS, logs)
    residuals = logs - line.intercept - line.slope * TS
    expected = [48, line.rvalue**2, residuals[1:] @ residuals[:-1] / (residuals @ residuals)]
    np.testing.assert_allclose(fit.diagnostics.loc["x"], expected, rtol=1e-5)
    assert f"{100 * expected[1]:.1f}%" in str(fit) and fit.to_dict()["diagnostics"]["values"] == {
        "x": 48
    }
    (warning,) = fit.warnings
    assert "process=" in warning and f"x ({expected[2]:.2f})" in warning
    assert lv.forecast(fit, [50]).warnings == fit.warnings


def test_a_right_model_is_seldom_warned_of_and_a_noisy_population_nearly_always():
    steps = np.random.default_rng(1).normal(0, 0.2, (200, 48))
    assert np.mean([bool(fit_of(0.1 * TS + errors).warnings) for errors in steps]) <= 0.05
    assert np.mean([bool(fit_of(0.3 * TS + walk).warnings) for walk in steps[:40].cumsum(1)]) > 0.95


def test_a_model_that_is_no_better_than_the_mean_says_so():
    (warning,) = fit_of(np.random.default_rng(2).normal(0, 1, 48)).warnings
    assert "hardly better than the mean" in warning


def test_alternating_residuals_are_not_blamed_on_process_noise():
    (warning,) = fit_of(0.1 * TS + 0.2 * (-1) ** TS).warnings
    assert "alternate" in warning


def test_replicates_are_pooled_and_exact_data_are_not_judged_by_rounding():
    rng, ts = np.random.default_rng(3), np.repeat(TS[:24], 2)
    logs = 0.1 * ts + rng.normal(0, 0.2, 48)
    means = logs.reshape(24, 2).mean(axis=1)
    residuals = means - np.polyval(np.polyfit(TS[:24], means, 1), TS[:24])
    expected = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    assert fit_of(logs, ts).diagnostics["autocorrelation"]["x"] == pytest.approx(expected, rel=1e-4)
    exact = fit_of(0.1 * TS + 1e-7 * np.sin(TS / 5))
    assert not exact.warnings and np.isnan(exact.diagnostics["autocorrelation"]["x"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("file", "species", "words"),
    [
        ("blasius2020_C1", ["algae", "rotifers"], "better than the mean"),
        ("hare_lynx_1845_1935", None, "process="),
        ("isle_royale", ["moose", "wolf"], "process="),
    ],
)
def test_real_records_are_warned_of(reference_data, file, species, words):
    fit = lv.fit(lv.Classic, lv.read_series(reference_data / f"{file}.csv", species=species))
    assert any(words in warning for warning in fit.warnings)


@pytest.mark.exhaustive
def test_a_threshold_repeats_the_warnings_and_takes_a_fit_with_noise():
    truth = lv.RosenzweigMacArthur(r=1, k=0.75, a=1, h=0.3, d=0.5)
    noisy, ts = lv.Scenario(truth, noise=lv.Noise(environmental=0.06)), 1.2 * np.arange(100)
    xs = lv.simulate(noisy, [0.55, 0.2], ts, key=0, dt=0.02).xs
    data = lv.Series(ts, xs * np.random.default_rng(0).lognormal(0, 0.1, xs.shape))
    plain = lv.fit(lv.RosenzweigMacArthur, data, fixed={"e": 1})
    found = lv.threshold_interval(plain, lv.find_hopf(plain.model, "k", plain.x0))
    assert (
        found.warnings and set(found.warnings) <= set(plain.warnings) and "process=" in str(found)
    )

    fit = lv.fit(noisy, data, fixed={"e": 1}, starts=1)
    found = lv.threshold_interval(fit, lv.find_hopf(fit.model.at(0), "k", fit.x0), level=0.99)
    assert found.margin_interval[0] < 0.15 < found.margin_interval[1] and not found.warnings
