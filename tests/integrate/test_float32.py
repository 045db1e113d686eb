"""Single precision, against closed forms, conserved quantities and SciPy in double precision."""

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lvjax as lv

UNIT = np.linspace(0, 1, 21)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["simulate", "ensemble"])
def orbit(request):
    """A run of the predator and prey whose rates are all 1."""

    def run(x0, ts, **options):
        model = lv.Classic(a=1, b=1, c=1, d=1)
        if request.param == "simulate":
            return lv.simulate(model, x0, ts, throw=False, **options)
        return lv.ensemble(model, [x0] * 4, ts, **options)[3]

    return run


def drift(solution):
    logs = np.asarray(solution.log_xs, float)
    conserved = (np.exp(logs) - logs).sum(axis=-1)
    return np.abs(conserved / conserved[0] - 1).max()


def reference(x0, ts):
    def rates(t, logs):
        x, y = np.exp(np.minimum(logs, 50))  # A rejected step may overshoot.
        return 1 - y, x - 1

    return solve_ivp(rates, ts[[0, -1]], np.log(x0), "DOP853", ts, rtol=1e-12, atol=1e-12).y.T


@pytest.mark.parametrize("length", [1e2, 1e4])
def test_the_conserved_quantity_drifts_by_less_than_the_tolerance_a_cycle(orbit, length):
    solution = orbit([2, 1], length * UNIT)
    assert solution.ok and solution.xs.dtype == np.float32
    assert drift(solution) < 1e-5 * length / (2 * np.pi)


def test_troughs_far_below_the_smallest_float32_are_crossed(orbit):
    ts = 500 * UNIT
    solution, exact = orbit([200, 1], ts), reference([200, 1], ts)
    assert exact.min() < 2 * np.log(np.finfo(np.float32).tiny)
    assert drift(solution) < 1e-4
    # Logarithms span 200, and a hundred steps may each be out by 1e-5 of the orbit's size.
    np.testing.assert_allclose(solution.log_xs, exact, atol=200 * 1e-3)


@pytest.mark.parametrize(
    ("x0", "length"),
    [([1000, 1], 1e4), ([200, 1], 1e5), pytest.param([2, 1], 1e6, marks=pytest.mark.exhaustive)],
)
def test_running_out_of_time_resolution_is_not_called_a_blow_up(orbit, x0, length):
    solution = orbit(x0, length * UNIT)
    assert solution.status == "stalled" and "float32" in solution.status.message


def test_a_blow_up_is_still_called_one():
    starts = np.array([0.5, 1.5, 2, 10])
    solution = lv.ensemble(lv.Allee(r=1, k=1), starts, 10 * UNIT, solver=diffrax.Bosh3())
    assert list(solution.status.name) == ["ok", "blow-up", "blow-up", "blow-up"]
    np.testing.assert_allclose(solution.t_stop[1:], -np.log(1 - 1 / starts[1:]), rtol=1e-3)


@pytest.mark.parametrize("ts", [1900.1 + 10.1 * UNIT, 1e6 + 10 * UNIT])
def test_a_late_start_that_float32_resolves_costs_nothing(orbit, ts):
    np.testing.assert_allclose(orbit([2, 1], ts).log_xs, reference([2, 1], ts - ts[0]), atol=5e-4)


def test_what_float32_cannot_hold_is_refused(orbit):
    with pytest.raises(lv.InputError, match=r"float32 moves times near 1\.7e\+09"):
        orbit([2, 1], 1.7e9 + 10 * UNIT)
    with pytest.raises(lv.InputError, match="Count time from the start"):
        orbit([2, 1], 1e6 + 10 * UNIT, t0=1e6 - 0.03)
    with pytest.raises(lv.InputError, match=r"zero or at least 1\.2e-38 in float32; got 1e-60"):
        orbit([1e-60, 1], UNIT)


@pytest.mark.parametrize(
    ("verb", "solver"),
    [
        ("ensemble", diffrax.Bosh3()),
        pytest.param("ensemble", None, marks=pytest.mark.exhaustive),
        pytest.param("simulate", None, marks=pytest.mark.exhaustive),
    ],
)
def test_gradients_match_the_logistic_curve(verb, solver):
    def total(r):
        return getattr(lv, verb)(lv.Logistic(r=r, k=2), [0.1], t, solver=solver).xs.sum()

    t, r = 8 * UNIT, np.array([0.5, 1, 2]) if verb == "ensemble" else np.array(0.5)
    x = 2 / (1 + 19 * np.exp(-r[..., None] * t))
    found = jax.grad(total)(r)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, (t * x * (1 - x / 2)).sum(axis=-1), rtol=3e-4)


def test_a_fit_recovers_the_logistic_curve_from_late_times():
    t = 8 * UNIT
    data = lv.Series(1.7e9 + t, 2 / (1 + 19 * np.exp(-1.3 * t[:, None])))
    fit = lv.fit(lv.Logistic(r=1, k=1), data, starts=1)
    assert fit.ok
    np.testing.assert_allclose([fit.model.r, fit.model.k, *fit.x0], [1.3, 2, 0.1], rtol=1e-4)
