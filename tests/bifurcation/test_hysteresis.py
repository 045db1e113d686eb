import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ai_zeros

import lvjax as lv

SWITCH = lv.Switch(a=0.05, b=0.3)
NOISY = lv.Scenario(SWITCH, noise=lv.Noise(additive=0.01))


def folds(a):
    """At a fold of the switch, a (1 + x^2)^2 = x^2 (1 - x^2) and b = 2x / (1 + x^2)^2."""
    x = np.sqrt(np.sort(np.roots([a + 1, 2 * a - 1, a]))[::-1])
    return 2 * x / (1 + x**2) ** 2, x


@pytest.fixture(scope="module")
def sweep():
    return lv.hysteresis(NOISY, "b", (0.3, 0.7), 3, duration=20_000, key=0, dt=0.25)


def test_de_boers_figure_6c(sweep):
    np.testing.assert_allclose(folds(0.05)[0], [0.5528062501, 0.4352071344], rtol=1e-9)
    np.testing.assert_allclose([sweep.up.jump, sweep.down.jump], folds(0.05)[0], atol=0.008)
    (fall,), (rise,) = sweep.up.jumps, sweep.down.jumps
    assert fall.before > 0.9 > 0.3 > fall.after
    assert rise.before < 0.3 < 0.9 < rise.after
    assert sweep.up["x"][1000] > 1.3 > 0.2 > sweep.down["x"][1000]
    assert "Up, 0.3 to 0.7: 1 jump" in str(sweep)
    assert sweep.notes == ()
    np.testing.assert_array_equal(
        sweep.to_pandas().loc["down"], np.c_[sweep.down.values, sweep.down.xs]
    )


def test_both_jumps_are_announced(sweep):
    for leg in sweep.legs:
        found = lv.early_warnings(leg, bandwidth=0.02)
        assert leg.jumps[0].time - 500 < found.ts[-1] < leg.jumps[0].time
        assert np.abs(np.diff(found.xs, axis=0)).max() < 0.2
        assert min(found.variance_trend, found.autocorrelation_trend) > 0.4
    with pytest.raises(lv.InputError, match=r"such as sweep\.up"):
        lv.early_warnings(sweep)


def test_a_jump_without_noise_is_where_scipy_has_it():
    found = lv.hysteresis(SWITCH, "b", (0.3, 0.7), 3, duration=2000)
    (jump,) = found.up.jumps
    run = solve_ivp(
        lambda t, x: 0.05 - (0.3 + 0.4 * t / 2000) * x + x**2 / (1 + x**2),
        (0, 2000),
        [3.2],
        events=lambda t, x: x[0] - (jump.before + jump.after)[0] / 2,
        rtol=1e-8,
    )
    assert jump.time == pytest.approx(run.t_events[0][0], abs=0.5)


def test_the_lag_behind_a_fold_follows_airys_law():
    (b, _), (x, _) = folds(0.05)
    curvature = abs((1 - 3 * x**2) / (1 + x**2) ** 3)
    found = lv.hysteresis(SWITCH, "b", (0.5, 0.6), 1.5, duration=100_000)
    lag = -ai_zeros(1)[0][0] * (1e-12 / (x * curvature)) ** (1 / 3)
    assert found.up.jump - b == pytest.approx(lag, rel=0.1)
    assert np.isnan(found.down.jump)
    assert "Down, 0.6 to 0.5: no jump was found." in str(found)


def test_jumps_are_found_just_where_there_are_folds():
    rng = np.random.default_rng(0)
    # The cusp is at a = 1/8. Just past it, the response is steep but reversible.
    for a in [*rng.uniform(0.03, 0.1, 2), 0.1251, *rng.uniform(0.125, 0.2, 1)]:
        found = lv.hysteresis(SWITCH.replace(a=a), "b", (0.8, 0.2), 0.1, duration=40_000)
        assert found.legs[0] is found.down
        expected = folds(a)[0] if a < 1 / 8 else [np.nan] * 2
        np.testing.assert_allclose([found.up.jump, found.down.jump], expected, atol=0.005)


def test_noise_is_not_taken_for_a_jump():
    model = NOISY.replace({"a": 0.13, "noise.additive": 0.05})
    found = lv.hysteresis(model, "b", (0.3, 0.9), 3, duration=20_000, key=1, dt=0.25)
    assert found.up.jumps + found.down.jumps == ()


def test_a_late_invasion_is_not_a_jump():
    for duration in 20, 50, 100, 200, 2000:
        found = lv.hysteresis(lv.GLV(r=[1], A=[[-1]]), "r[0]", (-1, 1), 1, duration=duration)
        assert found.up.jumps + found.down.jumps == ()
        assert duration > 50 or "Raise duration" in found.notes[0]
    # The path itself lurches from nothing to its full level.
    assert np.diff(found.down["x1"][::20]).max() > 0.9 * found.down.xs.max()


@pytest.mark.exhaustive
def test_many_paths(sweep):
    paths = lv.hysteresis(NOISY, "b", (0.3, 0.7), 3, duration=20_000, key=0, dt=0.25, members=4)
    np.testing.assert_allclose(paths.up.jump, folds(0.05)[0][0], atol=0.008)
    np.testing.assert_allclose(paths.up[0].xs, sweep.up.xs, rtol=1e-6)
    assert paths.down[-1].jump == paths.down.jump[3] != paths.down.jump[2]
    assert paths.to_pandas().index.names == ["leg", "member", "time"]
    assert "4 of 4 paths jumped" in str(paths)


@pytest.mark.exhaustive
def test_cycles_jump_only_at_a_subcritical_hopf_point():
    gentle = lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5)
    found = lv.hysteresis(gentle, "k", (0.5, 1.5), [0.3, 0.3], duration=5000)
    assert found.up.jumps + found.down.jumps == ()
    rates = {"x": "x*(1 - x/2) - x*y/(1 + x^2)", "y": "x*y/(1 + x^2) - d*y"}
    found = lv.hysteresis(
        lv.Equations(rates, {"d": 0.3}), "d", (0.2, 0.35), [0.3, 0.9], duration=2e4
    )
    assert 0.3 < found.up.jump < 0.35
    assert found.down.jump == pytest.approx(0.2283753593, abs=0.01)


def test_a_sweep_reads_a_history():
    # Within the first delay, x' = c - x + h/2 from the history h, and c = 1 + t/1000.
    model = lv.Equations({"x": "c - x + x(t - 0.5)/2"}, {"c": 1})
    found = lv.hysteresis(model, "c", (1, 2), 1, duration=1000, settle=0, history=6)
    exact = 4 + (0.5 - 1) / 1000 + (1 / 1000 - 3) * np.exp(-0.5)
    assert found.up["x"][1] == pytest.approx(exact, rel=1e-6)


@pytest.mark.exhaustive
def test_delays_and_seasons():
    rates = {"x": "a - b*x + x(t - 0.5)^2/(1 + x(t - 0.5)^2)"}
    model = lv.Equations(rates, {"a": lv.Fourier(mean=0.05, sin=0.005, period=7), "b": 0.3})
    found = lv.hysteresis(model, "b", (0.3, 0.7), 3, duration=8000)
    np.testing.assert_allclose([found.up.jump, found.down.jump], folds(0.05)[0], atol=0.012)


@pytest.mark.exhaustive
def test_a_failed_path_names_the_parameter():
    with pytest.raises(lv.ComputationError, match=r"blow-up at t = .*, where k = "):
        lv.hysteresis(lv.Allee(r=0, k=0), "k", (0, 1), 1, duration=100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameter": "c"}, "Unknown parameter"),
        ({"span": (1, 1)}, "is empty"),
        ({"span": (-1, 1)}, "zero or positive"),
        ({"span": 3}, "two numbers"),
        ({"duration": 0}, "duration must be positive"),
        ({"x0": [[1], [2]]}, "must have shape"),
        ({"key": 0}, "no noise"),
        ({"members": 3}, "no noise"),
        ({"model": NOISY}, "needs a key and a step size"),
        ({"model": SWITCH.replace(a=lv.Ramp(first=0, last=1, start=0, end=1))}, "no known period"),
    ],
)
def test_bad_arguments(change, message):
    usual = {"model": SWITCH, "parameter": "b", "span": (0.3, 0.7), "x0": 1, "duration": 10}
    with pytest.raises(lv.InputError, match=message):
        lv.hysteresis(**usual | change)


def test_tracing_is_refused():
    with pytest.raises(lv.InputError, match="under jit"):
        jax.jit(lambda x0: lv.hysteresis(SWITCH, "b", (0.3, 0.7), x0, duration=10))(1.0)
