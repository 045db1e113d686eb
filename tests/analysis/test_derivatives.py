import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, families
from jax.flatten_util import ravel_pytree
from scipy.linalg import expm

import lvjax as lv

TS = np.linspace(0, 1.5, 4)


@families("equations")
def test_forward_reverse_and_finite_differences_agree_also_with_a_species_at_zero(name):
    model, inside, _ = CASES[name]
    weights = np.random.default_rng(0).normal(size=(len(TS), len(inside)))
    _, unflatten = ravel_pytree((model, jnp.array(inside)))

    def output(flat, mode="reverse"):
        return jnp.sum(weights * lv.simulate(*unflatten(flat), TS, rtol=1e-12, mode=mode).xs)

    reverse = jax.jit(jax.grad(output))
    forward = jax.jit(jax.jacfwd(lambda flat: output(flat, "forward")))
    value = jax.jit(output)
    for x0 in inside, [*inside[:-1], 0.0], [0.0, *inside[1:]]:
        flat = np.asarray(ravel_pytree((model, jnp.array(x0)))[0])
        # One-sided and of second order, because a zero cannot be lowered.
        differences = [
            (4 * value(flat + h) - value(flat + 2 * h) - 3 * value(flat)) / 2e-6
            for h in 1e-6 * np.eye(len(flat))
        ]
        np.testing.assert_allclose(reverse(flat), forward(flat), rtol=1e-9, atol=1e-11)
        np.testing.assert_allclose(forward(flat), differences, rtol=2e-5, atol=2e-5)


def test_derivatives_are_right_from_an_equilibrium_where_the_state_itself_never_moves():
    model, ts = lv.Classic(a=2, b=1, c=3, d=1), np.array([0, 10, 40.0])
    expected = np.array([expm(np.array([[0, -3], [2, 0]]) * t) for t in ts])
    np.testing.assert_allclose(lv.sensitivity(model, [3, 2], ts)["x0"], expected, atol=1e-5)
    for verb in lv.simulate, lv.ensemble:
        found = jax.grad(lambda x0, verb=verb: verb(model, x0, ts)["x"].ravel()[-1])(
            jnp.array([3.0, 2])
        )
        np.testing.assert_allclose(found, expected[-1, 0], atol=1e-5)


def test_gradients_through_a_stiff_solver_and_in_the_saved_time():
    def final(r, t, **options):
        return lv.simulate(lv.Logistic(r=r, k=1), 0.1, jnp.stack([0, t]), **options).xs[-1, 0]

    expected = jax.grad(lambda r, t: 1 / (1 + 9 * jnp.exp(-r * t)), argnums=(0, 1))(1.5, 2.0)
    found = jax.grad(final, argnums=(0, 1))(1.5, 2.0, solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_rejected_step_outside_the_domain_does_not_spoil_the_gradient():
    # x' = -k sqrt(x) has x = (1 - k t / 2)^2; long trial steps make x negative.
    def final(k):
        return lv.simulate(lv.Equations({"x": "-k*sqrt(x)"}, {"k": k}), 1, [0, 1.99], rtol=1e-5).xs[
            -1, 0
        ]

    assert jax.grad(final)(1.0) == pytest.approx(-1.99 * (1 - 1.99 / 2), rel=1e-2)


def test_vmap_of_simulate_keeps_a_blow_up_out_of_a_shared_gradient():
    def total(r):
        sols = jax.vmap(lambda x0: lv.simulate(lv.Allee(r=r, k=1), x0, TS))(jnp.array([0.5, 3.0]))
        return jnp.nansum(sols.xs[:, -1])

    expected = jax.grad(lambda r: r / (1 - (1 - 2 * r) * jnp.exp(1.5 * r)))(1.0)
    assert jax.grad(total)(1.0) == pytest.approx(float(expected), rel=1e-6)


def test_sensitivity_matches_the_logistic_closed_form():
    def exact(r, k, x0):
        return k / (1 + (k / x0 - 1) * jnp.exp(-r * TS))

    values = {"r": 1.2, "k": 3.0, "x0[x]": 0.4}
    slopes = jax.jacfwd(exact, argnums=(0, 1, 2))(*values.values())
    model = lv.Logistic(r=1.2, k=3)
    absolute, relative = (lv.sensitivity(model, 0.4, TS, relative=flag) for flag in (False, True))
    for (name, value), slope in zip(values.items(), slopes, strict=True):
        np.testing.assert_allclose(absolute[name][:, 0], slope, rtol=1e-6, atol=1e-12)
        elasticity = slope * value / exact(*values.values())
        np.testing.assert_allclose(relative[name][:, 0], elasticity, rtol=1e-6, atol=1e-12)
    assert list(absolute.to_pandas()) == ["r", "k", "x0[0]"] and "Elasticities" in repr(relative)


def test_sensitivity_in_chosen_entries_and_below_the_float_range():
    model = lv.GLV(r=[-800, 1], A=[[0, 0], [0, -1]], species=["rare", "gone"])
    found = lv.sensitivity(model, [1, 0], TS, wrt=["r[rare]", "A"], relative=True)
    np.testing.assert_allclose(found["r[0]"][:, 0], -800 * TS, rtol=1e-9)
    assert np.isnan(found["r[0]"][:, 1]).all()
    assert found["A"].shape == (4, 2, 2, 2)
    with pytest.raises(lv.InputError, match="add it to wrt"):
        found["x0"]


def test_sensitivity_raises_on_blow_up():
    with pytest.raises(lv.ComputationError, match="blow-up"):
        lv.sensitivity(lv.Allee(r=1, k=1), 2, TS)


def test_jacobian_in_the_state_and_in_parameters():
    model = lv.PredatorPrey(a=5, b=1, c=2, d=1, k=5)
    for x, expected in [
        ([0, 0], [-2, 5]),
        ([5, 0], [-5, 3]),
        ([2, 3], [-1 - 5**0.5 * 1j, -1 + 5**0.5 * 1j]),
    ]:
        np.testing.assert_allclose(np.sort(np.linalg.eigvals(lv.jacobian(model, x))), expected)
    np.testing.assert_allclose(lv.jacobian(model, [2, 3], wrt="k"), [5 * 4 / 25, 0])
    np.testing.assert_allclose(lv.jacobian(model, [2, 3], wrt="parameters")["f"], [0, -9])
    glv = CASES["glv"][0]
    np.testing.assert_allclose(lv.jacobian(glv, [2, 3], wrt="A[1,0]"), [0, 6])


def test_may_leonard_interior_eigenvalues():
    matrix = lv.jacobian(lv.MayLeonard(alpha=0.8, beta=1.3), np.full(3, 1 / 3.1))
    expected = [-1, 0.0161290323 - 0.1396815167j, 0.0161290323 + 0.1396815167j]
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(matrix)), expected, atol=1e-10)
