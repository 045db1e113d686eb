"""Periods and multipliers are from SciPy's DOP853 and AUTO-07p, or closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lvjax as lv

RM = lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5)


@pytest.mark.parametrize(
    ("k", "period", "least", "multiplier"),
    [
        (1, 16.384557782, 0.114512674, 0.428877222),
        (2, 26.973088400, 0.00106231542, 0.000633506),
        (3, 38.139273965, 7.495544e-6, 3.353e-6),
    ],
)
def test_rosenzweig_macarthur_cycles(k, period, least, multiplier):
    cycle = lv.find_cycle(RM.replace(k=k), [0.5, 0.5])
    assert cycle.stable and cycle.isolated
    assert cycle.period == pytest.approx(period, rel=1e-9)
    assert cycle.least[0] == pytest.approx(least, rel=1e-7)
    np.testing.assert_allclose(cycle.multipliers, [1, multiplier], atol=1e-9)
    # The predator's per-capita rate averages to zero over a period.
    assert np.mean(cycle.xs[:-1, 0] / (0.3 + cycle.xs[:-1, 0])) == pytest.approx(0.5, rel=1e-8)


def test_a_cycle_in_other_units():
    model = lv.RosenzweigMacArthur(r=1e-5, k=1e9, a=1e7, h=3e8, d=5e-6, e=1e-12)
    assert lv.find_cycle(model, [5e8, 5e-4]).period == pytest.approx(16.384557782e5, rel=1e-9)


def test_no_cycle_is_said_with_its_reason():
    with pytest.raises(lv.ComputationError, match="settles at an equilibrium"):
        lv.find_cycle(RM.replace(k=0.85), [0.5, 0.5])
    missing = lv.find_cycle(RM, [0.5, 0], throw=False)
    assert not missing.ok and np.isnan(missing.period) and "single species" in repr(missing)


def test_conservative_orbits():
    cycle = lv.find_cycle(lv.Classic(a=4, b=2, c=1, d=1), [2, 2])
    assert cycle.period == pytest.approx(3.2427723255, rel=1e-9)
    assert not cycle.isolated and not cycle.stable
    np.testing.assert_allclose(cycle.mean, [1, 2], rtol=1e-8)
    deep = lv.find_cycle(lv.Classic(a=1, b=1, c=1, d=1), [60, 1])
    assert deep.period == pytest.approx(65.2633816, rel=1e-8)
    assert np.log(deep.least[0]) == pytest.approx(-55.905655, abs=1e-6)
    np.testing.assert_allclose([deep.mean, deep.greatest], [[1, 1], [60, 60]], rtol=1e-7)


def test_the_period_has_the_derivative_of_a_change_of_time():
    def period(speed):
        return lv.find_cycle(RM.replace(r=speed, a=speed, d=0.5 * speed), [0.5, 0.5]).period

    assert jax.grad(period)(1.0) == pytest.approx(-16.384557782, rel=1e-7)


# In logs u, v this is r' = g r (m - r^2), with angular speed w + r^2: a circle of radius sqrt(m).
CIRCLE = lv.Equations(
    {
        "x": "x*(g*log(x)*(m - log(x)^2 - log(y)^2) - (w + log(x)^2 + log(y)^2)*log(y))",
        "y": "y*(g*log(y)*(m - log(x)^2 - log(y)^2) + (w + log(x)^2 + log(y)^2)*log(x))",
    },
    {"g": 0.1, "m": 0.5, "w": 1.0},
)


def test_the_period_multiplier_and_extremes_have_a_gradient():
    def exact(m):
        period = 2 * jnp.pi / (1 + m)
        return period + 3 * jnp.exp(0.2 * m * period) + 5 * jnp.exp(jnp.sqrt(m))

    def found(m):
        cycle = lv.find_cycle(CIRCLE.replace(g=-0.1, m=m), [2, 1], period=4)
        return cycle.period + 3 * cycle.multipliers[0].real + 5 * cycle.greatest[0]

    assert jax.grad(found)(0.5) == pytest.approx(float(jax.grad(exact)(0.5)), rel=1e-6)


@pytest.mark.exhaustive
def test_an_unstable_cycle_and_exact_derivatives():
    def exact(m):
        period = 2 * jnp.pi / (1 + m)
        return jnp.stack([period, jnp.exp(0.2 * m * period), jnp.exp(jnp.sqrt(m))])

    def found(m):
        cycle = lv.find_cycle(CIRCLE.replace(g=-0.1, m=m), [2, 1], period=4)
        assert cycle.stability == "unstable"
        return jnp.stack([cycle.period, cycle.multipliers[0].real, cycle.greatest[0]])

    values, pull_back = jax.vjp(found, 0.5)
    np.testing.assert_allclose(values, exact(0.5), rtol=1e-8)
    slopes = [pull_back(row)[0] for row in jnp.eye(3)]
    np.testing.assert_allclose(slopes, jax.jacfwd(exact)(0.5), rtol=1e-6)


@pytest.mark.exhaustive
def test_the_period_of_a_conservative_orbit_has_the_derivative_of_a_change_of_time():
    def period(speed):
        return lv.find_cycle(lv.Classic(a=4 * speed, b=2 * speed, c=speed, d=speed), [2, 2]).period

    assert jax.grad(period)(1.0) == pytest.approx(-3.2427723255, rel=1e-6)


@pytest.mark.exhaustive
def test_a_species_that_dies_out_leaves_its_invasion_multiplier():
    model = lv.Equations(
        {"x": "x*(1 - x) - x*y/(0.3 + x)", "y": "y*(x/(0.3 + x) - 0.5 - z)", "z": "z*(y - 1)"}
    )
    cycle = lv.find_cycle(model, [0.5, 0.5, 0.1])
    assert cycle.period == pytest.approx(16.384557782, rel=1e-9) and cycle.greatest[2] == 0
    expected = [1, 0.428877222, np.exp((cycle.mean[1] - 1) * cycle.period)]
    np.testing.assert_allclose(cycle.multipliers, expected, rtol=1e-7)


@pytest.mark.exhaustive
def test_a_heteroclinic_cycle_is_not_called_periodic():
    assert not lv.find_cycle(lv.MayLeonard(alpha=0.8, beta=1.3), [0.6, 0.6, 0.3], throw=False).ok
