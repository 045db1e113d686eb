"""Jumps in coefficients, interventions and thresholds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from scenarios import exponential
from scipy.integrate import solve_ivp

import lvjax as lv


@settings(max_examples=25)
@given(
    t0=st.sampled_from([0.0, -0.3, 1900.0]),
    first=st.floats(0, 0.1),
    period=st.floats(1, 90),
    width=st.floats(1e-5, 0.9),
)
def test_no_pulse_is_stepped_over(t0, first, period, width):
    pulses = lv.Pulses(base=0, height=0.01 / width, times=t0 + first, width=width, period=period)
    sol = lv.simulate(exponential([pulses]), 1, [t0, t0 + first + 9.95 * period])
    assert sol.log_xs[-1, 0] == pytest.approx(0.1, rel=1e-7)


def test_every_corner_of_a_long_or_repeating_record_is_landed_on():
    rng = np.random.default_rng(0)
    times, values = np.sort(rng.uniform(0, 100, 5000)), rng.normal(size=5000)
    repeated = lv.Interpolated(times=[0.1, 0.35, 0.7], values=[1, -2, 3], period=0.9, method="step")
    model = exponential([lv.Interpolated(times=times, values=values), repeated])
    before, after = values[0] * (times[0] + 0.3), values[-1] * (269.7 - times[-1])
    exact = [before + np.trapezoid(values, times) + after, 300 * 0.45]
    np.testing.assert_allclose(
        lv.simulate(model, [1, 1], [-0.3, 269.7]).log_xs[-1], exact, rtol=1e-11
    )


def test_jumps_at_one_time_keep_their_own_derivatives():
    def switch(after):
        return lv.Interpolated(times=[0, 2], values=[0, after], method="step")

    model = exponential([switch(1), switch(-3)])
    found = lv.sensitivity(model, [1, 1], [0, 2, 3], wrt=["r[0].times[1]", "r[1].times[1]"])
    np.testing.assert_allclose(found["r[0].times[1]"][-1], [-np.e, 0], rtol=1e-7)
    np.testing.assert_allclose(found["r[1].times[1]"][-1], [0, 3 * np.exp(-3)], rtol=1e-7)


def managed(r=(-1.0, 0.1)):
    return lv.Scenario(
        exponential(list(r)),
        interventions=[
            lv.Harvest("x2", times=[0, 0.3], fraction=[0.5, 0.2]),
            lv.Stocking("x1", times=9, amount=2),
            lv.Dilution(times=9, factor=4),
            lv.Harvest("x2", times=12, amount=0.1),
        ],
        extinction_threshold={"x1": 0.01},
    )


TS = np.array([0, 0.1 + 0.2, 1, 8, 9, 10, 20])


def test_interventions_act_in_order_just_after_the_saved_value():
    sol = lv.simulate(managed(), [1, 1], TS)
    np.testing.assert_allclose(sol["x1"], [1, np.exp(-0.3), np.exp(-1), 0, 0, 0.5 / np.e, 0], 1e-8)
    kept = np.array([1, 0.5, 0.4, 0.4, 0.4, 0.1, 0.1 - 0.1 * np.exp(-1.2)])
    np.testing.assert_allclose(sol["x2"], kept * np.exp(0.1 * TS), rtol=1e-8)
    np.testing.assert_allclose(sol.extinction_times, [9 + np.log(50), np.inf], rtol=1e-9)
    assert "x1 died out at t = 12.912" in repr(sol)


def test_a_harvest_takes_at_most_all_and_spares_the_very_rare():
    sol = lv.simulate(managed().replace({"harvest2.amount": 50}), [1, 1], TS)
    assert sol.xs[-1, 1] == 0 and sol.extinction_times[1] == 12
    sol = lv.simulate(managed(r=(-1, -100)).replace({"harvest2.amount": 0}), [1, 1], TS)
    assert sol.log_xs[-1, 1] == pytest.approx(np.log(0.1) - 2000, rel=1e-12)


def test_derivatives_in_interventions_and_of_the_extinction_time():
    def outcome(model):
        sol = lv.simulate(model, [1, 1], TS)
        return sol.extinction_times[0] + sol.xs[-1, 1]

    slopes = jax.grad(outcome)(managed()).parameters
    # The first term is time + log(amount / factor / threshold) / -r.
    assert slopes["stocking.amount"] == pytest.approx(1 / 2, rel=1e-6)
    assert slopes["extinction.threshold"][0] == pytest.approx(-100, rel=1e-6)
    assert slopes["r"][0] == pytest.approx(np.log(50), rel=1e-6)
    assert slopes["stocking.times"] + slopes["dilution.times"] == pytest.approx(1, rel=1e-6)
    assert slopes["harvest2.times"] == pytest.approx(0.01 * np.exp(0.8), rel=1e-6)
    assert slopes["harvest.fraction"][1] == pytest.approx(-0.125 * np.exp(2), rel=1e-6)


def test_the_atto_fox_is_gone_even_after_a_brief_dip():
    # From (60, 1) the least log prey is -55.905655 (SciPy's DOP853).
    levels = np.exp([-40, -55.9056, -55.9057])
    model = lv.Scenario(lv.Classic(a=1, b=1, c=1, d=1), extinction_threshold={"x": 1})
    sol = lv.ensemble(model, [60, 1], [0, 100], grid={"extinction.threshold[0]": levels})
    np.testing.assert_array_equal(sol.xs[:, -1, 0] == 0, [True, True, False])
    peer = solve_ivp(
        lambda t, w: [1 - np.exp(w[1]), np.exp(w[0]) - 1],
        [0, 5],
        [np.log(60), 0],
        "DOP853",
        events=lambda t, w: w[0] + 40,
        rtol=1e-12,
        atol=1e-12,
    )
    assert sol.extinction_times[0, 0] == pytest.approx(peer.t_events[0][0], rel=1e-7)


def test_an_inflow_does_not_revive_what_is_gone():
    inflow = lv.Pulses(base=0, height=1, times=10, width=100)
    model = lv.Scenario(lv.Equations({"x": "a - x"}, {"a": inflow}), extinction_threshold=0.01)
    sol = lv.simulate(model, 1, [0, 20])
    assert sol.xs[-1, 0] == 0
    assert sol.extinction_times[0] == pytest.approx(np.log(100), rel=1e-7)


def test_a_failed_or_invalid_member_leaves_the_others_alone():
    def run(times):
        cull = lv.Harvest(times=jnp.zeros(2) + jnp.arange(2), fraction=0.5)
        model = lv.Scenario(lv.Allee(r=1, k=1), interventions=cull)
        return lv.ensemble(model.replace({"harvest.times": times}), [0.5, 8, 0.5], [0, 3])

    sol = jax.jit(run)(np.array([[1.0, 2], [1, 2], [2, 1]]))
    assert list(sol.status.name) == ["ok", "blow-up", "invalid input"]
    assert sol.t_stop[1] == pytest.approx(np.log(8 / 7), rel=1e-6)
    assert np.isnan(sol.extinction_times[1:]).all()


@pytest.mark.parametrize(
    ("text", "verb"),
    [
        (False, lv.simulate),
        (True, lv.ensemble),
        pytest.param(False, lv.ensemble, marks=pytest.mark.exhaustive),
        pytest.param(True, lv.simulate, marks=pytest.mark.exhaustive),
    ],
)
def test_a_short_smooth_season_is_never_stepped_over(text, verb):
    def season(t):
        return 1 + 30 * jnp.exp(200 * (jnp.cos(2 * np.pi * (t - 0.4)) - 1))

    model = lv.Equations({"x": "g*x"}, {"g": lv.TimeFunction(season, period=1)})
    if text:
        model = lv.Equations({"x": "x*(1 + 30*exp(200*(cos(w*(t - 0.4)) - 1)))"}, {"w": 2 * np.pi})
    found = verb(model, [1], [0, 100]).log_xs.ravel()[-1]
    assert found == pytest.approx(100 * (1 + 30 * scipy.special.i0e(200)), rel=1e-7)


def test_a_weak_season_is_not_aliased():
    # So slow a population follows the average of 1/k.
    model = lv.Logistic(r=1e-6, k=lv.Fourier(mean=1, sin=0.9, period=1))
    crowding = (1 - 0.9**2) ** -0.5
    expected = 1 / (crowding + (1 - crowding) * np.exp(-1e-3))
    assert lv.simulate(model, 1, [0, 1000]).xs[-1, 0] == pytest.approx(expected, abs=2e-6)


def test_a_pulse_that_rounding_would_lose_is_refused():
    with pytest.raises(lv.InputError, match="too short for its time"):
        lv.Pulses(base=0, height=1, times=1.7e9, width=1e-7)
