import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

import lvjax as lv


def ornstein_uhlenbeck(rates, spread=0.3, step=0.5, columns=1, seed=0):
    """Exact samples of dx = -rate x dt + spread dW, with one rate for each step."""
    xs = np.random.default_rng(seed).normal(size=(len(rates), columns))
    memory, variance = np.exp(-rates * step), spread**2 / (2 * rates)
    xs[0] *= np.sqrt(variance[0])
    for i in range(1, len(xs)):
        xs[i] = memory[i] * xs[i - 1] + np.sqrt(variance[i] * (1 - memory[i] ** 2)) * xs[i]
    return xs


XS = ornstein_uhlenbeck(np.ones(120))[:, 0]


def test_indicators_agree_with_pandas_window_by_window():
    found = lv.early_warnings(1e6 + XS, window=30, detrend="none")
    windows = pd.Series(XS).rolling(30)
    for name, statistic in ("variance", pd.Series.var), ("autocorrelation", pd.Series.autocorr):
        expected = windows.apply(statistic)
        np.testing.assert_allclose(getattr(found, name)[:, 0], expected, atol=1e-8)
        tau = kendalltau(range(91), expected[29:]).statistic
        assert getattr(found, f"{name}_trend") == pytest.approx([tau])
    assert found.variance_p is None
    assert "Windows overlap" in str(found)
    assert found.to_pandas().loc[(40, "x1"), "variance"] == found.variance[40, 0]


def test_the_trend_is_a_weighted_local_line():
    found, ts = lv.early_warnings(XS, bandwidth=7), np.arange(120)
    for t in 0, 50, 119:
        line = np.polyfit(ts - t, XS, 1, w=np.exp(-((ts - t) ** 2) / (4 * 7**2)))
        assert found.trend[t, 0] == pytest.approx(line[1], abs=1e-7)
    straight = lv.early_warnings(XS, detrend="linear").trend[:, 0]
    np.testing.assert_allclose(straight, np.polyval(np.polyfit(ts, XS, 1), ts), atol=1e-12)


def test_an_ornstein_uhlenbeck_process_has_its_closed_form_under_a_trend():
    drift = np.linspace(0, 1, 40_000)[:, None]
    xs = ornstein_uhlenbeck(np.full(40_000, 0.8)) + 50 * drift + drift**2
    found = lv.early_warnings(xs, window=0.9)
    assert found.variance[-1, 0] == pytest.approx(0.3**2 / 1.6, rel=0.04)
    assert found.autocorrelation[-1, 0] == pytest.approx(np.exp(-0.4), abs=0.015)


def test_slowing_down_is_significant():
    slowing = lv.early_warnings(ornstein_uhlenbeck(np.linspace(2, 0.1, 2000)), surrogates=99)
    assert max(slowing.variance_p, slowing.autocorrelation_p) <= 0.05


@pytest.mark.exhaustive
def test_a_steady_process_is_seldom_significant():
    steady = lv.early_warnings(ornstein_uhlenbeck(np.ones(200), columns=200), surrogates=19)
    chances = np.append(steady.variance_p, steady.autocorrelation_p)
    assert (chances <= 0.1).mean() < 0.2
    assert 0.4 < chances.mean() < 0.65
    # The usual test, which takes the windows to be independent, cries wolf.
    naive = [kendalltau(range(101), column[99:]).pvalue for column in steady.variance.T]
    assert np.mean(np.array(naive) < 0.05) > 0.5


def test_every_form_of_input_gives_the_same():
    expected, ts = lv.early_warnings(XS.tolist()).variance, 3 + 0.1 * np.arange(120)
    frame = pd.DataFrame({"a": -XS, "b": XS}, pd.date_range("2020-01-01", periods=120))
    for found in (
        lv.early_warnings(XS, ts=ts),
        lv.early_warnings(lv.Series(ts, XS)),
        lv.early_warnings(pd.Series(XS, ts)),
        lv.early_warnings(frame, species="b"),
    ):
        np.testing.assert_allclose(found.variance, expected)


def test_series_without_fluctuations_say_so():
    found = lv.early_warnings(
        np.c_[np.full(500, 0.1), np.exp(-np.arange(500) / 100)], surrogates=19
    )
    assert np.isnan([found.variance_trend[0], found.autocorrelation_p[0]]).all()
    assert "x1 does not fluctuate" in str(found)
    assert "x2 hardly changes between samples" in str(found)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.where(np.arange(120) == 7, np.nan, XS), {}, "no finite value at t = 7"),
        (XS, {"ts": np.delete(np.arange(121), 9)}, "8 is followed by 10"),
        (XS, {"ts": -np.arange(120)}, "increasing"),
        (XS, {"ts": [0, 1]}, "one row of values for each time"),
        (XS[:6], {}, "at least 10"),
        (XS, {"window": 1}, "window must come to between 5 and 116"),
        (XS, {"detrend": "linear", "bandwidth": 3}, "would be ignored"),
        (XS, {"seed": 1}, "would be ignored"),
        (XS, {"species": "x2"}, "Unknown species"),
        (pd.Series(XS), {"ts": range(120)}, "its own times"),
        (["a"] * 20, {}, "real numbers"),
        (3, {}, "needs one series"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.early_warnings(data, **options)
