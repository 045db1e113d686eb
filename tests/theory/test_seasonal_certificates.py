"""The examples of Idema (2005), chapter 6, and certificates against simulation."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import hutchinson
from scipy.integrate import solve_ivp
from seasons import SYSTEMS, TEXTS, rivals, wave

import lvjax as lv
from lvjax import theory

both_forms = pytest.mark.parametrize("systems", [SYSTEMS, TEXTS], ids=["coefficients", "text"])


@both_forms
def test_example_6_3_is_boxed_in(systems):
    verdict = theory.redheffer(systems["6.3"])
    assert verdict and verdict.verify() and "periodic solution" in verdict.reason
    np.testing.assert_allclose(
        [verdict.witness["lower"], verdict.witness["upper"]], [[5 / 16] * 2, [1.5] * 2]
    )
    assert verdict.verify({"lower": [0.25, 0.25], "upper": [2, 2]})
    assert not verdict.verify({"lower": [0.26, 0.25], "upper": [2, 2]})
    assert not verdict.verify({"lower": [0.25, 0.25], "upper": [1.4, 2]})


def test_redheffer_allows_gains_but_no_varying_interactions():
    np.testing.assert_allclose(theory.redheffer(rivals(-0.5, -0.5)).witness["upper"], 3)
    for gain in 1, 2:
        assert theory.redheffer(rivals(-gain, -gain)).witness["condition"] == "upper bound"
    assert theory.redheffer(SYSTEMS["6.7"]).witness["condition"] == "constant"
    assert theory.redheffer(rivals(1 / 3, 0)).witness["condition"] == "lower bound"


@both_forms
def test_example_6_7_fails_on_extremes_and_passes_on_averages(systems):
    extremes, averages = theory.tineo_alvarez(systems["6.7"]), theory.ahmad_lazer(systems["6.7"])
    assert extremes.refuted and extremes.verify() and "may still be true" in extremes.reason
    assert extremes.witness["pressure"][0] == pytest.approx(31 / 6)
    assert averages and averages.verify()
    np.testing.assert_allclose(averages.witness["growth"], [5, 4, 3])
    np.testing.assert_allclose(averages.witness["pressure"], [3, 3.5, 2.9])
    assert not averages.verify(averages.witness | {"pressure": np.zeros(3)})
    json.dumps([extremes.to_dict(), averages.to_dict()], allow_nan=False)


@both_forms
def test_example_6_20(systems):
    model = systems["6.20"]
    box = theory.pinghua_rui(model)
    assert box and box.verify() and "periodic solution" in box.reason
    np.testing.assert_allclose(box.witness["upper"], [1 / 2, 49 / 200], rtol=1e-13)
    np.testing.assert_allclose(box.witness["lower"], [253 / 1400, 169 / 11200], rtol=1e-13)
    assert not box.verify(box.witness | {"lower": [253 / 1400, 211 / 5600]})
    unweighted = theory.pinghua_rui(model, attracting=True)
    assert unweighted.refuted and unweighted.witness["condition"] == "dominance"
    weights = theory.diagonal_dominance(model)
    assert weights and weights.verify([1, 3]) and not weights.verify([1, 1])
    whole = theory.zhao_jiang(model, attracting=True)
    assert whole and whole.verify() and not whole.verify(whole.witness | {"weights": [1, 1]})
    json.dumps(whole.to_dict(), allow_nan=False)


def test_order_and_units_do_not_matter():
    model = lv.Equations(
        {
            "y": "1e-3*y*(-(2 + sin(t/1e3))/100 + (3 + sin(t/1e3))*x/4e9 - (3 - sin(t/1e3))*y*1e6)",
            "x": "1e-3*x*(5 + sin(t/1e3) - (13 + cos(t/1e3))*x/1e9 - (5 + cos(t/1e3))*y*1e6)",
        }
    )
    np.testing.assert_allclose(
        theory.pinghua_rui(model).witness["lower"], [169e-6 / 11200, 253e9 / 1400]
    )
    assert theory.zhao_jiang(model, attracting=True).witness["predators"].tolist() == [0]


def test_weights_may_exist_at_each_time_but_not_for_all():
    def model(strength):
        return lv.GLV(r=1, A=[[-1, wave(-strength, strength)], [wave(strength, strength), -1]])

    assert theory.diagonal_dominance(model(0.499))
    for strength in 0.5, 0.501:
        verdict = theory.diagonal_dominance(model(strength))
        assert verdict.refuted and verdict.verify()


def test_the_bounds_of_a_species_that_declines_each_winter():
    model = lv.GLV(r=[wave(0.5, 2)], A=[[wave(-2, cos=1)]])
    assert theory.pinghua_rui(model).refuted and theory.ahmad_lazer(model)
    found = theory.zhao_jiang(model).witness
    run = solve_ivp(
        lambda t, x: x * (0.5 + 2 * np.sin(t) - (2 - np.cos(t)) * x),
        (0, 60),
        [1.0],
        "DOP853",
        np.linspace(50, 60, 5000),
        rtol=1e-10,
        atol=1e-14,
    )
    assert 0.99 * run.y.min() < found["lower"][0] <= run.y.min()
    assert run.y.max() <= found["upper"][0] < 1.01 * run.y.max()


def test_constant_almost_periodic_and_ramped_models():
    assert (
        "equilibrium"
        in theory.tineo_alvarez(lv.Competition(r=1, k=1, alpha=[[1, 0.5], [0.5, 1]])).reason
    )
    r = lv.Fourier(mean=1, sin=[1, 1], frequencies=[1, 2**0.5])
    drifting = lv.GLV(r=r, A=[[-1, -0.5], [-0.5, -1]])
    assert "one another" in theory.ahmad_lazer(drifting).reason
    assert theory.zhao_jiang(drifting.replace(A=-np.eye(2))).witness["lower"].min() > 0
    easing = rivals(0, 0).replace({"A[0,1]": lv.Ramp(first=-5, last=-0.1, start=0, end=9)})
    assert theory.tineo_alvarez(easing).refuted and theory.tineo_alvarez(easing, t0=9)
    assert not theory.ahmad_lazer(lv.Equations({"x": "x*(1 - (1 + t)*x)"}))


def test_models_outside_a_theorem_are_not_proved():
    assert theory.ahmad_lazer(SYSTEMS["6.20"]).witness["condition"] == "competition"
    assert theory.zhao_jiang(rivals(-0.1, -0.1)).witness["condition"] == "two levels"
    assert (
        theory.zhao_jiang(lv.Classic(a=1, b=1, c=1, d=1)).witness["condition"] == "self-limitation"
    )
    # As printed, negative upper bounds would make the lower ones positive.
    assert theory.pinghua_rui(lv.GLV(r=-1, A=[[-1, -2], [-2, -1]])).refuted


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lv.Logistic, "needs a model"),
        (lv.Grazing(r=wave(2, 1), k=1, g=1, h=1), "not written as one"),
        (lv.Equations({"x": "1 + sin(t) - x"}), "not written as one"),
        (lv.Equations({"x": "x*(log(-2 + sin(t)) - x)"}), "no finite value"),
        (hutchinson(), "delays"),
        (lv.Scenario(rivals(0, 0), extinction_threshold=1), "threshold"),
        (lv.Logistic(r=[1, 2], k=1), "one parameter set"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(lv.InputError, match=message):
        theory.ahmad_lazer(model)


def test_no_certificate_is_contradicted_by_simulation():
    def build(r, swing, A, pulse):
        varying = lv.TimeFunction(
            lambda t, A, pulse: A * (1 + pulse * jnp.cos(t + np.arange(9.0).reshape(3, 3))),
            A=A,
            pulse=pulse,
        )
        growth = lv.TimeFunction(lambda t, r, swing: r + swing * jnp.sin(t), r=r, swing=swing)
        return lv.GLV(r=growth, A=varying)

    rng, models = np.random.default_rng(6), []
    for case in range(24):
        r, A = rng.uniform(0.7, 1.5, 3), -rng.uniform(0, [0.15, 0.3, 1.3, 0.2][case % 4], (3, 3))
        np.fill_diagonal(A, -rng.uniform(0.8, 1.5, 3))
        if case % 3 == 1:
            predator = rng.integers(3)
            r[predator], A[predator] = -0.2 * rng.uniform(), rng.uniform(0, 1, 3)
            A[predator, predator] = -rng.uniform(1, 3)
        elif case % 6 == 2:
            A[0, 1], A[1, 2] = rng.uniform(0, 0.8, 2)
        swing = r * rng.uniform(-1, 1, 3) * [0.2, 1.5, 0.3, 0.4, 1.5][case % 5]
        models.append(build(r, swing, A, 0.0 if case % 3 == 2 else rng.uniform(0, 0.2)))
    stacked = {n: np.repeat([m.get(n) for m in models], 2, axis=0) for n in models[0].parameters}
    starts = np.exp(rng.uniform(-4, 2, (2 * len(models), 3)))
    run = lv.ensemble(models[0].replace(stacked), starts, np.linspace(400, 407, 40), t0=0)
    checks = {
        "redheffer": (theory.redheffer, True),
        "tineo_alvarez": (theory.tineo_alvarez, True),
        "ahmad_lazer": (theory.ahmad_lazer, True),
        "pinghua_rui": (theory.pinghua_rui, False),
        "zhao_jiang": (lambda model: theory.zhao_jiang(model, attracting=True), True),
    }
    proofs = dict.fromkeys(checks, 0)
    for model, xs in zip(models, np.asarray(run.xs).reshape(len(models), 2, -1, 3), strict=True):
        for name, (certificate, attracts) in checks.items():
            if verdict := certificate(model):
                proofs[name] += 1
                assert (xs >= verdict.witness.get("lower", 1e-4) * (1 - 1e-6)).all()
                assert (xs <= verdict.witness.get("upper", np.inf) * (1 + 1e-6)).all()
                assert not attracts or np.allclose(xs[0], xs[1], rtol=1e-3)
    assert min(proofs.values()) >= 3, proofs
    assert (run.xs < 1e-8).any(), "The sample must hold extinctions for the test to have force."
