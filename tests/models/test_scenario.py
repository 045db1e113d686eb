import copy
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import hutchinson, rivals_with_juveniles, seasonal
from scipy.integrate import quad

import lvjax as lv
from lvjax.models.records import from_record, to_record

LOGISTIC = lv.Logistic(r=1, k=10)
TIMES = np.array([-3.3, 0.2, 1.1, 2.6, 4.9, 7.7, 12.4])
FUNCTIONS = {
    "harmonics": (
        lv.Fourier(mean=2, sin=[1, 0.5], cos=0.25, period=4),
        lambda t: 2 + np.sin(np.pi * t / 2) + np.sin(np.pi * t) / 2 + np.cos(np.pi * t / 2) / 4,
    ),
    "almost periodic": (
        lv.Fourier(mean=3, cos=[1, 2], frequencies=[1, 2**0.5]),
        lambda t: 3 + np.cos(t) + 2 * np.cos(2**0.5 * t),
    ),
    "ramp": (lv.Ramp(first=1, last=5, start=1, end=3), lambda t: np.interp(t, [1, 3], [1, 5])),
    "pulses": (
        lv.Pulses(base=1, height=[2, 4], times=[1, 2], width=2),
        lambda t: 1 + 2 * (1 <= t < 3) + 4 * (2 <= t < 4),
    ),
    "repeated pulses": (
        lv.Pulses(base=0, height=3, times=4, width=2, period=5),
        lambda t: 3.0 * ((t - 4) % 5 < 2),
    ),
    "record": (
        lv.Interpolated(times=[0, 2, 5], values=[1, 3, 2]),
        lambda t: np.interp(t, [0, 2, 5], [1, 3, 2]),
    ),
    "repeated record": (
        lv.Interpolated(times=[1, 2, 5], values=[1, 3, 2], period=6),
        lambda t: np.interp(t, [1, 2, 5], [1, 3, 2], period=6),
    ),
    "steps": (
        lv.Interpolated(times=[0, 2, 5], values=[1, 3, 2], method="step"),
        lambda t: 1 if t < 2 else 3 if t < 5 else 2,
    ),
    "own": (
        lv.TimeFunction(lambda t, top: jnp.where(t < 2, 1, top + jnp.sin(t)), jumps=[2], top=4),
        lambda t: 1 if t < 2 else 4 + np.sin(t),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_integrals(name):
    function, exact = FUNCTIONS[name]
    np.testing.assert_allclose(function(TIMES), [exact(t) for t in TIMES], atol=1e-13)
    areas = jax.jit(jax.vmap(lambda t: function._integral(t, t + 6.5)))(TIMES)
    for start, area in zip(TIMES, areas, strict=True):
        corners = [t for t in range(-4, 20) if start < t < start + 6.5]
        assert area == pytest.approx(quad(exact, start, start + 6.5, points=corners)[0], rel=1e-11)


def test_a_function_stands_for_a_parameter_or_an_entry():
    model = lv.GLV(r=[seasonal(1, sin=0.5), 2], A=[[-1, 0], [0, seasonal(-2, cos=[1, 0.5])]])
    frozen = lv.GLV(r=[1 + 0.5 * np.sin(1), 2], A=[[-1, 0], [0, -2 + np.cos(1) + np.cos(2) / 2]])
    np.testing.assert_allclose(model.vector_field(1, [2, 3]), frozen.vector_field(0, [2, 3]))
    np.testing.assert_allclose(model.at(1).A, frozen.A)
    assert model.get("A[1,1].cos[1]") == 0.5
    assert model.replace({"r[0].sin": 0.1}).coefficients["r[0]"].sin == 0.1
    assert not model.autonomous and not model.quadratic
    assert "f(t)" in repr(model) and "Fourier" in repr(model)
    with pytest.raises(lv.InputError, match=r"r\[0\].mean"):
        model.get("r[0]")

    constant = model.replace({"r[0]": 5, "A[1,1]": -3})
    assert type(constant) is lv.GLV
    np.testing.assert_array_equal(constant.r, [5, 2])


def test_every_kind_of_model_takes_functions():
    class Own(lv.Model):
        species = ("x",)
        g: float = lv.parameter()

        def vector_field(self, t, x):
            return self.g - x

    wave = seasonal(2, sin=1)
    for model in [
        Own(g=wave),
        lv.Equations({"x": "g - x"}, {"g": wave}),
        lv.Equations({"x": "g - x"}, params={"g": lambda t: 2 + jnp.sin(t)}),
        lv.Reactions(["0 -> x, g", "x -> 0, 1"], {"g": wave}),
    ]:
        assert model.vector_field(1.0, jnp.array([3.0])) == pytest.approx(np.sin(1) - 1)


def test_a_users_function_is_frozen_when_the_model_is_made():
    size = 1.0

    def rate(t):
        return size * (1 + 0 * t)

    before, size = lv.Logistic(r=rate, k=2), 3.0
    after = lv.Logistic(r=rate, k=2)
    field = jax.jit(lambda model: model.vector_field(0.0, jnp.ones(1))[0])
    assert (field(before), field(after)) == (0.5, 1.5)
    assert jax.tree.structure(after) == jax.tree.structure(lv.Logistic(r=lambda t: rate(t), k=2))


def test_a_scenario_survives_records_copies_and_pickles():
    model = lv.Scenario(
        rivals_with_juveniles().replace(mortality=FUNCTIONS["steps"][0]),
        interventions=[
            lv.Harvest("x2", times=[1, 2], fraction=[0.1, 0.2]),
            lv.Harvest("x1", times=3, amount=1),
        ],
        noise=lv.Noise(environmental={"x2": 0.1}),
        extinction_threshold=1e-6,
    ).replace(species=list("abcd"))
    assert model.get("harvest2.amount") == 1
    np.testing.assert_array_equal(model.get("noise.environmental"), [0, 0.1])
    loaded = from_record(json.loads(json.dumps(to_record(model))))
    for other in [loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]:
        assert other._plan == model._plan and other.species == model.species
        assert list(other.parameters) == list(model.parameters)
        jax.tree.map(np.testing.assert_array_equal, other.parameters, model.parameters)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lv.Fourier(mean=1, sin=1), "period or frequencies"),
        (lambda: lv.Fourier(mean=1, sin=[1, 2], frequencies=1), "1 frequencies"),
        (lambda: lv.Ramp(first=0, last=1, start=2, end=2), "end after"),
        (lambda: lv.Interpolated(times=[0, 2, 1], values=[1, 1, 1]), "increasing"),
        (lambda: lv.Interpolated(times=[0, 1], values=[1, np.nan]), "finite"),
        (lambda: lv.Pulses(base=0, height=[1, 2], times=[1, 2, 3], width=1), "one for each"),
        (lambda: lv.Logistic(r=1, k=seasonal(1, sin=2)), "k must be positive"),
        (lambda: lv.Logistic(r=1, k=seasonal(1, sin=0.1)).replace({"k.sin": [0, 3]}), "positive"),
        (lambda: lv.Logistic(r=lambda t: np.sin(t), k=1), "jax.numpy"),
        (lambda: lv.Logistic(r=lambda t: 1 if t < 1 else 2, k=1), "jnp.where"),
        (lambda: LOGISTIC.replace(r=lambda t: jnp.ones(2)), "must give shape"),
        (lambda: hutchinson(tau=seasonal(2, sin=1)), "cannot vary"),
        (lambda: hutchinson(tau=-1), "zero or positive"),
        (lambda: lv.Equations({"x": "x(t - a + b)"}, {"a": 1, "b": 2}), "delay of x"),
        (lambda: lv.Equations({"x": "x(t + 1)"}), "future"),
        (lambda: lv.Equations({"x": "x(t - x)"}), "must be constant"),
        (lambda: lv.Equations({"x": "x(t/2)"}), "must be constant"),
        (lambda: lv.Equations({"x": "x(1 - x)"}), "for a product"),
        (lambda: lv.Harvest(times=1, fraction=1.5), "at most 1"),
        (lambda: lv.Harvest(times=[2, 2], amount=1), "increasing"),
        (lambda: lv.Dilution(times=1, factor=0.1), "1 or more"),
        (lambda: lv.Noise(additive=-1), "zero or positive"),
        (lambda: lv.Scenario(LOGISTIC), "needs interventions"),
        (lambda: lv.Scenario(LOGISTIC, noise=0.1), "must be a Noise"),
        (lambda: lv.Scenario(LOGISTIC, extinction_threshold={"y": 1}), "Unknown species"),
        (
            lambda: lv.Scenario(LOGISTIC, interventions=lv.Stocking("y", times=1, amount=1)),
            "Unknown species",
        ),
        (
            lambda: lv.Scenario(
                rivals_with_juveniles(), interventions=lv.Dilution(times=1, factor=2)
            ),
            "cannot act on y1",
        ),
        (lambda: hutchinson().vector_field(0, jnp.ones(1)), "has delays"),
        (lambda: lv.equilibria(hutchinson()), "has delays"),
        (lambda: lv.equilibria(LOGISTIC.replace(r=seasonal(2, sin=1))), "autonomous"),
        (lambda: lv.simulate(LOGISTIC, 1, [0, 1], key=0), "no noise"),
        (lambda: lv.simulate(LOGISTIC, 1, [0, 1], history=1), "no delays"),
        (lambda: lv.simulate(hutchinson(), 1, [0, 1], history=jnp.sin), "history"),
        (lambda: lv.simulate(rivals_with_juveniles(), [1, 1, 1, 1], [0, 1]), "only for x1, x2"),
        (lambda: lv.simulate(lv.Scenario(LOGISTIC, noise=lv.Noise(additive=1)), 1, [0, 1]), "key"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(lv.InputError, match=cause):
        make()
