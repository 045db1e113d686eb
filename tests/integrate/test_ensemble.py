import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lvjax as lv

TS = np.linspace(0, 4, 5)
# A gradient in all of these has too many inputs to be taken by tangents.
MANY_TS = np.linspace(0, 4, 18)


def logistic(r, k, x0, ts=TS):
    r, k, x0 = (jnp.asarray(value)[..., None] for value in (r, k, x0))
    return k / (1 + (k / x0 - 1) * jnp.exp(-r * ts))


@pytest.mark.parametrize("members", [1, 3, 2051])
def test_any_number_of_members_matches_the_closed_form(members):
    r, x0 = np.random.default_rng(members).uniform(0.1, 3, (2, members))
    sol = lv.ensemble(lv.Logistic(r=r, k=2), x0[:, None], TS)
    assert sol.xs.shape == (members, 5, 1) and sol.ok.all()
    np.testing.assert_allclose(sol["x"], logistic(r, 2, x0), rtol=1e-7)


@pytest.mark.exhaustive
def test_members_may_differ_in_their_matrices():
    model = lv.random_community(10, key=0, members=3)
    x0 = np.full(10, 0.3)
    sol = lv.ensemble(model, x0, TS)
    for i in range(3):
        single = lv.simulate(
            lv.GLV(r=model.r[i] if model.r.ndim > 1 else model.r, A=model.A[i]), x0, TS
        )
        np.testing.assert_allclose(sol.xs[i], single.xs, rtol=1e-6)


def test_a_grid_has_an_axis_for_each_name_in_the_order_given():
    starts, selfs = np.array([0.1, 0.2, 0.4]), np.array([-1.0, -0.5])
    sol = lv.ensemble(lv.GLV(r=[1], A=[[-1]]), [1], TS, grid={"x0[x1]": starts, "A[0,0]": selfs})
    np.testing.assert_allclose(sol["x1"], logistic(1, -1 / selfs, starts[:, None]), rtol=1e-7)
    assert sol.ok.shape == (3, 2)
    np.testing.assert_array_equal(sol[2, 1].xs, sol.xs[2, 1])
    assert sol.to_pandas().shape == (30, 1)
    with pytest.raises(IndexError):
        sol[3]


@pytest.mark.parametrize(
    ("mode", "derivative", "inputs"),
    [
        ("reverse", jax.jacrev, (0, 1)),
        ("reverse", jax.jacrev, (0, 1, 2)),
        ("forward", jax.jacfwd, (0, 1)),
    ],
)
def test_a_blow_up_leaves_the_values_and_gradients_of_other_members(mode, derivative, inputs):
    def exact(r, x0):
        return r / (1 - (1 - r / x0) * jnp.exp(r * TS[-1]))

    def total(r, x0, ts):
        sol = lv.ensemble(lv.Allee(r=r, k=1), x0[:, None], ts, mode=mode)
        return jnp.nansum(sol.xs[:, -1] ** 2), sol

    x0, good = jnp.array([0.5, 3.0, 0.9, 0.2]), np.array([0, 2, 3])
    (in_r, in_x0, *_), sol = derivative(total, argnums=inputs, has_aux=True)(1.0, x0, MANY_TS)
    assert sol.status.name.tolist() == ["ok", "blow-up", "ok", "ok"]
    assert sol.status.counts() == {"ok": 3, "blow-up": 1}
    np.testing.assert_allclose(sol.xs[good, -1, 0], exact(1.0, x0[good]), rtol=1e-6)
    expected = jax.grad(lambda r, x0: jnp.sum(exact(r, x0) ** 2), argnums=(0, 1))(1.0, x0[good])
    assert in_r == pytest.approx(float(expected[0]), rel=1e-6)
    np.testing.assert_allclose(in_x0[good], expected[1], rtol=1e-6)
    assert in_x0[1] == 0


def test_reverse_mode_holds_over_more_steps_than_its_tapes():
    def final(r, ts, max_dt):
        sol = lv.ensemble(lv.Logistic(r=r, k=2), [0.1], ts, t0=0, max_dt=max_dt)
        return sol.xs.sum(), sol.steps[0]

    ts = MANY_TS[1:]
    gradient = jax.jit(jax.grad(final, (0, 1), has_aux=True))
    expected = jax.grad(lambda r, ts: logistic(r, 2, 0.1, ts).sum(), (0, 1))(1.0, ts)
    for max_dt, least_steps in [(1.0, 5), (1 / 16, 64), (1e-2, 400), (4e-4, 10_000)]:
        slopes, steps = gradient(1.0, ts, max_dt)
        assert steps >= least_steps
        np.testing.assert_allclose(np.hstack(slopes), np.hstack(expected), rtol=1e-6)


def test_a_queue_of_members_has_gradients_in_own_and_shared_inputs():
    rng = np.random.default_rng(0)
    r, weights = rng.uniform(0.1, 3, 2501), rng.uniform(size=(2501, 5))

    def ours(r, k, x0):
        return jnp.sum(weights * lv.ensemble(lv.Logistic(r=r, k=k), x0[None], TS).log_xs[..., 0])

    def exact(r, k, x0):
        return jnp.sum(weights * jnp.log(logistic(r, k, x0)))

    found, expected = (jax.grad(f, (0, 1, 2))(r, 2.0, jnp.array(0.1)) for f in (ours, exact))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)


@pytest.mark.exhaustive
def test_an_ensemble_has_a_hessian():
    def ours(p):
        return lv.ensemble(lv.Logistic(r=p[0] * np.array([1, 2]), k=p[1]), [0.1], TS).xs.sum()

    expected = jax.hessian(lambda p: logistic(p[0] * np.array([1, 2]), p[1], 0.1).sum())
    point = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.hessian(ours)(point), expected(point), rtol=1e-5)


def test_each_member_has_its_own_step_limit():
    sol = lv.ensemble(lv.Logistic(r=[1, 1e9, 2], k=2), [0.1], TS, max_steps=500)
    assert sol.status.name.tolist() == ["ok", "step limit", "ok"]
    np.testing.assert_allclose(sol["x"][::2], logistic([1, 2], 2, 0.1), rtol=1e-7)
    with pytest.raises(lv.ComputationError, match="Member 1 ended in step limit"):
        lv.ensemble(lv.Logistic(r=[1, 1e9, 2], k=2), [0.1], TS, max_steps=500, throw=True)


def test_importing_lvjax_gives_every_core_a_device():
    from lvjax.runtime import _usable_cores

    assert len(jax.devices("cpu")) == _usable_cores()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"x0": np.ones((3, 2)), "model": lv.Classic(a=[1, 2], b=1, c=1, d=1)},
            "a has 2, x0 has 3",
        ),
        ({"x0": np.ones((3, 2)), "grid": {"a": [1]}}, "x0 has some"),
        ({"x0": np.ones((0, 2))}, "no members"),
        ({"grid": {"q": [1]}}, "Unknown parameter 'q'"),
        ({"grid": {"a": [1, -1]}}, "zero or positive"),
        ({"grid": {"x0": [1, 2]}}, "name an entry"),
        ({"grid": {name: np.ones(1000) for name in "abcd"}}, "past the limit"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(lv.InputError, match=message):
        lv.ensemble(**{"model": lv.Classic(a=1, b=1, c=1, d=1), "x0": [1, 1], "ts": TS, **changes})
