"""All that takes a fit, where the filter is exact. Every fit here shares one compiled program."""

import json

import numpy as np
import pytest
from kalman import LinearLogs, gompertz, later
from scipy import stats
from scipy.optimize import minimize

import lvjax as lv

MODEL = lv.Equations({"x": "r*x*log(k/x)"}, {"r": 0.3, "k": 8})
# Redstarts on one survey route (Dennis et al. 2006).
COUNTS = "18 10 9 14 17 14 5 10 9 5 11 11 4 5 4 8 2 3 9 2 4 7 4 1 2 4 11 11 9 6"
REDSTART = lv.Series(np.arange(1966, 1996), np.array(COUNTS.split(), float), ["x"])
TS = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 48))


def exact(ts, first, r, k, process, noise):
    drive = r * np.log(k) - process**2 / 2
    return LinearLogs(-r, lambda t: drive, process, ts, np.log(first), noise**2)


def maximum(function, start):
    found = minimize(lambda p: -function(*np.exp(p)), np.log(start), method="Nelder-Mead", tol=1e-9)
    return np.exp(found.x), -found.fun


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(4)
    return np.exp(rng.normal(exact(TS, 0.5, 0.3, 100, 0.25, 0).draw(rng), 0.15))


@pytest.fixture(scope="module")
def fit(values):
    return lv.fit(MODEL, lv.Series(TS, values, ["x"]), process="shared")


def test_the_redstarts_have_their_greatest_likelihood_with_no_process_noise():
    fit = lv.fit(MODEL, REDSTART, process="shared")
    assert fit.log_likelihood + np.log(REDSTART.xs[1:]).sum() == pytest.approx(-26.56256, abs=1e-5)
    np.testing.assert_allclose(fit.estimates, [0.13933, 4.30797, 0, 0.59016], atol=5e-5)
    assert "The estimate of process is at zero" in str(fit) and not fit.warnings
    assert fit.intervals()["process"][0] == 0 and 0.1 < fit.intervals()["process"][1] < 1

    inner = lv.fit(MODEL, REDSTART, process="shared", bounds={"process": (0.14, None)})
    assert inner.log_likelihood + np.log(REDSTART.xs[1:]).sum() == pytest.approx(
        -26.60224, abs=1e-5
    )
    np.testing.assert_allclose(inner.estimates, [0.17278, 5.19865, 0.15561, 0.55294], rtol=1e-3)
    for found in fit, inner:
        kalman = gompertz(REDSTART.xs[:, 0], REDSTART.ts, *found.estimates)
        assert found.log_likelihood == pytest.approx(kalman, abs=1e-6)


def test_the_estimates_and_their_errors_are_those_of_kalmans_likelihood(fit, values):
    expected, highest = maximum(lambda *p: gompertz(values, TS, *p), [0.3, 100, 0.2, 0.2])
    assert fit.names == ("r", "k", "process", "noise") and type(fit.model) is lv.Equations
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-6)
    np.testing.assert_allclose(fit.estimates, expected, rtol=1e-3)
    assert fit.process == {"x": fit.estimates[2]} and fit.noise == pytest.approx(fit.estimates[3])
    assert lv.Scenario(fit.model, noise=lv.Noise(environmental=fit.process))
    assert fit.aic == pytest.approx(8 - 2 * highest) and not fit.warnings

    def one_step(parameters):
        joint = exact(TS, values[0], *parameters)
        root = np.linalg.cholesky(joint.covariance[1:, 1:] + parameters[3] ** 2 * np.eye(47))
        widths = np.diagonal(root)
        return np.array(
            [widths * np.linalg.solve(root, np.log(values[1:]) - joint.mean[1:]), widths]
        )

    # Fisher's information in the means and widths of the one-step predictions.
    slopes = [
        (one_step(expected + s) - one_step(expected - s)) / (2 * s.sum())
        for s in np.diag(1e-4 * expected)
    ]
    weighted = np.reshape(slopes / one_step(expected)[1] * [[1], [2**0.5]], (4, -1))
    errors = np.sqrt(np.diagonal(np.linalg.inv(weighted @ weighted.T)))
    # The correction of the spreads' bias widens them a little.
    wider = [fit.stderr["r"], fit.stderr["k"]] / errors[:2]
    assert 1 < wider.min() <= wider.max() < 1.25
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["process"] == fit.process


def test_with_no_process_noise_the_errors_are_those_of_a_regression():
    # With r held, the logs are linear in log k and the start, which the filter integrates out.
    logs = 3 - 2 * np.exp(-0.3 * (TS - TS[0])) + np.random.default_rng(1).normal(0, 0.2, 48)
    data = lv.Series(TS, np.exp(logs), ["x"])
    bounds = {"r": (0.3, 0.3 + 1e-9), "process": (0, 1e-9)}
    fit = lv.fit(MODEL, data, process="shared", bounds=bounds)
    line = stats.linregress(np.exp(-0.3 * TS), logs)
    assert np.log(fit.model.k) == pytest.approx(line.intercept, abs=1e-5)
    conditional = np.linalg.inv(np.linalg.inv(fit.covariance)[np.ix_([1, 3], [1, 3])])
    error = conditional[0, 0] ** 0.5 / fit.model.k
    assert error == pytest.approx(line.intercept_stderr, rel=0.003)


def test_residuals_are_the_errors_of_one_step_predictions(fit, values):
    joint, table = exact(TS, values[0], *fit.estimates), fit.residuals()
    root = np.linalg.cholesky(joint.covariance[1:, 1:] + fit.noise**2 * np.eye(47))
    innovations = np.linalg.solve(root, np.log(values[1:]) - joint.mean[1:])
    np.testing.assert_allclose(table["residual"], innovations, atol=1e-6)
    errors = innovations * np.diagonal(root)
    np.testing.assert_allclose(np.log(table["observed"] / table["fitted"]), errors, atol=1e-6)
    assert fit.rss == pytest.approx((errors**2).sum())
    explained = 1 - np.mean(errors**2) / np.log(values[1:]).var()
    assert fit.diagnostics.loc["x", "explained"] == pytest.approx(explained)


def test_states_are_smoothed_at_and_between_the_values(fit, values):
    extra = np.array([TS[3] + 0.2, TS[20] + 0.3, TS[-1] + 2])
    ts = np.sort([*TS, *extra])
    padded = np.full(len(ts), np.nan)
    padded[np.isin(ts, TS)] = values
    mean, width = exact(ts, values[0], *fit.estimates).given(later(padded), fit.noise)
    states = fit.states(ts[:-1])
    np.testing.assert_allclose(np.log(states.xs[:, 0]), mean[:-1], atol=1e-6)
    assert np.log(fit.x0[0]) == pytest.approx(mean[0], abs=1e-6)
    # The errors of the parameters add a little.
    wider = np.log(states.high / states.low)[:, 0] / (2 * 1.96 * width[:-1])
    assert 0.9 < wider.min() < np.median(wider) < 1.3


def test_the_particle_filter_finds_kalmans_likelihood(fit, values):
    found = lv.particle_filter(fit, particles=32, replicates=8, seed=1)
    assert found.log_likelihood == pytest.approx(gompertz(values, TS, *fit.estimates), abs=0.15)
    assert found.agrees and found.stderr < 0.1 and "A particle filter confirms" in str(fit)
    assert found.to_pandas()["approximation"].tolist() == [fit.log_likelihood]


def test_exact_data_have_no_noise_of_either_kind():
    data = lv.Series(TS, 100 * 0.005 ** np.exp(-0.3 * (TS - TS[0])), ["x"])
    fit = lv.fit(MODEL, data, process="shared")
    np.testing.assert_allclose(fit.estimates, [0.3, 100, 0, 0], rtol=1e-6)
    assert not fit.warnings


class Certain:
    """Stands for a bootstrap whose every draw is the same."""

    def __init__(self, fit, *estimates):
        self.fit, self.samples = fit, fit.to_pandas().T.iloc[:1].copy()
        self.samples.iloc[0] = estimates


def test_a_forecast_spreads_as_the_process_does_and_more_for_the_parameters(fit, values):
    ahead = TS[-1] + np.array([1.0, 10])
    padded = np.append(values, [np.nan] * 2)
    mean, width = exact([*TS, *ahead], values[0], *fit.estimates).given(later(padded), fit.noise)
    known = lv.forecast(Certain(fit, *fit.estimates), ahead)
    new = np.hypot(width, fit.noise)
    for name, expected in [("xs", 0), ("low", -1.96 * width), ("new_high", 1.96 * new)]:
        found = np.log(getattr(known, name)[:, 0])
        np.testing.assert_allclose(found, (mean + expected)[-2:], atol=0.15 * new[-1])
    whole = lv.forecast(fit, ahead)
    assert whole.paths.shape == (4000, 2, 1) and "median" in repr(whole)
    assert np.log(whole.paths[:, 1]).std() > 1.05 * np.log(known.paths[:, 1]).std()


def test_the_chance_of_falling_low_is_that_of_a_first_passage(fit, values):
    # With no regulation, the log is a Brownian motion with drift, from the last value.
    found = lv.forecast(Certain(fit, 0, 1, 0.3, 0), TS[-1] + np.array([1.0, 10]))
    depth, drift = np.log(2), 0.3**2 / 2
    for span in 3.0, 10.0:
        width = 0.3 * np.sqrt(span)
        expected = stats.norm.cdf((drift * span - depth) / width)
        expected += np.exp(2 * drift * depth / 0.3**2) * stats.norm.cdf(
            -(drift * span + depth) / width
        )
        chance = found.chance_below(values[-1] / 2, by=TS[-1] + span)["x"]
        assert chance == pytest.approx(expected, abs=0.025)
    with pytest.raises(lv.InputError, match="within the forecast"):
        found.chance_below(1, by=TS[-1] + 11)
    with pytest.raises(lv.InputError, match=r"fit\.states"):
        lv.forecast(fit, TS)


@pytest.mark.exhaustive
def test_the_bands_of_states_and_forecasts_cover_the_truth():
    rng, ts = np.random.default_rng(7), np.append(TS, TS[-1] + np.array([1, 8]))
    law, past, future = exact(ts, 0.5, 0.3, 100, 0.25, 0), [], []
    for _ in range(150):
        truth = np.exp(law.draw(rng))[:, None]
        data = lv.Series(TS, truth[:48] * rng.lognormal(0, 0.15, (48, 1)), ["x"])
        fit = lv.fit(MODEL, data, process="shared")
        states, ahead = fit.states(), lv.forecast(fit, ts[48:], paths=512)
        past.append((states.low <= truth[:48]) & (truth[:48] <= states.high))
        future.append((ahead.low <= truth[48:]) & (truth[48:] <= ahead.high))
    assert 0.9 <= np.mean(past) <= 0.98 and 0.9 <= np.mean(future) <= 0.98


def test_held_out_values_are_predicted_from_afar_or_one_step_ahead(fit, values):
    kept = np.where(TS[39] < TS, np.nan, values)
    estimates, highest = maximum(lambda *p: gompertz(kept, TS, *p), fit.estimates)
    stepwise = lv.holdout(fit, after=TS[39], one_step=True)
    expected = (gompertz(values, TS, *estimates) - highest) / 8
    assert stepwise.log_density == pytest.approx(expected, abs=1e-3)
    mean, _ = exact(TS, values[0], *estimates).given(later(kept), estimates[-1])
    found = lv.holdout(fit, after=TS[39]).to_pandas()
    np.testing.assert_allclose(np.log(found["predicted"]), mean[40:], atol=1e-3)

    # Weights that are all alike only rescale the noise level.
    weighted = lv.fit(MODEL, fit.data, process="shared", weights={"x": 9})
    again = lv.holdout(weighted, after=TS[39]).to_pandas()
    np.testing.assert_allclose(again["log_density"], found["log_density"], atol=1e-3)


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = lv.load_fit(tmp_path / "fit")
    assert str(loaded) == str(fit) and loaded.process == fit.process
    assert loaded.intervals() == fit.intervals()


def test_the_posterior_density_is_kalmans(fit, values):
    density, point = lv.log_density(fit, {"*": lv.priors.Flat()}), [0.25, 90, 0.2, 0.1]
    z = np.array([*point[:2], *np.log(point[2:])])
    assert density(z) == pytest.approx(gompertz(values, TS, *point) + z[2:].sum(), abs=1e-6)


def test_a_bootstrap_repeats_the_process_noise(fit, values):
    found = lv.bootstrap(fit, 64)
    joint = exact(TS, values[0], *fit.estimates)
    logs = np.log([found.data(i)[0].xs[:, 0] for i in range(64)])
    np.testing.assert_allclose(logs[:, 0], np.log(values[0]))
    assert_white(logs, joint, fit.noise)
    refit, _ = maximum(lambda *p: gompertz(np.exp(logs[0]), TS, *p), fit.estimates)
    np.testing.assert_allclose(found.estimates[0], refit, rtol=0.01, atol=1e-3)


def assert_white(logs, joint, noise):
    root = np.linalg.cholesky(joint.covariance[1:, 1:] + noise**2 * np.eye(47))
    white = np.linalg.solve(root, (logs - joint.mean)[:, 1:].T)
    assert abs(white.mean()) < 0.07 and white.std() == pytest.approx(1, abs=0.05)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.07


@pytest.mark.exhaustive
def test_a_residual_bootstrap_feeds_the_residuals_through_the_filter(fit, values):
    found = lv.bootstrap(fit, 64, method="residual")
    logs = np.log([found.data(i)[0].xs[:, 0] for i in range(64)])
    assert_white(logs, exact(TS, values[0], *fit.estimates), fit.noise)
    assert np.isfinite(lv.bands(found, [TS[5], TS[-1] + 1]).high).all()


@pytest.mark.exhaustive
def test_a_profile_follows_kalmans_likelihood(fit, values):
    profile = lv.profile(fit, "process")
    for end in profile.intervals()["process"]:
        _, best = maximum(
            lambda r, k, s, end=end: gompertz(values, TS, r, k, end, s), [0.3, 90, 0.1]
        )
        assert 2 * (fit.log_likelihood - best) == pytest.approx(profile.threshold, rel=0.02)


@pytest.mark.exhaustive
def test_a_profile_leaves_an_estimate_of_zero():
    fit, counts = lv.fit(MODEL, REDSTART, process="shared"), REDSTART.xs[:, 0]
    profile = lv.profile(fit, "process")
    low, high = profile.intervals()["process"]
    _, best = maximum(lambda r, k, s: gompertz(counts, REDSTART.ts, r, k, high, s), [1, 8, 0.2])
    assert low == 0 and 2 * (fit.log_likelihood - best) == pytest.approx(
        profile.threshold, rel=0.03
    )


@pytest.mark.exhaustive
def test_a_posterior_is_that_of_importance_sampling(fit, values):
    means, widths = np.log([0.3, 100, 0.2, 0.15]), np.array([0.2, 0.2, 0.3, 0.3])
    priors = dict(zip(fit.names, map(lv.priors.LogNormal, means, widths), strict=True))
    found = lv.sample(fit, priors, draws=300, warmup=300)
    draws = np.exp(np.random.default_rng(0).normal(means, widths, (4000, 4)))
    weights = np.exp([gompertz(values, TS, *draw) - fit.log_likelihood for draw in draws])
    expected = weights @ draws / weights.sum()
    np.testing.assert_allclose(list(found.mean.values()), expected, rtol=0.04)
    assert lv.forecast(found, [TS[-1] + 1]).failed == 0


def test_fits_with_and_without_process_noise_are_compared_on_one_scale(fit, values):
    plain = lv.fit(MODEL, fit.data, starts=1)
    table = lv.compare([plain, fit])
    _, highest = maximum(lambda r, k, s: gompertz(values, TS, r, k, 0, s), [0.3, 100, 0.3])
    assert list(table.index) == ["Equations with process noise", "Equations"]
    assert list(table["parameters"]) == [4, 3]
    np.testing.assert_allclose(table["log_likelihood"], [fit.log_likelihood, highest], atol=1e-5)
    assert any("process=" in warning for warning in plain.warnings) and plain.process == {}
    with pytest.raises(lv.InputError, match="needs a fit with process noise"):
        lv.particle_filter(plain)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"process": "all"}, "Unknown process"),
        (MODEL, {"process": True}, "Unknown process"),
        (MODEL, {"process": "shared", "per_series": "noise"}, "share their noise"),
        (lv.Equations({"x": "r*x*(1 - x(t - 1))"}, {"r": 1}), {"process": "shared"}, "delays"),
        (lv.GLV, {"process": "shared", "penalty": "ridge"}, "penalty does not go"),
        (lv.Equations({"x": "noise*x"}, {"noise": 1}), {"process": "shared"}, "rename"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(model, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(model, REDSTART, **options)


def test_too_large_a_community_is_refused_at_once():
    data = lv.Series(np.arange(50), np.ones((50, 30)))
    with pytest.raises(lv.InputError, match="930 parameters of 30 species"):
        lv.fit(lv.GLV, data, process="shared")
