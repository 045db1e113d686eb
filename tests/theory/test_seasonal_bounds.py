"""Extremes and averages of coefficients, against closed forms and dense samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import i0, j0
from seasons import wave

import lvjax as lv
from lvjax.models import structure_of
from lvjax.theory.seasonal.signals.intervals import RULES, Interval, power_rule


def bounds_of(r, **options):
    model = lv.Equations({"x": f"x*({r} - x)"}) if isinstance(r, str) else lv.GLV(r=[r], A=[[-1]])
    return lv.theory.coefficient_bounds(model, **options)["r[0]"]


@pytest.mark.parametrize(
    ("r", "least", "greatest", "mean"),
    [
        (wave(1, sin=3, cos=4), -4, 6, 1),
        (wave(0, cos=[1, 1]), -9 / 8, 2, 0),
        (lv.Fourier(mean=3, sin=[1, 0.5], frequencies=[1, 2**0.5]), 1.5, 4.5, 3),
        (lv.Ramp(first=0, last=4, start=-1, end=3), 1, 4, 4),
        (lv.Pulses(base=1, height=-1e3, times=1e3, width=1e-6), -999, 1, 1),
        (lv.Pulses(base=1, height=[2, 3], times=[0.9, 0], width=0.2, period=1), 1, 6, 2),
        (lv.Interpolated(times=[0, 1], values=[1, 3], period=5), 1, 3, 2),
        (lv.Interpolated(times=[0, 1], values=[1, 3], period=5, method="step"), 1, 3, 2.6),
        ("sin(t)^2", 0, 1, 0.5),
        ("1/(2 + cos(3*t))", 1 / 3, 1, 3**-0.5),
        ("exp(sin(t))", 1 / np.e, np.e, i0(1)),
        ("max(sin(t), 0)", 0, 1, 1 / np.pi),
        ("2 + exp(-t)", 2, 3, 2),
        ("(2 + sin(t))*(2 + sin(sqrt(2)*t))", 1, 9, 4),
        (lambda t: jnp.cos(jnp.sin(t)), np.cos(1), 1, j0(1)),
        (lv.TimeFunction(lambda t: jnp.where(t % 4 < 1, 5, 1), period=4, jumps=[0, 1]), 1, 5, 2),
    ],
)
def test_bounds_are_safe_and_sharp(r, least, greatest, mean):
    found = bounds_of(r)
    assert not found.sampled
    np.testing.assert_allclose(found[:2], [least, greatest], rtol=1e-12, atol=1e-12)
    assert found.lower_average - 1e-12 <= mean <= found.upper_average + 1e-12
    assert found.upper_average - found.lower_average < 1e-6


def test_a_spike_between_all_samples_is_found():
    assert bounds_of("1 - 3*exp(-1e12*(t - 7.123)^2)").least == pytest.approx(-2)


def test_bounds_start_at_t0():
    assert bounds_of(lv.Ramp(first=0, last=4, start=-1, end=3), t0=2).least == pytest.approx(3)


def test_quotients_of_coefficients_that_jump_together():
    def seasons(low):
        return lv.Pulses(base=low, height=low, times=0.1, width=0.3, period=0.7)

    table = lv.theory.coefficient_bounds(lv.Logistic(r=seasons(1), k=seasons(4)))
    np.testing.assert_allclose(table["A[0,0]"][:4], -0.25, rtol=1e-12)
    assert "lower average" in repr(table)


@pytest.mark.parametrize(
    "model",
    [
        lv.Competition(r=[wave(2, 1), 1], k=[wave(3, cos=1), 2], alpha=[[1, wave(1, 1)], [2, 1]]),
        lv.FoodChain(r=1, k=wave(3, 1), a=[wave(2, cos=1), 1], d=[1, 2], e=wave(1, 0.5)),
        lv.GLV(r=wave(1, 2), A=np.arange(81.0).reshape(9, 9)),
        lv.SparseGLV(r=[1, 2], A=scipy.sparse.csr_array([[-1.0, 2], [0, -3]])).replace(
            r=wave(1, 1)
        ),
        lv.GLV(r=[1, 1], A=lambda t: jnp.array([[-2, jnp.sin(t)], [0, -1]]) * (2 + jnp.cos(t))),
    ],
    ids=lambda model: structure_of(model).family,
)
def test_every_family_is_read_as_its_own_rates(model):
    def rates(t):
        origin = jnp.zeros(len(model.species))
        slopes = jax.jacfwd(lambda x: model.per_capita(t, x))(origin)
        return jnp.append(model.per_capita(t, origin), slopes)

    samples = np.asarray(jax.jit(jax.vmap(rates))(np.arange(8000) * np.pi / 4000))
    table = np.array([row[:3] for row in lv.theory.coefficient_bounds(model).values()])
    expected = np.transpose([samples.min(axis=0), samples.max(axis=0), samples.mean(axis=0)])
    np.testing.assert_allclose(table, expected, atol=1e-5)


@pytest.mark.parametrize("name", [*RULES, -3.0, -2.0, -0.5, 0.5, 2.0, 3.0])
@np.errstate(all="ignore")
def test_interval_rules_hold_every_value_and_slope(name):
    rule = RULES[name] if isinstance(name, str) else power_rule(name)
    own = {"ramp": lambda x: np.maximum(x, 0), "step": lambda x: 1.0 * (x > 0)}
    function = (own.get(name) or getattr(np, name)) if name in RULES else lambda x: x**name
    rng = np.random.default_rng(0)
    low = rng.uniform(-7, 7, 2000)
    high = low + 10 ** rng.uniform(-2, 1, 2000)
    value, slope = rule(Interval(low, high))
    points = np.linspace(low, high, 21)
    values = function(points)
    secants = np.diff(values, axis=0) / np.diff(points, axis=0)
    defined = np.isfinite(values).all(axis=0) & ~((low < 0) & (high > 0) & (name in (-3, -2)))
    for found, (least, greatest) in (values, value), (secants, slope):
        slack = 1e-8 * (1 + np.abs(found))
        assert ((found >= least - slack) & (found <= greatest + slack))[:, defined].all()


def test_a_black_box_is_sampled_and_proves_nothing():
    def model(level):
        return lv.Logistic(r=lambda t: level + jax.scipy.special.erf(jnp.sin(t)), k=1)

    assert lv.theory.coefficient_bounds(model(2))["r[0]"].sampled
    verdict = lv.theory.tineo_alvarez(model(2))
    assert verdict.undecided and "sampled" in verdict.reason and verdict.witness["holds_on_samples"]
    assert lv.theory.tineo_alvarez(model(0.5)).refuted


def test_a_declared_period_is_checked():
    with pytest.raises(lv.InputError, match="does not have its period"):
        bounds_of(lv.TimeFunction(lambda t: t % 3, period=2))
