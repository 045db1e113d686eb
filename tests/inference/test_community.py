import json

import numpy as np
import optax
import pytest
from communities import correlation, stein, synthetic
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax.inference.problem import objective

PAPER = {"A": 2.25, "r": 9, "B": 0.25}


@pytest.fixture(scope="module")
def community():
    return synthetic()


@pytest.fixture(scope="module")
def regressed(community):
    return lv.fit(lv.GLV, community[1], refine=False)


@pytest.fixture(scope="module")
def refined(community):
    return lv.fit(lv.GLV, community[1])


def distance(fit, A):
    return np.linalg.norm(fit.model.A - A) / np.linalg.norm(A)


def coefficients(fit):
    return np.column_stack([fit.model.A, fit.model.r, fit.model.B])


def regress(data, penalty=PAPER, **options):
    return lv.fit(lv.GLV, data, penalty=penalty, refine=False, **options)


def test_regression_recovers_a_community_and_says_what_it_did(community, regressed):
    (_, A, B), _ = community
    assert type(regressed.model) is lv.DrivenGLV and regressed.ok
    assert correlation(regressed.model.A, A) > 0.95
    assert correlation(regressed.model.B, B) > 0.95
    text = str(regressed)
    for words in ("ridge penalty is the default", "whole series", "Not refined", "No standard e"):
        assert words in text
    assert np.isnan(regressed.stderr["A"]).all()
    json.dumps([regressed.to_dict(), regressed.settings.penalty], allow_nan=False)


def test_recorded_strengths_repeat_the_fit(community, regressed):
    again = regress(community[1], regressed.settings.penalty)
    np.testing.assert_allclose(again.estimates, regressed.estimates)


def test_trapezoids_beat_forward_differences(community, regressed):
    (_, A, _), data = community
    assert distance(regressed, A) < distance(regress(data, "ridge", differences="forward"), A)


def test_refinement_improves_on_regression(community, regressed, refined):
    (_, A, _), _ = community
    assert refined.ok and "Refinement converged" in str(refined)
    assert distance(refined, A) < 0.8 * distance(regressed, A)
    assert refined.noise[0] == pytest.approx(0.03, rel=0.15)
    assert refined.rank < len(refined.names)
    assert "conditional on the penalty" in str(refined)
    assert 0.9 < (np.abs(refined.model.A - A) < 1.96 * refined.stderr["A"]).mean() < 0.99


def test_the_sum_of_squares_is_that_of_scipys_trajectories(community, refined):
    A, r, B = np.split(coefficients(refined), [15, 16], axis=1)
    total = 0
    for series, x0 in zip(community[1], refined.x0, strict=True):
        logs = [np.log(x0)]
        for dose in series.inputs["drug"][:-1]:
            g = (r + B * dose)[:, 0]
            run = solve_ivp(lambda t, y, g=g: g + A @ np.exp(y), (0, 0.5), logs[-1], rtol=1e-9)
            logs.append(run.y[:, -1])
        total += ((np.log(series.xs) - logs) ** 2).sum()
    assert refined.rss == pytest.approx(total, rel=1e-4)


def test_lasso_finds_most_zeros_and_refinement_keeps_them(community):
    (_, A, _), data = community
    first = regress(data, "lasso")
    fit = lv.fit(lv.GLV, data, penalty=first.settings.penalty)
    zero = np.asarray(fit.model.A) == 0
    assert fit.ok and zero[np.asarray(first.model.A) == 0].all()
    assert zero[A == 0].mean() > 0.5 and zero[A != 0].mean() < 0.1
    assert np.isnan(fit.stderr["A"][zero]).all() and np.isfinite(fit.stderr["A"][~zero]).all()


def test_explicit_ridge_is_the_closed_form(community):
    data = community[1]
    Z = np.vstack([np.column_stack([s.xs, np.ones(len(s)), s.inputs["drug"]])[:-1] for s in data])
    Y = np.vstack([np.diff(np.log(s.xs), axis=0) / 0.5 for s in data])
    matrix = Z.T @ Z + np.diag([2.25] * 15 + [9, 0.25])
    fit = regress(data, differences="forward")
    np.testing.assert_allclose(coefficients(fit), np.linalg.solve(matrix, Z.T @ Y).T, atol=1e-8)
    assert fit.rank == round(15 * np.trace(np.linalg.solve(matrix, Z.T @ Z))) + 15 * 8


@pytest.mark.parametrize("penalty", ["ridge", pytest.param("lasso", marks=pytest.mark.exhaustive)])
def test_cross_validated_results_do_not_depend_on_units(community, penalty):
    data, units = community[1], np.geomspace(1e-6, 1e9, 15)
    other = [
        s.replace(ts=24 * s.ts + 7, xs=s.xs * units, inputs={"drug": 1e3 * s.inputs["drug"]})
        for s in data
    ]
    converted = coefficients(regress(other, penalty)) * 24 * [*units, 1, 1e3]
    np.testing.assert_allclose(converted, coefficients(regress(data, penalty)), atol=1e-7)


def test_fixed_entries_and_bounds_hold(community):
    fixed, bounds = {"A[0,1]": 0.25, "r[2]": 1.0}, {"B": "negative", "A[3,3]": (-0.5, -0.1)}
    fit = regress(community[1], 0.01, fixed=fixed, bounds=bounds)
    assert (fit.model.A[0, 1], fit.model.r[2]) == (0.25, 1.0)
    assert fit.model.A[3, 3] == pytest.approx(-0.5) and fit.model.B.max() == 0


@pytest.mark.exhaustive
def test_refinement_stays_within_bounds(community):
    fit = lv.fit(lv.GLV, community[1], bounds={"A[3,3]": (-0.5, -0.1), "A[0,0]": (None, -2)})
    assert fit.ok and {"A[0,0]", "A[3,3]"} == set(np.array(fit.names)[fit.at_bound])
    np.testing.assert_allclose([fit.model.A[0, 0], fit.model.A[3, 3]], [-2, -0.5])


def test_replicates_gaps_weights_and_zeros():
    # Exponential growth has the same rate over any interval, whatever is left out.
    ts, r = np.array([0, 1, 1, 2, 3.5, 4, 6, 7]), np.array([0.3, -0.2])
    xs, weights = np.exp(ts[:, None] * r), np.ones((8, 2))
    xs[1:3, 0] *= [2, 0.5]
    xs[4, 0], xs[5, 1], xs[6, 0], weights[6, 0] = np.nan, 0, 999, 0
    data = [lv.Series(ts, xs, weights=weights), lv.Series(ts[:2], [[0, 1], [0, np.exp(-0.2)]])]
    fit = regress(data, {"A": 1e6, "r": 0})
    np.testing.assert_allclose(fit.model.r, r, atol=1e-8)
    for words in ("in logs: 1", "bridged: 2", "touching a zero: 2", "censored", "as absent"):
        assert words in str(fit)


@pytest.fixture(scope="module")
def explosive():
    """x' = x^2 from x = 1, which ends at t = 1; steeper fits end before the last row."""
    ts = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95])
    return lv.Series(ts, 1 / (1 - ts))


def test_a_regression_whose_trajectory_fails_says_so(explosive):
    fit = regress(explosive, 1e-6, differences="forward")
    assert not fit.ok and np.isnan(fit.rss) and "no trajectory" in fit.warnings[0]
    assert fit.to_dict()["log_likelihood"] is None


def test_refinement_mends_it(explosive):
    fit = lv.fit(lv.GLV, explosive, penalty=1e-6, differences="forward")
    assert fit.ok and "mended" in str(fit)
    np.testing.assert_allclose([fit.model.A[0, 0], fit.model.r[0]], [1, 0], atol=1e-3)


def test_the_iteration_limit_warns_after_a_gain_and_raises_without(community, regressed):
    fit = lv.fit(lv.GLV, community[1], max_iterations=1)
    assert not fit.ok and "limit of 1 iterations" in fit.warnings[0]
    assert fit.rss < regressed.rss and np.isnan(fit.stderr["A"]).all()
    with pytest.raises(lv.ComputationError, match="limit of 0"):
        lv.fit(lv.GLV, community[1], max_iterations=0)


def test_without_the_curvature_there_are_no_standard_errors(community, regressed, monkeypatch):
    monkeypatch.setattr(objective, "_MAX_WORK", 0)
    fit = lv.fit(lv.GLV, community[1], max_iterations=30)
    assert fit.rss < 0.8 * regressed.rss and np.isnan(fit.stderr["A"]).all()


def test_fewer_values_than_unknowns_and_blocks_of_time():
    fit = regress(synthetic(series=1, rows=12)[1], "ridge")
    assert fit.rank < fit.observations < len(fit.names) and "blocks of time" in str(fit)


def test_stein(reference_data):
    published, mice = stein(reference_data)
    fit = regress(mice, differences="forward")
    assert correlation(fit.model.A, published[published.index]) >= 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "rigde"}, "Did you mean 'ridge'"),
        ({"penalty": -1}, "zero or more"),
        ({"penalty": True}, "zero or more"),
        ({"penalty": {"A": 1, "r": 1}}, "None for B"),
        ({"penalty": {**PAPER, "C": 1}}, "Unknown key"),
        ({"penalty": 0, "refine": False}, "only with a penalty"),
        ({"differences": "central"}, "Unknown differences"),
        ({"refine": "no"}, "True or False"),
        ({"starts": 4}, "starts would be ignored"),
        ({"seed": 4}, "seed would be ignored"),
        ({"per_series": "r"}, "all series share"),
        ({"refine": False, "optimizer": optax.adam(0.1)}, "optimizer would be ignored"),
    ],
)
def test_bad_options(community, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(lv.GLV, community[1], **options)


def test_unsuitable_models_and_data():
    data = lv.Series([0, 1, 2], [[1, 2], [2, 3], [3, 1]])
    with pytest.raises(lv.InputError, match="only to GLV"):
        lv.fit(lv.Classic, data, penalty="ridge")
    with pytest.raises(lv.InputError, match="too few times"):
        lv.fit(lv.GLV, data, penalty="ridge")
    with pytest.raises(lv.InputError, match="x2 has no values"):
        lv.fit(lv.GLV, data.replace(xs=data.xs * [1, np.nan]), penalty=1)
    with pytest.raises(lv.InputError, match="at most 100 species"):
        lv.fit(lv.GLV, lv.Series([0, 1], np.ones((2, 101))))
    with pytest.raises(lv.InputError, match="too few for 63 unknowns"):
        lv.fit(lv.GLV, lv.Series([0, 1], np.ones((2, 7))), penalty=0)


@pytest.mark.exhaustive
def test_another_optimizer_and_a_guess(community, regressed):
    fit = lv.fit(
        regressed.model,
        community[1],
        penalty="ridge",
        optimizer=optax.adam(3e-3),
        max_iterations=300,
    )
    assert fit.rss < 0.8 * regressed.rss


@pytest.mark.exhaustive
def test_fifty_species():
    (_, A, _), data = synthetic(count=50, series=20)
    first, fit = regress(data, "ridge"), lv.fit(lv.GLV, data, max_iterations=60)
    assert distance(fit, A) < distance(first, A) and correlation(fit.model.A, A) > 0.9
