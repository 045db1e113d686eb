"""Another likelihood, observation model or penalty works with all that is built on a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import lvjax as lv
from lvjax.inference.likelihood import FittedValues, Likelihood, SolverEffort, Variation
from lvjax.inference.observation import model as observation
from lvjax.inference.optimise import levenberg
from lvjax.inference.problem import problem
from lvjax.inference.problem.objective import Penalty
from lvjax.inference.result import solved

GROWTH = lv.Equations({"x": "r*x"}, {"r": 0.1})
TS = np.arange(48.0)
RNG = np.random.default_rng(3)
LOGS = 0.1 * TS + np.cumsum(RNG.normal(0, 0.3, 48)) + RNG.normal(0, 0.3, 48)
DATA = lv.Series(TS, np.exp(LOGS), ["x"])


class RandomWalk(Likelihood):
    """Kalman's filter for a log abundance that drifts at the rate r, from Normal(log x0, 1).

    A row is (r, x0, process, scatter). The predictors are each log's mean and log variance.
    """

    profiles_noise = False

    def extra_unknowns(self, sizes):
        return {"process": np.array(0.3), "scatter": np.array(0.3)}

    def predict(self, rows, variation):
        def one(row, values):
            (r, x0, process, scatter), data = row.T[:, None], self.data

            def step(state, given):
                span, value, used = given
                mean, variance = state[0] + r * span, state[1] + process**2 * span
                gain = used * variance / (variance + scatter**2)
                updated = mean + gain * (jnp.log(value) - mean), (1 - gain) * variance
                return updated, jnp.concatenate([mean, jnp.log(variance + scatter**2)])

            spans = jnp.diff(data.elapsed, axis=0, prepend=0)
            return jax.lax.scan(step, (jnp.log(x0), x0**0), (spans, values, data.used))[1]

        values = self.data.values if variation.values is None else variation.values
        values = jnp.broadcast_to(values, (len(rows), *self.data.values.shape))
        return jax.vmap(one)(rows, values), SolverEffort(*jnp.zeros((2, len(rows)), int))

    def log_densities(self, predictors, noise, data):
        squares = self.standardise(predictors, noise, data) ** 2
        terms = -(squares + predictors[:, 1:] + np.log(2 * np.pi)) / 2 - jnp.log(data.values)
        return jnp.where(data.used, terms, 0)

    def standardise(self, predictors, noise, data):
        return (jnp.log(data.values) - predictors[:, :1]) * jnp.exp(-predictors[:, 1:] / 2)

    def misfit(self, rows, predictors, data):
        loss, score = jax.value_and_grad(lambda p: -self.log_densities(p, None, data).sum())(
            predictors
        )
        rss = (data.used * (jnp.log(data.values) - predictors[:, :1]) ** 2).sum()
        information = jnp.hstack([data.used * jnp.exp(-predictors[:, 1:]), data.used / 2])
        return observation.Misfit(loss, rss, rows[0, 3:], score, information)

    def fitted(self, rows, series):
        predictors = np.asarray(self.predict(rows[None], Variation())[0][0])
        return FittedValues(np.exp(predictors[:, :1]), predictors[:, :1], predictors, None)

    def simulate(self, rows, series, count, rng):
        (r, x0, process, _), ts = rows[0], self.data.elapsed[:, None]
        variances = process**2 * np.diff(ts, axis=0, prepend=0) + (ts == 0)
        steps = np.sqrt(variances) * rng.standard_normal((count, *ts.shape))
        return x0 * np.exp(r * ts + np.cumsum(steps, axis=1))


def exact(r, process, scatter, count=48):
    """The log-likelihood of the first values, from the joint normal distribution of their logs."""
    ts, logs = TS[:count], LOGS[:count]
    covariance = 1 + process**2 * np.minimum.outer(ts, ts) + scatter**2 * np.eye(count)
    return stats.multivariate_normal(r * ts, covariance).logpdf(logs) - logs.sum()


def maximum(function, start):
    found = minimize(lambda p: -function(*p), start, method="Nelder-Mead", tol=1e-9)
    return found.x, -found.fun


@pytest.fixture
def filtered(monkeypatch):
    monkeypatch.setattr(problem, "TrajectoryLikelihood", RandomWalk)
    return lv.fit(GROWTH, DATA, fixed={"x0": 1}, starts=1)


def test_a_filter_with_unknowns_of_its_own_is_fitted_reported_and_saved(filtered, tmp_path):
    expected, highest = maximum(exact, [0.1, 0.2, 0.3])
    assert filtered.ok and filtered.names == ("r", "process", "scatter")
    np.testing.assert_allclose(filtered.estimates, expected, rtol=1e-4)
    assert filtered.aic == pytest.approx(2 * 3 - 2 * highest)
    assert list(filtered.parameters) == ["r"] and filtered.noise == pytest.approx(expected[2], 1e-4)

    # The drift is a generalised least-squares estimate, independent of the variances.
    _, process, scatter = expected
    covariance = 1 + process**2 * np.minimum.outer(TS, TS) + scatter**2 * np.eye(48)
    error = (TS @ np.linalg.solve(covariance, TS)) ** -0.5
    assert filtered.stderr["r"] == pytest.approx(error, rel=0.02)
    innovations = np.linalg.solve(np.linalg.cholesky(covariance), LOGS - expected[0] * TS)
    np.testing.assert_allclose(filtered.residuals()["residual"], innovations, atol=1e-3)
    filtered.save(tmp_path / "fit")
    assert str(lv.load_fit(tmp_path / "fit")) == str(filtered)


def test_the_unknowns_of_a_filter_can_be_bounded(filtered):
    fit = lv.fit(GROWTH, DATA, fixed={"x0": 1}, bounds={"process": (0.5, 2)}, starts=1)
    expected, _ = maximum(lambda r, scatter: exact(r, 0.5, scatter), [0.1, 0.3])
    np.testing.assert_allclose(fit.estimates, np.insert(expected, 1, 0.5), rtol=1e-3)


def test_a_filter_has_profiles_bootstraps_and_a_posterior_density(filtered):
    profile = lv.profile(filtered, "process")
    for end in profile.intervals()["process"]:
        _, best = maximum(lambda r, scatter, end=end: exact(r, end, scatter), [0.1, 0.3])
        assert 2 * (filtered.log_likelihood - best) == pytest.approx(profile.threshold, rel=0.01)
    spread = lv.bootstrap(filtered, 100).samples["r"].std()
    assert spread == pytest.approx(filtered.stderr["r"], rel=0.25)

    density = lv.log_density(filtered, {"*": lv.priors.Flat()})
    assert density.names == filtered.names
    z = np.array([0.15, *np.log([0.25, 0.35])])
    assert density(z) == pytest.approx(exact(0.15, 0.25, 0.35) + z[1:].sum())


def test_a_filter_predicts_what_was_held_out(filtered):
    estimates, kept = maximum(lambda *p: exact(*p, count=47), [0.1, 0.2, 0.3])
    held_out = lv.holdout(filtered, after=46)
    assert held_out.log_density == pytest.approx(exact(*estimates) - kept, rel=1e-4)


class SquareRoots(observation.ObservationModel):
    def measure(self, xs, log_xs):
        return xs**0.5, log_xs / 2


def test_something_else_than_abundance_can_be_measured(monkeypatch):
    monkeypatch.setattr(observation, "ObservationModel", SquareRoots)
    fit, line = lv.fit(GROWTH, DATA, starts=1), stats.linregress(TS, LOGS)
    np.testing.assert_allclose(fit.estimates, [2 * line.slope, np.exp(2 * line.intercept)], 1e-5)
    assert fit.stderr["r"] == pytest.approx(2 * line.stderr, rel=1e-5)
    logs = line.intercept + line.slope * TS
    np.testing.assert_allclose(np.log(fit.residuals()["fitted"]), logs, atol=1e-5)
    bands = lv.bands(fit)
    np.testing.assert_allclose(np.log(bands.new_low * bands.new_high)[:, 0] / 2, logs, atol=0.2)


def test_levenberg_marquardt_takes_a_penalty_too(filtered):
    objective, theta = solved(filtered).problem.objective, solved(filtered).theta
    penalty = Penalty(precision=np.array([0, 8.0, 0]), slope=np.array([0, 0, 3.0]))
    found = levenberg.descend(
        objective._replace(penalty=penalty), theta[None], Variation(), np.array(99), np.array(1e-12)
    )

    def penalised(*theta):
        return exact(*objective.unknowns.values(np.array(theta))) - 4 * theta[1] ** 2 - 3 * theta[2]

    expected, highest = maximum(penalised, theta)
    np.testing.assert_allclose(found.theta[0], expected, atol=1e-4)
    assert -found.quadratic.loss[0] == pytest.approx(highest)
