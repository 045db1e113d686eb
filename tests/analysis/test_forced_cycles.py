"""States and multipliers are from SciPy's DOP853, or closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import hutchinson
from scipy.integrate import solve_ivp
from seasons import SYSTEMS, TEXTS, rivals, wave

import lvjax as lv
from lvjax.analysis.cycles.period import common_period

slow = pytest.mark.exhaustive
TABLE = {
    "6.3": ([0.6441786145, 1.1403503235], 0.0078436, 5e-8),
    "6.7": ([2.0937661911, 0.2078135593, 0.4398338146], 0.00076564, 5e-9),
    "6.20": ([0.3128350269, 0.0687239562], 0.172419, 5e-7),
}


def assert_in_table(cycle, name):
    state, multiplier, rounding = TABLE[name]
    assert cycle.stable and cycle.period == pytest.approx(2 * np.pi, rel=1e-15)
    assert cycle.ts[0] == 0 and len(cycle.multipliers) == len(state)
    np.testing.assert_allclose(cycle.xs[0], state, rtol=1e-8)
    assert abs(cycle.multipliers[0]) == pytest.approx(multiplier, abs=rounding)


@pytest.mark.parametrize("name", ["6.3", *(pytest.param(n, marks=slow) for n in ("6.7", "6.20"))])
def test_the_periodic_solutions_of_the_thesis(name):
    assert_in_table(lv.find_cycle(SYSTEMS[name], np.ones(len(TABLE[name][0]))), name)


@pytest.mark.parametrize("name", [pytest.param("6.3", marks=slow), "6.7", "6.20"])
def test_the_same_as_text(name):
    x0 = np.ones(len(TABLE[name][0]))
    assert_in_table(lv.find_cycle(TEXTS[name], x0, period=2 * np.pi), name)


def test_a_multiple_of_the_period_is_noticed():
    cycle = lv.find_cycle(SYSTEMS["6.3"], [1, 1], period=4 * np.pi)
    assert cycle.least_period == pytest.approx(2 * np.pi) and "already repeats" in repr(cycle)
    assert abs(cycle.multipliers[0]) == pytest.approx(0.0078436**2, rel=2e-5)


def test_a_zero_stays_on_its_face_and_has_an_invasion_rate():
    # The resident's mean is mean(r) / a, since its per-capita rate averages to zero.
    cycle = lv.find_cycle(SYSTEMS["6.3"], [1, 0])
    assert cycle.stability == "unstable" and not cycle.xs[:, 1].any()
    np.testing.assert_allclose(cycle.mean, [1, 0], rtol=1e-9)
    assert cycle.invasion_rates == {"x2": pytest.approx(7 / 8, rel=1e-9)}
    np.testing.assert_allclose(cycle.multipliers, np.exp([1.75 * np.pi, -2 * np.pi]), rtol=1e-8)


@pytest.mark.parametrize("a21", [1.5, 1.002])
def test_a_species_that_dies_out_is_left_behind(a21):
    cycle = lv.find_cycle(rivals(0.5, a21), [1, 1])
    assert cycle.stable and cycle.invasion_rates == {"x2": pytest.approx(1 - a21, rel=1e-6)}


def test_the_start_picks_the_attractor_and_no_transient_finds_the_saddle():
    model = rivals(2, 2)
    assert list(lv.find_cycle(model, [1, 0.1]).invasion_rates) == ["x2"]
    assert list(lv.find_cycle(model, [0.1, 1]).invasion_rates) == ["x1"]
    saddle = lv.find_cycle(model, [0.3, 0.3], t_end=0)
    assert saddle.stability == "unstable"
    np.testing.assert_allclose(saddle.mean, 1 / 3, rtol=1e-8)


def test_no_cycle_is_said_with_its_reason():
    with pytest.raises(lv.ComputationError, match="every species dies out"):
        lv.find_cycle(rivals(1, 1, r=-1), [1, 1])
    missing = lv.find_cycle(rivals(-2, -2), [1, 1], throw=False)
    assert not missing.ok and "blows up" in repr(missing) and not missing.invasion_rates


def pulsed(width=0.25, start=0.0, period=1.0):
    r = lv.Pulses(base=-1, height=9, times=start, width=width, period=period)
    return lv.GLV(r=[r], A=[[-1]])


def exact_pulsed(width, period=1.0):
    """Least, greatest and mean. 1/x obeys a linear equation on each of the two stretches."""
    up, down = jnp.exp(-8 * width), jnp.exp(period - width)
    first = (down * (1 - up) / 8 + down - 1) / (1 - up * down)
    return jnp.stack([1 / first, 1 / (up * first + (1 - up) / 8), 9 * width / period - 1])


@slow
def test_pulses_against_the_closed_form():
    cycle = lv.find_cycle(pulsed(0.3, start=0.123), 1)
    found = np.concatenate([cycle.least, cycle.greatest, cycle.mean])
    np.testing.assert_allclose(found, exact_pulsed(0.3), rtol=1e-8)
    assert cycle.multipliers[0] == pytest.approx(np.exp(-1.7), rel=1e-8)


@slow
def test_the_mean_has_its_exact_derivative():
    def mean(r):
        return lv.find_cycle(lv.GLV(r=[wave(r, 0.5)], A=[[-2]]), 1).mean[0]

    assert jax.grad(mean)(1.0) == pytest.approx(0.5, rel=1e-8)


@slow
def test_derivatives_in_the_timing_of_pulses():
    def found(values):
        cycle = lv.find_cycle(pulsed(values[0], period=values[1]), 1)
        return jnp.concatenate([cycle.least, cycle.greatest, cycle.mean])

    at = jnp.array([0.25, 1.0])
    expected = jax.jacfwd(lambda values: exact_pulsed(*values))(at)
    np.testing.assert_allclose(jax.jacrev(found)(at), expected, rtol=1e-6)


@slow
def test_derivatives_of_multipliers_and_rates_follow_a_frequency_in_text():
    model = lv.Equations({"x": "x*(r + sin(w*t) - x)", "y": "y*(1 - 3*x)"}, {"r": 1, "w": 1})

    def found(values):
        changed = model.replace(r=values[0], w=values[1])
        cycle = lv.find_cycle(changed, [1, 0], period=2 * np.pi)
        return jnp.stack([cycle.multipliers[0].real, cycle.invasion_rates["y"], cycle.period])

    def exact(values):
        r, period = values[0], 2 * np.pi / values[1]
        return jnp.stack([jnp.exp(-r * period), 1 - 3 * r, period])

    at = jnp.ones(2)
    np.testing.assert_allclose(jax.jacrev(found)(at), jax.jacfwd(exact)(at), rtol=1e-6, atol=1e-8)


@slow
def test_an_inflow_fills_a_zero_and_the_path_has_its_derivative():
    def start(a):
        model = lv.Equations({"x": "a + sin(t) - x"}, {"a": a})
        return lv.find_cycle(model, 0, period=2 * np.pi).xs[0, 0]

    np.testing.assert_allclose(jax.value_and_grad(start)(2.0), [1.5, 1], rtol=1e-8)


@slow
def test_a_repeating_record():
    times, values = [0.0, 1.0, 2.5], [1.0, 3.0, 0.5]
    cycle = lv.find_cycle(
        lv.Logistic(r=1, k=lv.Interpolated(times=times, values=values, period=4)), 1
    )

    def field(t, x):
        return x * (1 - x / np.interp(t, times, values, period=4))

    run = solve_ivp(field, (0, 40), [1.0], "DOP853", 36 + cycle.ts, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(cycle.xs, run.y.T, rtol=1e-7)


@slow
def test_a_state_that_stands_still_has_an_accurate_multiplier():
    cycle = lv.find_cycle(lv.Equations({"x": "x*(8 + 7*sin(t))*(1 - x/2)"}), 2, period=2 * np.pi)
    assert np.log(cycle.multipliers[0].real) == pytest.approx(-16 * np.pi, rel=1e-7)


def test_a_subharmonic():
    # In logs, a damped pendulum-like oscillator that is pumped at twice its own frequency.
    model = lv.Equations(
        {"x": "x*log(y)", "y": "y*(-0.2*log(y) - (1 + 0.8*cos(2*t))*log(x) - log(x)^3)"}
    )
    with pytest.raises(lv.ComputationError, match="only after 2 periods"):
        lv.find_cycle(model, [1.5, 1], period=np.pi)
    cycle = lv.find_cycle(model, [1.5, 1], period=2 * np.pi)
    assert cycle.stable and cycle.least_period == cycle.period
    assert np.prod(cycle.multipliers) == pytest.approx(np.exp(-0.4 * np.pi), rel=1e-7)
    np.testing.assert_allclose(cycle.log_xs[512], -cycle.log_xs[0], atol=1e-8)


def test_common_periods():
    assert common_period([2, 3, 0.5]) == 6
    assert common_period([1, 365.25]) == 1461
    assert common_period([2 * np.pi / 3, 2 * np.pi / 7]) == pytest.approx(2 * np.pi)
    assert common_period([1, np.sqrt(2)]) is None and common_period([1, 1 + 1e-9]) is None


def logistic(r):
    return lv.Logistic(r=r, k=1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (logistic(lv.Fourier(mean=3, sin=[1, 1], frequencies=[1, 2**0.5])), {}, "almost periodic"),
        (logistic(lv.Ramp(first=1, last=2, start=0, end=1)), {"period": 1}, "does not repeat"),
        (logistic(lambda t: 2 + jnp.sin(t)), {}, "cannot tell this model's period"),
        (logistic(wave(2, 1)), {"period": 7}, "whole multiple"),
        (TEXTS["6.3"], {}, "equations use t"),
        (TEXTS["6.3"], {"period": 6.2832}, "do not repeat"),
        (lv.Equations({"x": "x*(sin(t) + max(t, 90) - x)"}), {"period": 2 * np.pi}, "not repeat"),
        (hutchinson(r=wave(2, 1)), {}, "delays"),
        (lv.Scenario(logistic(wave(2, 1)), noise=lv.Noise(environmental=1)), {}, "noise"),
        (lv.Scenario(logistic(wave(2, 1)), extinction_threshold=1), {}, "threshold"),
        (
            lv.Scenario(logistic(1), interventions=lv.Harvest("x", times=1, fraction=0.5)),
            {},
            "interventions",
        ),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.find_cycle(model, np.ones(len(model.species)), **options)
