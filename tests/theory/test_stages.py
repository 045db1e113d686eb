"""Idema (2005), chapter 7, against closed forms and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import rivals_with_juveniles, seasonal
from scipy.special import lambertw

import lvjax as lv
from lvjax import theory

slow = pytest.mark.exhaustive
STEADY = lv.StageStructured(
    birth=[4, 2], mortality=[0.8, 1], tau=[1, 0.5], a=[[0.5, 0.2], [0.6, 1]]
)
# Species 2 is rescued where a_21 B_1 / a_11 = B_2.
THRESHOLD = np.log(0.6 * 4 / 0.5 / (2 * np.exp(-0.5)))


def exact_rate(degree):
    """The real root of rate + c = B_2 exp(-rate tau_2), with c = a_21 B_1 / a_11."""
    c = 0.6 * 4 * np.exp(-degree) / 0.5
    return lambertw(0.5 * 2 * np.exp(-0.5) * np.exp(0.5 * c)).real / 0.5 - c


def test_the_degree():
    model, ts = rivals_with_juveniles(tau=2, mortality=seasonal(1, sin=0.5)), np.array([0.0, 1, 5])
    degrees = theory.stage_degree(model, ts)
    np.testing.assert_allclose(degrees[:, 0], 2 + 0.5 * (np.cos(ts - 2) - np.cos(ts)))
    np.testing.assert_allclose(degrees[:, 1], np.pi / 4)
    assert jax.grad(lambda tau: theory.stage_degree(STEADY.replace(tau=tau))[0])(1.0) == 0.8


@pytest.mark.parametrize(
    "mortality",
    [
        seasonal(1, sin=0.5),
        lv.Pulses(base=0.2, height=2, times=1, width=0.5, period=2 * np.pi),
        lv.Interpolated(times=[0, 2, 3], values=[1, 0.1, 2], period=2 * np.pi),
        pytest.param(lambda t: jnp.exp(jnp.sin(t)), marks=slow),
    ],
)
def test_bounds_on_the_rate_of_maturing(mortality):
    model, ts = rivals_with_juveniles(tau=2, mortality=mortality), np.linspace(0, 2 * np.pi, 20001)
    samples = (4 + np.sin(ts - 2)) * np.exp(-np.asarray(theory.stage_degree(model, ts))[:, 0])
    found = theory.coefficient_bounds(model)["B[0]"]
    assert found.least <= samples.min() + 1e-12 and samples.max() <= found.greatest + 1e-12
    np.testing.assert_allclose(found[:3], [samples.min(), samples.max(), samples.mean()], rtol=1e-3)


@slow
def test_a_mortality_that_is_a_black_box_decides_nothing():
    model = rivals_with_juveniles(mortality=lambda t: 1 + jax.scipy.special.erf(jnp.sin(t)) / 9)
    exclusion, permanence = theory.stage_exclusion(model), theory.stage_permanence(model)
    assert exclusion.undecided and exclusion.witness["holds_on_samples"]
    assert permanence.undecided and not permanence.witness["holds_on_samples"]


def test_example_7_4():
    verdict = theory.stage_exclusion(rivals_with_juveniles())
    assert verdict and verdict.verify() and verdict.witness["winner"] == 0
    assert verdict.witness["lower"] == pytest.approx(9 * np.exp(-np.pi / 4))
    assert not verdict.verify(verdict.witness | {"winner": 1})
    printed = theory.stage_permanence(rivals_with_juveniles(tau=np.pi / 2))
    assert printed.refuted
    assert printed.witness["pressure"][1] == pytest.approx(45 / 2 * np.exp(-np.pi / 2))


def test_the_counterexample_to_the_printed_condition_for_permanence():
    model = lv.StageStructured(birth=1, mortality=0, tau=1, a=[[0.1, 0.5], [0.05, 0.1]])
    assert theory.stage_permanence(model).refuted
    assert theory.stage_exclusion(model).witness["winner"] == 1


def test_no_certificate_is_contradicted_by_simulation():
    rng, count = np.random.default_rng(7), 40
    a = np.exp(rng.uniform(-2.5, 1, (count, 3, 3)))
    a[::2] *= 0.2
    a[np.arange(1, count, 2), :, rng.integers(3, size=count // 2)] = rng.uniform(
        1, 4, (count // 2, 3)
    )
    a[:, range(3), range(3)] = 1
    values = {
        "a": a,
        "tau": rng.uniform(0.5, 1.5, (count, 3)),
        "mortality": rng.uniform(0, 0.4, (count, 3)),
        "birth.sin": rng.uniform(0, 0.4, count),
    }
    template = lv.StageStructured(birth=seasonal(2, sin=0), mortality=1, tau=1, a=np.eye(3))
    starts = np.exp(rng.uniform(-3, 1, (count, 3)))
    run = lv.ensemble(template.replace(values), starts, np.linspace(300, 307, 15), t0=0, rtol=1e-6)
    lasting, winners = 0, []
    for k, xs in enumerate(np.asarray(run.xs)[..., :3]):
        model = template.replace({name: value[k] for name, value in values.items()})
        if verdict := theory.stage_permanence(model):
            lasting += 1
        elif verdict := theory.stage_exclusion(model):
            winners.append(verdict.witness["winner"])
            assert np.delete(xs, winners[-1], axis=1).max() < 1e-6
            xs = xs[:, winners[-1]]
        else:
            continue
        assert (xs >= verdict.witness["lower"]).all() and (xs <= verdict.witness["upper"]).all()
    assert lasting >= 5 and len(set(winners)) > 1, (lasting, winners)


@pytest.mark.parametrize(("through", "value"), [("tau", THRESHOLD / 0.8), ("mortality", THRESHOLD)])
def test_rescue_with_constant_rates(through, value):
    found = theory.rescue(STEADY, "x2", "x1", through=through)
    assert found.ok and found.degree == pytest.approx(THRESHOLD, rel=1e-7)
    assert found.model.get(f"{through}[0]") == found.value == pytest.approx(value, rel=1e-7)
    np.testing.assert_allclose(found.tried[0], [0.8, exact_rate(0.8)], rtol=1e-6)
    slope = (exact_rate(THRESHOLD + 1e-5) - exact_rate(THRESHOLD - 1e-5)) / 2e-5
    assert found.slope == pytest.approx(slope, rel=1e-5) and "can invade" in repr(found)


def test_the_search_goes_down_and_says_when_it_finds_nothing():
    assert theory.rescue(STEADY.replace(tau=[3, 0.5]), "x2", "x1").degree == pytest.approx(
        THRESHOLD
    )
    with pytest.raises(lv.ComputationError, match="declines at each degree"):
        theory.rescue(STEADY, "x2", "x1", max_degree=1.2)
    safe = theory.rescue(STEADY.replace({"a[1,0]": 0.01}), "x2", "x1", throw=False)
    assert not safe.ok and np.isnan(safe.degree) and "needs none" in repr(safe)


@slow
@pytest.mark.parametrize("through", ["tau", "mortality"])
def test_rescue_in_example_7_4(through):
    found = theory.rescue(rivals_with_juveniles(), "x2", "x1", through=through)
    assert np.pi / 2 < found.degree < np.pi
    for side in -0.01, 0.01:
        model = found.model.replace({f"{through}[0]": found.value * (1 + side / found.degree)})
        logs = lv.simulate(model, [1, 1e-12], [0, 60 * np.pi, 80 * np.pi]).log_xs[:, 1]
        assert (logs[2] - logs[1]) / (20 * np.pi) == pytest.approx(side * found.slope, rel=0.02)


@slow
@pytest.mark.parametrize("mortality", [seasonal(0.8, sin=0.5), lambda t: 0.8 + 0.5 * jnp.sin(t)])
def test_a_varying_mortality_is_scaled_as_a_whole(mortality):
    model = STEADY.replace(mortality=mortality)
    found = theory.rescue(model, "x2", "x1", through="mortality")
    ratios = theory.stage_degree(found.model, [0, 1]) / theory.stage_degree(model, [0, 1])
    np.testing.assert_allclose(ratios, [[found.value / 0.8, 1]] * 2)
    logs = lv.simulate(found.model, [1, 1e-12], [0, 60 * np.pi, 80 * np.pi]).log_xs[:, 1]
    assert abs(logs[2] - logs[1]) < 1e-4


@slow
def test_the_invasion_rate_and_its_derivative():
    def rate(mortality):
        return theory.stage_invasion_rate(STEADY.replace({"mortality[0]": mortality}), "x2")

    slope = (exact_rate(0.8 + 1e-5) - exact_rate(0.8 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.value_and_grad(rate)(0.8), [exact_rate(0.8), slope], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "names", "options", "message"),
    [
        (lv.Logistic(r=1, k=1), ("x", "x"), {}, "takes a StageStructured"),
        (STEADY, ("y2", "x1"), {}, "Unknown adult"),
        (STEADY, ("x1", "x1"), {}, "another species"),
        (STEADY, ("x2", "x1"), {"through": "birth"}, "Unknown value"),
        (STEADY, ("x2", "x1"), {"max_degree": 0.1}, "at least"),
        (STEADY.replace(mortality=0), ("x2", "x1"), {}, "no effect"),
    ],
)
def test_refusals(model, names, options, message):
    with pytest.raises(lv.InputError, match=message):
        theory.rescue(model, *names, **options)
