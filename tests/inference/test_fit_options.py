"""Options of fits, on exponential growth: in logs it is a regression, with exact answers."""

import diffrax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import lvjax as lv

TS = np.linspace(0, 10, 20)
LOGS = 1 + np.array([[0.3], [0.1]]) * TS + np.random.default_rng(1).normal(0, 0.2, (2, 20))
DATA = lv.Series(TS, np.exp(LOGS[0]))
LINE = stats.linregress(TS, LOGS[0])
MODEL = lv.Equations({"x": "r*x"}, {"r": 0.2})


def line_of(fit):
    return [fit.parameters["r"], np.log(fit.x0[0])]


@pytest.fixture(scope="module")
def fit():
    return lv.fit(MODEL, DATA, starts=1)


@pytest.fixture(scope="module")
def joint():
    data = {"fast": DATA, "slow": DATA.replace(xs=np.exp(LOGS[1]))}
    return lv.fit(MODEL, data, per_series="r", shared="x0", starts=1)


def test_weights_are_precisions():
    weights = np.linspace(0.1, 3, 20)
    found = lv.fit(MODEL, DATA, weights=weights[:, None], starts=1)
    np.testing.assert_allclose(line_of(found), np.polyfit(TS, LOGS[0], 1, w=weights**0.5), 1e-6)


def test_poisson_counts_solve_their_score_equations():
    counts = np.round(DATA["x1"])
    found = lv.fit(MODEL, DATA.replace(xs=counts), error="poisson", starts=1)
    means = np.exp(np.polyval(line_of(found), TS))
    np.testing.assert_allclose([means.sum(), means @ TS], [counts.sum(), counts @ TS], rtol=1e-5)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, means).sum())


def test_student_errors_take_their_degrees_of_freedom():
    found = lv.fit(MODEL, DATA, error="student-t", df=2, starts=1)
    best = optimize.minimize(
        lambda p: -stats.t.logpdf(LOGS[0], 2, np.polyval(p[:2], TS), np.exp(p[2])).sum(),
        [0.3, 1, -2],
    )
    np.testing.assert_allclose([*line_of(found), np.log(found.noise[0])], best.x, rtol=1e-4)


def test_a_stiff_solver_and_a_tolerance():
    found = lv.fit(MODEL, DATA, solver=diffrax.Kvaerno5(), rtol=1e-7, starts=1)
    np.testing.assert_allclose(line_of(found), [LINE.slope, LINE.intercept], rtol=1e-5)
    assert (found.settings.solver, found.settings.rtol) == ("Kvaerno5", 1e-7)


def test_a_seed_repeats_a_search():
    first, same, other = (lv.fit(MODEL, DATA, seed=seed) for seed in (1, 1, 2))
    assert first.to_dict() == same.to_dict()
    np.testing.assert_allclose(line_of(other), [LINE.slope, LINE.intercept], rtol=1e-6)


def test_an_estimate_at_its_bound_and_the_criterion(fit):
    held = lv.fit(MODEL, DATA, bounds={"r": (None, 0.25)}, starts=1)
    assert held.at_bound.tolist() == [True, False] and not held.undetermined.any()
    np.testing.assert_allclose(line_of(held), [0.25, np.mean(LOGS[0] - 0.25 * TS)], rtol=1e-6)
    fitted = LINE.intercept + LINE.slope * TS
    likelihood = stats.lognorm.logpdf(DATA["x1"], np.std(LOGS[0] - fitted), scale=np.exp(fitted))
    assert fit.aic == pytest.approx(6 - 2 * likelihood.sum())


def test_series_that_share_their_start(joint):
    design = np.c_[np.kron(np.eye(2), TS[:, None]), np.ones(40)]
    *rates, start = np.linalg.lstsq(design, LOGS.ravel())[0]
    np.testing.assert_allclose(joint.estimates, [*rates, np.exp(start)], rtol=1e-6)
    bands = lv.bands(joint, series="slow", level=0.5)
    np.testing.assert_allclose(np.log(bands.xs[:, 0]), start + rates[1] * TS, rtol=1e-6)
    assert (bands.new_low < bands.low).all() and (bands.high < bands.new_high).all()
    drawn = lv.plot.residuals(joint, series="slow", ax=Figure().subplots()).lines[-1].get_ydata()
    errors = LOGS[1] - start - rates[1] * TS
    np.testing.assert_allclose(drawn * joint.noise[0], errors, atol=1e-5)


def test_chosen_times_are_held_out(fit):
    kept = stats.linregress(np.delete(TS, [3, 11]), np.delete(LOGS[0], [3, 11]))
    errors = (LOGS[0] - kept.intercept - kept.slope * TS)[[3, 11]]
    found = lv.holdout(fit, times=TS[[3, 11]]).to_pandas()
    np.testing.assert_allclose(found["error"], errors, atol=1e-5)


def test_a_profile_at_another_level_on_given_axes(fit):
    found, panels = lv.profile(fit, "r", level=0.5), [Figure().subplots()]
    half = stats.t.ppf(0.75, 18) * LINE.stderr
    assert found.intervals()["r"] == pytest.approx((LINE.slope - half, LINE.slope + half), 1e-3)
    assert list(lv.plot.profiles(found, ax=panels)) == panels


def test_a_bootstrap_follows_its_seed_and_tells_its_progress(fit):
    stages = []
    first = lv.bootstrap(fit, 1100, seed=1, progress=lambda *stage: stages.append(stage))
    same, other = (lv.bootstrap(fit, 1100, seed=seed).samples for seed in (1, 2))
    assert first.samples.equals(same) and not same.equals(other)
    assert stages[-1][1:] == (1100, 1100)


def test_the_options_of_sampling_and_the_bands_of_a_posterior(fit):
    pytest.importorskip("blackjax")
    # With these priors, the posterior of the line is Student's t about the regression.
    priors = {"r": lv.priors.Flat(), "*": lambda x: -jnp.log(x)}
    stages, options = [], {"chains": 2, "draws": 600, "warmup": 100}
    found = lv.sample(fit, priors, **options, progress=lambda *stage: stages.append(stage))
    assert found.draws["r"].shape == (2, 600) and stages[-1] == ("sampling", 600, 600)
    assert found.mean["r"] == pytest.approx(LINE.slope, abs=0.2 * LINE.stderr)
    assert found.sd["r"] == pytest.approx(LINE.stderr * (18 / 16) ** 0.5, rel=0.12)
    assert min(found.ess_tail.values()) > 100
    half = stats.t.ppf(0.975, 18) * LINE.intercept_stderr
    assert np.log(lv.bands(found).high[0, 0]) - LINE.intercept == pytest.approx(half, rel=0.2)

    assert lv.sample(fit, priors, **options).samples.equals(found.samples)
    assert not lv.sample(fit, priors, **options, seed=1).samples.equals(found.samples)
    careful = lv.sample(fit, priors, **options, acceptance=0.99)
    steps = [float(p.to_arviz().sample_stats["n_steps"].mean()) for p in (found, careful)]
    assert steps[1] > 1.3 * steps[0]


def test_a_penalised_fit_is_refined_by_another_optimiser_within_its_bounds():
    # x' = x^2, with the growth rate kept from its true value of 0.
    ts = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95])
    options = {"penalty": 1e-6, "bounds": {"r": (0.1, 1)}, "optimizer": optax.adam(3e-3)}
    found = lv.fit(lv.GLV, lv.Series(ts, 1 / (1 - ts)), **options)

    def errors(p):
        return np.log((1 - ts) / ((1 / p[1] + 10 * p[0]) * np.exp(-0.1 * ts) - 10 * p[0]))

    best = optimize.least_squares(errors, [0.9, 1])
    np.testing.assert_allclose(found.estimates, [0.1, *best.x], rtol=1e-2)


def test_the_maturation_delay_is_fitted_to_adults_alone():
    # Until t = tau, the recruits are those of the constant history: x' = M - a x^2.
    # Here M = birth x0 exp(-mortality tau), and the run is a hyperbolic tangent.
    ts, level = np.linspace(0, 1.5, 20), np.sqrt(3 * np.exp(-0.3 * 2) / 0.05)
    adults = level * np.tanh(0.05 * level * ts + np.arctanh(1 / level))
    guess = lv.StageStructured(birth=3, mortality=0.3, tau=2.5, a=[[0.1]])
    found = lv.fit(guess, lv.Series(ts, adults, ["deer"]), fixed=["birth", "mortality"], starts=1)
    np.testing.assert_allclose(found.estimates, [2, 0.05, 1], rtol=1e-4)
