"""Exponential growth under lognormal errors is linear regression, whose answers are exact."""

import numpy as np
import pytest
import scipy.stats as stats

import lvjax as lv

TS = np.linspace(0, 10, 20)
LOGS = 1 + 0.3 * TS + np.random.default_rng(1).normal(0, 0.2, 20)
DATA = lv.Series(TS, np.exp(LOGS))
LINE = stats.linregress(TS, LOGS)
SIGMA = np.sqrt(np.sum((LOGS - LINE.intercept - LINE.slope * TS) ** 2) / 18)
T = stats.t.ppf(0.975, 18)
SLOPE_INTERVAL = LINE.slope + T * LINE.stderr * np.array([-1, 1])
MODEL = lv.Equations({"x": "r*x"}, {"r": 1})


@pytest.fixture(scope="module")
def fit():
    return lv.fit(MODEL, DATA)


def test_standard_errors_correlation_and_criteria(fit):
    np.testing.assert_allclose(fit.intervals()["r"], SLOPE_INTERVAL, rtol=1e-6)
    assert fit.correlation.iloc[0, 1] == pytest.approx(-TS.mean() / np.sqrt(np.mean(TS**2)))
    fitted = np.exp(LINE.intercept + LINE.slope * TS)
    expected = stats.lognorm.logpdf(DATA["x1"], SIGMA * np.sqrt(18 / 20), scale=fitted).sum()
    assert fit.aicc == pytest.approx(-2 * expected + 6 + 24 / 16)
    assert fit.bic == pytest.approx(-2 * expected + 3 * np.log(20))
    assert np.mean(fit.residuals()["residual"] ** 2) == pytest.approx(1)


def test_the_profile_interval_is_the_exact_one(fit):
    found = lv.profile(fit)
    np.testing.assert_allclose(found.intervals()["r"], SLOPE_INTERVAL, rtol=1e-4)
    start = np.exp(LINE.intercept + T * LINE.intercept_stderr * np.array([-1, 1]))
    np.testing.assert_allclose(found.intervals()["x0[x]"], start, rtol=1e-3)
    assert not found.warnings and "95% from" in repr(found)
    panels = lv.plot.profiles(found)
    np.testing.assert_array_equal(panels[0].lines[0].get_xdata(), found.curves["r"].values)


def test_a_profile_says_where_the_data_give_no_bound():
    fit = lv.fit(lv.Logistic(r=0.3, k=1e3), DATA, starts=1)
    found = lv.profile(fit, "k")
    low, high = found.intervals()["k"]
    assert DATA.xs.max() < low < np.inf == high and "do not bound k from above" in found.warnings[0]


@pytest.mark.parametrize("method", ["parametric", "residual"])
def test_each_bootstrap_refit_is_the_regression_of_its_data(fit, method):
    found = lv.bootstrap(fit, 1100, method=method)
    assert found.converged.all() and len(found.samples) == 1100
    for i in (0, 1099):
        slope = stats.linregress(TS, np.log(found.data(i)[0]["x"])).slope
        assert found.samples["r"][i] == pytest.approx(slope, abs=1e-5)
    assert found.to_pandas()["stderr"]["r"] == pytest.approx(LINE.stderr, rel=0.07)
    assert found.intervals()["r"] == pytest.approx(tuple(SLOPE_INTERVAL), abs=0.4 * LINE.stderr)


def test_bands_are_those_of_the_regression(fit):
    ts = np.array([0, 5, 20.0])
    centre = LINE.intercept + LINE.slope * ts
    spread = SIGMA * np.sqrt(1 / 20 + (ts - TS.mean()) ** 2 / np.sum((TS - TS.mean()) ** 2))
    found = lv.bands(fit, ts)
    np.testing.assert_allclose(np.log(found.high[:, 0]) - centre, T * spread, rtol=5e-3)
    np.testing.assert_allclose(
        centre - np.log(found.new_low[:, 0]), T * np.hypot(spread, SIGMA), rtol=0.1
    )
    resampled = lv.bands(lv.bootstrap(fit, 1100), ts)
    np.testing.assert_allclose(np.log(resampled.high[:, 0]) - centre, 1.96 * spread, rtol=0.15)
    assert len(lv.plot.fit(fit, band=0.95, t_end=12).collections) == 2
    np.testing.assert_allclose(
        lv.plot.residuals(fit).lines[-1].get_ydata(), fit.residuals()["residual"]
    )


def test_held_out_errors_come_from_a_fit_that_never_saw_them(fit):
    early = stats.linregress(TS[:14], LOGS[:14])
    errors = LOGS[14:] - early.intercept - early.slope * TS[14:]
    found = lv.holdout(fit, after=TS[13])
    np.testing.assert_allclose(found.to_pandas()["error"], errors, atol=1e-5)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert found.baseline_rmse == pytest.approx(
        np.sqrt(np.mean((LOGS[14:] - LOGS[:14].mean()) ** 2))
    )
    assert sorted(lv.holdout(fit, folds=4).to_pandas()["time"]) == TS.tolist()


def test_compare_prefers_the_true_family_and_refuses_other_data(fit):
    logistic = lv.fit(lv.Logistic(r=0.3, k=1e3), DATA, starts=1)
    table = lv.compare({"logistic": logistic, "exponential": fit})
    assert table.index[0] == "exponential" and table["weight"].sum() == pytest.approx(1)
    with pytest.raises(lv.InputError, match="not fitted to the same values"):
        lv.compare([fit, lv.fit(MODEL, DATA.replace(xs=2 * DATA.xs))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: lv.profile(fit, "q"), "Unknown estimate 'q'"),
        (lambda fit: lv.profile(fit, level=95), "between 0 and 1"),
        (lambda fit: lv.bootstrap(fit.model), "result of lvjax.fit"),
        (lambda fit: lv.bootstrap(fit, method="block"), "Unknown method"),
        (lambda fit: lv.holdout(fit), "exactly one of"),
        (lambda fit: lv.holdout(fit, after=99), "No observation"),
        (lambda fit: lv.holdout(fit, after=0), "too few"),
        (lambda fit: lv.holdout(fit, times=[0.123]), "no time 0.123"),
        (lambda fit: lv.bands(fit, [-1, 0]), "begins earlier"),
    ],
)
def test_bad_input_names_its_cause(fit, call, message):
    with pytest.raises(lv.InputError, match=message):
        call(fit)
