import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, scipy_trajectory
from scipy.integrate import solve_ivp

import lvjax as lv


def logistic(t, x0=0.1):
    return 1 / (1 + (1 / x0 - 1) * np.exp(-t))


@pytest.mark.parametrize("degree", [4, 7])
def test_order_of_convergence(degree):
    def error(dt):
        sol = lv.simulate(lv.Logistic(r=1, k=1), 0.1, [0, 2], solver=lv.Taylor(degree), dt=dt)
        return abs(sol.xs[-1, 0] - logistic(2))

    assert np.log2(error(0.25) / error(0.0625)) / 2 == pytest.approx(degree, abs=0.4)


def test_a_deep_trough_keeps_its_accuracy():
    model, expected = lv.Classic(a=1, b=1, c=1, d=1), [-55.904984, 0.036427]
    one = lv.simulate(model, [60, 1], [0, 200], solver=lv.Taylor(), rtol=1e-11)
    many = lv.ensemble(model, [[60, 1]] * 2, np.linspace(0, 200, 3), rtol=1e-11)
    np.testing.assert_allclose([one.log_xs[-1], *many.log_xs[:, -1]], [expected] * 3, atol=2e-6)


@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, xp: xp.stack(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - y[2]]
        ),
        lambda t, y, xp: xp.sin(y[0] * y[::-1]),
    ],
    ids=["quadratic", "other"],
)
def test_diffeqsolve_takes_it_with_dense_output_and_backwards(field):
    run = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: field(t, y, jnp)),
        lv.Taylor(6),
        0.3,
        0.0,
        None,
        jnp.ones(3),
        saveat=diffrax.SaveAt(dense=True),
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-10),
    )
    ts = np.linspace(0.3, 0, 17)
    peer = solve_ivp(field, [0.3, 0], np.ones(3), "DOP853", ts, args=(np,), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(jax.vmap(run.evaluate)(ts), peer.y.T, rtol=1e-6)


@pytest.mark.parametrize("name", ["classic", "rosenzweig-macarthur"])
def test_ensembles_save_from_dense_output(name):
    model, x0, rates = CASES[name]
    ts = np.sort(np.concatenate([np.linspace(0, 6, 397), [0, 2, 2]]))
    sol = lv.ensemble(model, [x0] * 2, ts)
    assert sol.steps.max() < len(ts) / 2
    times, places = np.unique(ts, return_inverse=True)
    np.testing.assert_allclose(sol.xs[1], scipy_trajectory(rates, x0, times)[places], rtol=2e-7)


def test_hard_members_at_the_end_of_a_long_queue():
    rates = np.where(np.arange(5000) % 100 == 99, 40.0, 1.0)
    model, ts = lv.Logistic(r=rates, k=1), np.linspace(0, 10, 21)
    sol = lv.ensemble(model, 1e-30, ts)
    assert sol.steps[99] > 2 * sol.steps[0]
    np.testing.assert_allclose(sol.xs[..., 0], logistic(rates[:, None] * ts, 1e-30), rtol=1e-7)


def test_other_models_are_refused():
    with pytest.raises(lv.InputError, match="linear in the abundances"):
        lv.simulate(lv.Switch(a=1, b=1), 1, [0, 1], solver=lv.Taylor())
    with pytest.raises(lv.InputError, match="from 3 to 30"):
        lv.Taylor(1)
