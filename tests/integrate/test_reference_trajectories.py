"""Closed forms, and values from SciPy's DOP853 at 1e-12 or tighter."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import lvjax as lv

both_verbs = pytest.mark.parametrize(
    "run", [lv.simulate, lambda *args, **kw: lv.ensemble(*args, **kw)[0]], ids=["one", "ensemble"]
)


@both_verbs
def test_classic_closes_its_orbit_and_averages_to_its_equilibrium(run):
    sol = run(lv.Classic(a=4, b=2, c=1, d=1), [2, 2], np.linspace(0, 3.2427723255, 4001))
    np.testing.assert_allclose(sol.xs[-1], [2, 2], rtol=1e-7)
    np.testing.assert_allclose(sol.xs[:-1].mean(axis=0), [1, 2], rtol=1e-7)


@both_verbs
def test_a_deep_trough_keeps_its_depth_and_period(run):
    model = lv.Classic(a=1, b=1, c=1, d=1)
    assert run(model, [60, 1], np.linspace(0, 200, 4001)).log_xs[-1] == pytest.approx(
        np.array([-55.904984, 0.036427]), abs=2e-6
    )
    cycle = run(model, [60, 1], np.linspace(0, 65.2633816, 4001))
    np.testing.assert_allclose(cycle.xs[-1], [60, 1], rtol=2e-5)
    log_x = CubicSpline(cycle.ts, cycle.log_xs[:, 0])
    assert log_x(log_x.derivative().roots()).min() == pytest.approx(-55.905655, abs=2e-6)


@both_verbs
def test_classic_conserves_its_integral_to_t_4000(run):
    sol = run(
        lv.Classic(a=2 / 3, b=4 / 3, c=1, d=1), [1, 1], np.linspace(0, 4000, 4001), rtol=1e-10
    )
    (x, y), (log_x, log_y) = sol.xs.T, sol.log_xs.T
    np.testing.assert_allclose(x - log_x + 4 / 3 * y - 2 / 3 * log_y, 7 / 3, rtol=1e-7)


@both_verbs
def test_may_leonard_switches_on_time_far_below_the_float_range(run):
    ts = np.linspace(0, 20000, 80001)
    sol = run(lv.MayLeonard(alpha=0.8, beta=1.3), [0.6, 0.6, 0.3], ts, rtol=1e-12)
    np.testing.assert_allclose(sol.log_xs[-1], [-668.3008, -1306.0324, 0], atol=2e-4)
    above = np.asarray(sol.log_xs) - np.log(0.5)
    rises = sorted(
        brentq(CubicSpline(ts[i - 5 : i + 6], above[i - 5 : i + 6, j]), ts[i], ts[i + 1])
        for i, j in np.argwhere((above[:-1] < 0) & (above[1:] >= 0))
        if ts[i] > 5000
    )
    np.testing.assert_allclose(rises, [5425.9986, 8029.6767, 11928.9091, 17771.4731], atol=2e-3)


def test_balanced_may_leonard_conserves_its_product():
    xs = lv.simulate(
        lv.MayLeonard(alpha=0.8, beta=1.2), [0.6, 0.2, 0.9], np.linspace(0, 300, 50)
    ).xs
    np.testing.assert_allclose(xs.prod(axis=1) / xs.sum(axis=1) ** 3, 0.108 / 1.7**3, rtol=1e-6)
    assert xs[-1].sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("r", "k", "x0"), [(1, 1, 2), (0.3, 2e-6, 1e6), (50, 7, 7.2)])
def test_blow_up_is_reported_with_its_time(r, k, x0):
    model, when = lv.Allee(r=r, k=k), np.log(k * x0 / (k * x0 - r)) / r
    ts = np.array([0, 0.5, 2]) * when
    for sol in lv.simulate(model, x0, ts, throw=False), lv.ensemble(model, x0, ts)[0]:
        assert not sol.ok and sol.status == "blow-up"
        assert sol.t_stop == pytest.approx(when, rel=1e-6)
        assert sol.xs[1, 0] == pytest.approx(r / (k - (k - r / x0) * np.exp(r * ts[1])), rel=1e-6)
        assert np.isnan(sol.xs[2]).all() and np.isnan(sol.log_xs[2]).all()
    with pytest.raises(lv.ComputationError, match=rf"blow-up at t = {str(when)[:5]}"):
        lv.simulate(model, x0, ts)


def test_a_badly_scaled_community_reaches_its_equilibrium():
    model = lv.GLV(r=[1, -0.05], A=[[-1e-4, -1e-4], [1e-5, -1e-5]])
    np.testing.assert_allclose(
        lv.simulate(model, [10, 10], [0, 2000]).xs[-1], [7500, 2500], rtol=1e-7
    )


def test_thesis_examples_reach_their_attractors():
    bistable = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
    np.testing.assert_allclose(lv.simulate(bistable, [2, 1], [0, 60]).xs[-1], [3, 0], atol=1e-7)
    np.testing.assert_allclose(lv.simulate(bistable, [1, 2], [0, 60]).xs[-1], [0, 2], atol=1e-7)
