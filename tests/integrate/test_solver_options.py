"""The options that control steps, in each verb that takes them, and second derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import scipy_trajectory

import lvjax as lv

TS = np.linspace(0, 6, 7)
LOGISTIC = lv.Logistic(r=1.2, k=3)
# The same growth, beside an absent predator.
PAIR = lv.GLV(r=[1.2, -1], A=[[-0.4, -1], [1, 0]])


def logistic(r, k):
    return k / (1 + (k / 0.4 - 1) * jnp.exp(-r * TS))


def slope_in_r(t):
    decay = 6.5 * np.exp(-1.2 * t)
    return 3 * t * decay / (1 + decay) ** 2


@pytest.mark.parametrize(
    ("hessian", "verb"),
    [
        (jax.hessian, lv.ensemble),
        (lambda f: jax.jacfwd(jax.jacfwd(f)), partial(lv.simulate, mode="forward")),
    ],
    ids=["hessian", "forward twice"],
)
def test_the_hessian_of_a_run(hessian, verb):
    point = jnp.array([1.2, 3.0])
    found = hessian(lambda p: verb(lv.Logistic(r=p[0], k=p[1]), [0.4], TS).xs.sum())(point)
    expected = jax.jit(jax.hessian(lambda p: logistic(*p).sum()))(point)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("verb", [lv.simulate, lv.ensemble])
def test_atol_spares_the_steps_that_follow_a_decay_to_nothing(verb):
    model, ts = lv.Switch(a=0, b=1), 20 * TS
    expected = scipy_trajectory(lambda x: [x**2 / (1 + x**2) - x], [0.7], ts)
    relative, absolute = (verb(model, [0.7], ts, atol=atol) for atol in (0, 1e-6))
    np.testing.assert_allclose(absolute.xs.reshape(-1, 1), expected, atol=1e-5)
    assert absolute.steps < relative.steps / 4


def test_max_dt_finds_a_brief_feature():
    model = lv.Equations({"x": "x*exp(-((t - 3.3)/0.01)^2)/0.01"})
    sol = lv.simulate(model, 1, TS, max_dt=0.01)
    assert sol.log_xs[-1, 0] == pytest.approx(np.pi**0.5, rel=1e-6) and sol.steps >= 600


@pytest.mark.parametrize(
    ("verb", "expected"),
    [
        (
            lambda **options: lv.time_average(PAIR, [0.4, 0], 50, **options)[0],
            np.log(1 + 0.4 / 3 * np.expm1(60)) / 20,
        ),
        # The predator's invasion rate.
        (lambda **options: lv.lyapunov_exponents(PAIR, [0.4, 0], 50, **options)[0], 2),
        (
            lambda **options: lv.sensitivity(LOGISTIC, 0.4, TS[:4], **options)["r"][-1, 0],
            slope_in_r(3),
        ),
    ],
    ids=["time_average", "lyapunov_exponents", "sensitivity"],
)
def test_other_verbs_control_their_steps_alike(verb, expected):
    rough, fine = (float(verb(rtol=rtol, max_steps=2000)) for rtol in (1e-3, 1e-10))
    assert 0 < abs(rough - fine) < 1e-2 and fine == pytest.approx(expected, rel=1e-4)
    with pytest.raises(lv.ComputationError, match="step limit"):
        verb(max_dt=1e-3, max_steps=2000)
    assert np.isnan(verb(max_dt=1e-3, max_steps=2000, throw=False))


def test_sensitivity_from_an_earlier_start():
    found = lv.sensitivity(LOGISTIC, 0.4, TS[1:5], t0=0)
    np.testing.assert_allclose(found["r"][:, 0], slope_in_r(TS[1:5]), rtol=1e-6)
