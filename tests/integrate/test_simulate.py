import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, families, scipy_trajectory
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv

CLASSIC = lv.Classic(a=1.5, b=1, c=3, d=1)
TS = np.linspace(0, 6, 7)


@families("switch", "food-chain", "sigmoid-predation", "equations", "reactions")
def test_every_family_matches_scipy_alone_and_in_an_ensemble(name):
    model, x0, rates = CASES[name]
    expected = scipy_trajectory(rates, x0, TS + 2)
    np.testing.assert_allclose(lv.simulate(model, x0, TS + 2).xs, expected, rtol=1e-6)
    np.testing.assert_allclose(lv.ensemble(model, x0, TS + 2).xs[0], expected, rtol=1e-6)


def test_an_absent_species_stays_exactly_zero_however_well_it_could_invade():
    model = lv.PredatorPrey(a=1, b=1, c=1, d=5, k=10)
    sol = lv.simulate(model, [1, 0], TS * 1000)
    assert (sol.xs[:, 1] == 0).all() and (sol.log_xs[:, 1] == -np.inf).all()
    assert sol.xs[-1, 0] == pytest.approx(10)


def test_an_inflow_starts_a_species_from_zero():
    model, _, rates = CASES["switch"]
    np.testing.assert_allclose(
        lv.simulate(model, 0, TS).xs, scipy_trajectory(rates, [0], TS), rtol=1e-6
    )


def test_plain_abundance_keeps_relative_accuracy_in_a_deep_trough():
    class Plain(lv.Model):
        species = ("x", "y")
        inflow: float

        def vector_field(self, t, x):
            return [x[0] * (1 - x[1]) + self.inflow, x[1] * (x[0] - 1)]

    sol = lv.simulate(Plain(inflow=1e-40), [60, 1], [0, 200], rtol=1e-10)
    np.testing.assert_allclose(sol.log_xs[-1], [-55.904984, 0.036427], atol=1e-5)


def test_a_late_or_negative_start_changes_nothing():
    expected = lv.simulate(CLASSIC, [1, 1], TS).xs
    for shift in (-50, 1.7e9):
        np.testing.assert_allclose(
            lv.simulate(CLASSIC, [1, 1], TS + shift).xs, expected, rtol=1e-12
        )
    later = lv.simulate(CLASSIC, {"y": 1, "x": 1}, [3, 3, 4, 4, 5, 5, 6], t0=0).xs
    np.testing.assert_allclose(later[::2], expected[3:], rtol=1e-12)


def test_one_saved_time_gives_the_start():
    np.testing.assert_allclose(lv.simulate(CLASSIC, [2, 0], [5]).xs, [[2, 0]])
    np.testing.assert_allclose(lv.ensemble(CLASSIC, [2, 0], [5]).xs, [[[2, 0]]])


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Dopri8()},
        {"solver": diffrax.KenCarp4()},
        {"solver": diffrax.Midpoint(), "dt": 1e-4},
    ],
    ids=["explicit", "imex", "fixed"],
)
def test_other_solvers(options):
    model, x0, rates = CASES["logistic"]
    for verb in lv.simulate, lv.ensemble:
        xs = verb(model, x0, TS, **options).xs.reshape(-1, 1)
        np.testing.assert_allclose(xs, scipy_trajectory(rates, x0, TS), rtol=1e-6)


def test_a_stiff_solver_takes_few_steps_where_the_default_hits_its_limit():
    model = lv.GLV(r=[1e7, 0], A=[[-1e7, 0], [1, -1]])
    with pytest.raises(lv.ComputationError, match=r"step limit.*Kvaerno5"):
        lv.simulate(model, [0.5, 0.1], TS, max_steps=2000)
    for verb in lv.simulate, lv.ensemble:
        sol = verb(model, [0.5, 0.1], TS, solver=diffrax.Kvaerno5(), max_steps=2000)
        np.testing.assert_allclose(sol["x2"].ravel(), 1 / (1 + 9 * np.exp(-TS)), rtol=1e-6)


def test_failures_are_told_apart():
    exponential = lv.simulate(CLASSIC, [1, 0], TS * 100, throw=False)
    assert exponential.status == "overflow"
    assert exponential.log_xs[4, 0] == pytest.approx(600)

    singular = lv.simulate(lv.Equations({"x": "1 + sqrt(2 - x)"}), 1, TS, throw=False)
    assert singular.status == "stalled" and singular.t_stop == pytest.approx(
        2 - 2 * np.log(2), rel=1e-6
    )

    plain = lv.simulate(lv.Equations({"x": "1 + x^2"}), 0, TS, throw=False)
    assert plain.status == "blow-up" and plain.t_stop == pytest.approx(np.pi / 2, rel=1e-7)


def test_under_jit_and_vmap_failure_and_bad_input_are_statuses():
    def run(k, x0, ts):
        return lv.simulate(lv.Allee(r=1, k=k), x0, ts)

    ks, starts = jnp.array([1, 1, 1, -1, 1, 1.0]), jnp.array([0.5, 2, -1, 0.5, jnp.nan, 0.5])
    sol = jax.jit(jax.vmap(run))(ks, starts, jnp.stack([TS] * 5 + [TS[::-1]]))
    assert sol.status.name.tolist() == ["ok", "blow-up"] + ["invalid input"] * 4
    np.testing.assert_allclose(sol.xs[0, :, 0], 1 / (1 + np.exp(TS)), rtol=1e-6)
    assert np.isnan(sol.xs[2:]).all()


def test_new_values_cause_no_recompilation(compilations):
    def everything(model, x0, rtol):
        lv.simulate(model, x0, TS * x0[0], rtol=rtol)
        lv.ensemble(model, x0, TS, rtol=rtol)
        lv.jacobian(model, x0)

    text = CASES["equations"][0]
    everything(CLASSIC, [1, 1], 1e-8)
    everything(text, [1, 1], 1e-8)
    compilations.clear()
    everything(lv.Classic(a=2, b=np.float32(0.5), c=np.array(1.0), d=1.25), [2.5, 0.0], 1e-6)
    everything(lv.Equations(text.equations, {"r": 1, "m": 0.3, "d": 2.0}), [2, 3], 1e-7)
    assert not compilations
    jax.jit(lambda x: x + 0.123)(1.0)
    assert compilations


@settings(max_examples=25)
@given(st.lists(st.floats(-12, 12), min_size=3, max_size=3))
def test_results_do_not_depend_on_units(exponents):
    prey, predator, time = 10.0 ** np.array(exponents)
    model = lv.Classic(a=1.5 / time, b=1 / predator / time, c=3 / time, d=1 / prey / time)
    xs = lv.simulate(model, [prey, predator], TS * time).xs / np.array([prey, predator])
    np.testing.assert_allclose(xs, lv.simulate(CLASSIC, [1, 1], TS).xs, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, -1]}, "x0 must be zero or positive; got -1 at index 1"),
        ({"x0": [np.nan, 1]}, "x0 must be finite"),
        ({"x0": [1, 1, 1]}, r"shape \(2,\)"),
        ({"x0": {"x": 1, "z": 1}}, "Unknown species in x0"),
        ({"x0": "1, 1"}, "must be a number"),
        ({"ts": [0, 2, 1]}, "sorted in increasing order; got 1 after 2"),
        ({"ts": 10}, "one-dimensional"),
        ({"t0": 1}, "at or before"),
        ({"rtol": 1e-20}, "rtol must be between"),
        ({"solver": diffrax.Euler()}, "give a step size dt"),
        ({"solver": "rk45"}, "diffrax solver"),
        ({"dt": 0.1, "rtol": 1e-3}, "would be ignored"),
        ({"mode": "forwards"}, "Did you mean 'forward'"),
        ({"model": lv.Classic}, "needs a model"),
        ({"model": CLASSIC.replace(a=[1, 2])}, "Use ensemble"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(lv.InputError, match=message):
        lv.simulate(**{"model": CLASSIC, "x0": [1, 1], "ts": TS, **changes})


def test_a_solution_prints_and_converts():
    sol = lv.simulate(CLASSIC.replace(species=["hare", "lynx"]), [1, 1], TS)
    assert "hare" in repr(sol) and "ok" in repr(sol)
    np.testing.assert_array_equal(sol.to_pandas()["lynx"], sol["lynx"])


def test_a_derivative_from_a_carrying_capacity_that_is_the_first_parameter():
    model = lv.Equations({"x": "r*x*(1 - x/k)"}, {"k": 2.0, "r": 8.0})
    found = lv.sensitivity(model, 2, [0, 1], wrt="x0")
    assert found["x0"][-1, 0, 0] == pytest.approx(np.exp(-8), abs=1e-6)
