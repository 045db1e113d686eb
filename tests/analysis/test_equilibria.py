import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv

RM = lv.RosenzweigMacArthur(r=1, k=0.7, a=1, h=0.3, d=0.5)


def check(model, expected):
    """The equilibria are exactly those of `expected`, which maps a state to its description."""
    found = lv.equilibria(model)
    assert len(found) == len(expected), found
    for x, description in expected.items():
        (match,) = [eq for eq in found if np.allclose(eq.x, x, rtol=1e-7, atol=0)]
        assert match.description == description
    return found


def test_thesis_competitors():
    model = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
    found = check(
        model,
        {(0, 0): "unstable node", (3, 0): "stable node", (0, 2): "stable node", (1, 1): "saddle"},
    )
    assert found.complete and [eq.stable for eq in found] == [False, True, True, False]
    assert found[1].invasion_rates == pytest.approx({"x2": -1}) and found[1].uninvadable
    assert found.to_pandas()["kind"].tolist() == ["node", "node", "node", "saddle"]


def test_logistic_prey():
    model = lv.PredatorPrey(a=5, b=1, c=2, d=1, k=5)
    origin, alone, both = check(
        model, {(0, 0): "saddle", (5, 0): "saddle", (2, 3): "stable spiral"}
    )
    np.testing.assert_allclose([origin.eigenvalues, alone.eigenvalues], [[5, -2], [3, -5]])
    np.testing.assert_allclose(both.eigenvalues, [-1 + 5**0.5 * 1j, -1 - 5**0.5 * 1j])
    np.testing.assert_allclose(
        both.jacobian @ both.eigenvectors, both.eigenvectors * both.eigenvalues
    )
    np.testing.assert_array_equal(both.sign_pattern, [[-1, -1], [1, 0]])
    assert both.resilience == pytest.approx(1)
    assert both.reactivity == pytest.approx(-1 + 1.25**0.5)


def test_the_textbook_single_species_and_classic_pair():
    check(lv.Logistic(r=2, k=7), {(0,): "unstable node", (7,): "stable node"})
    check(lv.Allee(r=2, k=4), {(0,): "stable node", (0.5,): "unstable node"})
    check(
        lv.Allee(r=2, k=3, c=1), {(0,): "stable node", (1,): "unstable node", (2,): "stable node"}
    )
    _, centre = check(lv.Classic(a=4, b=2, c=1, d=1), {(0, 0): "saddle", (1, 2): "centre"})
    np.testing.assert_allclose(centre.eigenvalues, [2j, -2j], rtol=1e-14)
    assert (centre.eigenvalues.real == 0).all()
    assert not centre.stable and centre.stability == "undecided"


def test_mass_action_examples():
    crowded = lv.Reactions({"X -> 2 X": 3, "X + X -> X": 2})
    check(crowded, {(0,): "unstable node", (1.5,): "stable node"})
    # With d a / e below c the predator cannot live on the prey's capacity.
    starving = lv.PredatorPrey(a=1, b=1, c=3, d=1, k=2, f=0.5)
    check(starving, {(0, 0): "saddle", (2, 0): "stable node"})
    steps = {
        "X -> 2 X": 1,
        "2 X -> X": 1,
        "Y -> 2 Y": 1,
        "2 Y -> Y": 1,
        "X + Y -> 0.5 X + 0.5 Y": 1,
    }
    expected = {
        (0, 0): "unstable node",
        (1, 0): "saddle",
        (0, 1): "saddle",
        (2 / 3, 2 / 3): "stable node",
    }
    check(lv.Reactions(steps), expected)


def test_may_leonard_has_a_saddle_focus_and_at_balance_no_verdict():
    inner = lv.equilibria(lv.MayLeonard(alpha=0.8, beta=1.3))[-1]
    assert inner.kind == "saddle-focus"
    np.testing.assert_allclose(
        inner.eigenvalues[::2], [0.0161290323 + 0.1396815167j, -1], atol=1e-10
    )
    assert (
        lv.equilibria(lv.MayLeonard(alpha=0.8, beta=1.2))[-1].description
        == "non-hyperbolic, undecided"
    )


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_the_base_of_a_food_chain_follows_its_capacity_only_at_odd_length(levels):
    model = lv.FoodChain(r=2, k=50, a=np.linspace(1, 0.6, levels - 1), d=0.1)
    inner = lv.equilibria(model)[-1]
    assert len(inner.present) == levels and inner.stable
    slope = inner.sensitivity("k")["k"][0]
    assert slope == pytest.approx(inner.x[0] / 50 if levels % 2 else 0, abs=1e-12)


def test_predator_density_peaks_in_the_attack_rate():
    # y = (r / a) (1 - d / (a k)) is greatest at a = 2 d / k, where it is r k / (4 d).
    def predator(a):
        return lv.equilibria(lv.FoodChain(r=2, k=4, a=[a], d=1))[-1].x[1]

    assert predator(0.5) == pytest.approx(2)
    slopes = [float(jax.grad(predator)(a)) for a in (0.4, 0.5, 0.8)]
    assert slopes == pytest.approx([-2 / a**2 + 1 / a**3 for a in (0.4, 0.5, 0.8)], abs=1e-12)


def test_saturating_predation_on_both_sides_of_its_hopf_point_and_on_it():
    for k, description in (
        (0.7, "stable spiral"),
        (1.2, "unstable spiral"),
        (0.9, "non-hyperbolic, undecided"),
    ):
        found = check(
            RM.replace(k=k),
            {(0, 0): "saddle", (k, 0): "saddle", (0.3, 0.6 * (1 - 0.3 / k)): description},
        )
    assert not found.complete and "others may exist" in repr(found)
    check(RM.replace(k=0.3), {(0, 0): "saddle", (0.3, 0): "non-hyperbolic, undecided"})
    # With a = d the predator's rate only approaches zero as the prey grows without bound.
    check(RM.replace(d=1), {(0, 0): "saddle", (0.7, 0): "stable node"})


@pytest.mark.exhaustive
@pytest.mark.parametrize(("d", "stable"), [(0.98, True), (0.8, False), (0.4, True)])
def test_sigmoid_predation_is_unstable_between_the_turns_of_its_nullcline(d, stable):
    inner = lv.equilibria(lv.SigmoidPredation(r=1, k=1, a=1, h=0.1, d=d))[-1]
    assert inner.x[0] == pytest.approx(0.1 * np.sqrt(d / (1 - d))) and inner.stable == stable


@pytest.mark.exhaustive
def test_grazing_is_bistable_between_its_folds():
    roots = np.sort(np.roots([-1, 1, -0.01 - 0.22, 0.01]))
    kinds = ["unstable node", "stable node"] * 2
    check(
        lv.Grazing(r=1, k=1, g=0.22, h=0.1),
        dict(zip([(x,) for x in [0, *roots]], kinds, strict=True)),
    )


def test_the_switch_with_and_without_inflow_and_at_its_cusp():
    roots = np.sort(np.roots([-0.5, 1.05, -0.5, 0.05]))
    kinds = ["stable node", "unstable node", "stable node"]
    check(lv.Switch(a=0.05, b=0.5), dict(zip([(x,) for x in roots], kinds, strict=True)))
    _, fold = check(lv.Switch(a=0, b=0.5), {(0,): "stable node", (1,): "non-hyperbolic, undecided"})
    with pytest.raises(lv.ComputationError, match="singular"):
        fold.sensitivity()
    (cusp,) = lv.equilibria(lv.Switch(a=1 / 8, b=3 * 3**0.5 / 8))
    assert cusp.x[0] == pytest.approx(3**-0.5, rel=1e-4) and cusp.kind == "non-hyperbolic"
    assert lv.find_equilibrium(lv.Switch(a=0.05, b=0.5), 0.45).x[0] == pytest.approx(0.5)


def test_a_model_with_no_parameters():
    check(lv.Equations({"x": "x*(1 - (x/1e6)^2)"}), {(0,): "unstable node", (1e6,): "stable node"})


def test_singular_faces_are_continua():
    line = lv.equilibria(lv.GLV(r=[1, 2], A=[[-1, -3], [-2, -6]]))[-1]
    assert line.dimension == 1 and line.x @ [1, 3] == pytest.approx(1) and line.x.min() > 0
    assert len(lv.equilibria(lv.GLV(r=[1, 1], A=[[-1, -3], [-2, -6]]))) == 3


@pytest.mark.exhaustive
def test_an_epidemic_rests_wherever_nobody_is_ill():
    found = lv.equilibria(lv.Reactions({"S + I -> 2 I": 1.0, "I -> R": 1.0}))
    assert [(eq.present, eq.dimension) for eq in found] == [
        ((), 0),
        (("S",), 1),
        (("R",), 1),
        (("S", "R"), 2),
    ]


def test_a_slow_species_is_not_mistaken_for_a_neutral_one():
    slow = lv.equilibria(lv.GLV(r=[1, 1e-11], A=[[-1, -0.5], [-0.5e-11, -1e-11]]))[-1]
    assert slow.stable and slow.resilience == pytest.approx(0.5e-11, rel=1e-4)


def test_derivatives_of_the_state_and_the_leading_eigenvalue():
    inner = lv.equilibria(RM)[-1]
    assert inner.sensitivity()["d"][0] == pytest.approx(0.3 / 0.25)
    # The trace is r x (k - h - 2 x) / (k (h + x)), so the real part is (k - 0.9) / (4 k).
    assert inner.eigenvalue_sensitivity()["k"].real == pytest.approx(0.9 / (4 * 0.49))
    slope = jax.grad(lambda k: lv.equilibria(RM.replace(k=k))[-1].resilience)(0.7)
    assert slope == pytest.approx(-0.9 / (4 * 0.49))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_nothing_changes_when_a_community_is_relabelled_or_rescaled(seed):
    rng = np.random.default_rng(seed)
    # Small integers make degenerate cases common.
    r, A = rng.integers(-2, 3, 3), rng.integers(-2, 3, (3, 3))
    order, unit, time = rng.permutation(3), 10 ** rng.uniform(-9, 9, 3), 10 ** rng.uniform(-6, 6)
    other = lv.GLV(r=r[order] * time, A=(A * unit * time)[np.ix_(order, order)])
    usual = {tuple(eq.x > 0): eq for eq in lv.equilibria(lv.GLV(r=r, A=A))}
    found = {tuple(eq.x[np.argsort(order)] > 0): eq for eq in lv.equilibria(other)}
    assert found.keys() == usual.keys()
    for face, eq in usual.items():
        np.testing.assert_allclose(eq.x * (r + A @ eq.x), 0, atol=1e-9)
        assert found[face].dimension == eq.dimension
        assert eq.dimension or found[face].description == eq.description


@settings(max_examples=20)
@given(st.lists(st.floats(-12, 12), min_size=3, max_size=3))
def test_a_search_does_not_depend_on_units(exponents):
    prey, predator, time = 10.0 ** np.array(exponents)
    model = lv.RosenzweigMacArthur(
        r=1 / time,
        k=0.9 * prey,
        a=prey / predator / time,
        h=0.3 * prey,
        d=0.5 / time,
        e=predator / prey,
    )
    check(
        model,
        {
            (0, 0): "saddle",
            (0.9 * prey, 0): "saddle",
            (0.3 * prey, 0.4 * predator): "non-hyperbolic, undecided",
        },
    )


def test_500_species_get_their_uninvadable_equilibrium():
    rng = np.random.default_rng(0)
    A = rng.normal(0, 0.025, (500, 500))
    np.fill_diagonal(A, -1)
    (eq,) = found = lv.equilibria(lv.GLV(r=np.ones(500), A=A))
    rates = 1 + A @ eq.x
    assert 400 < len(eq.present) < 500 and not found.complete
    assert np.abs(rates[eq.x > 0]).max() < 1e-11 and rates[eq.x == 0].max() < 0
    leading = np.linalg.eigvals(np.diag(rates) + eq.x[:, None] * A).real.max()
    assert eq.stable and eq.resilience == pytest.approx(-leading)


def test_unsuitable_models_are_refused():
    class Forced(lv.Model):
        species = ("x",)

        def per_capita(self, t, x):
            return t - x

    for model in Forced(), lv.Equations({"x": "sin(t) - x"}):
        with pytest.raises(lv.InputError, match="needs an autonomous model"):
            lv.equilibria(model)
    with pytest.raises(lv.InputError, match="cannot run under jit"):
        jax.jit(lambda k: lv.equilibria(RM.replace(k=k))[0].x)(1.0)
    with pytest.raises(lv.InputError, match="up to 10 species"):
        lv.equilibria(lv.Equations({f"x{i}": f"1 - x{i}^2" for i in range(11)}))


def test_a_ratio_of_absent_species_has_no_linearisation():
    # Arditi and Ginzburg's model. Prey invade alone, but not beside enough predators.
    model = lv.Equations(
        {"N": "N*(1 - N/10) - 3*N*P/(P + 1.5*N)", "P": "0.3*N*P/(P + 1.5*N) - 0.18*P"}
    )
    origin, alone = (lv.find_equilibrium(model, x) for x in ([0, 0], [9, 0]))
    assert origin.stability == "undecided" and np.isnan(origin.eigenvalues).all()
    np.testing.assert_allclose(alone.eigenvalues, [0.02, -1])


@pytest.mark.exhaustive
def test_the_origin_of_leslie_and_gowers_model_is_no_branch_point():
    model = lv.Equations({"V": "V*(1 - V) - V*W/(V + 1)", "W": "W*(1 - q*W/V)"}, {"q": 2})
    origin = lv.find_equilibrium(model, [0, 0])
    assert origin.stability == "unstable" and origin.eigenvalues[0] == 1
    assert not lv.diagram(model, "q", (0.8, 3), cycles=False).points


@pytest.mark.exhaustive
def test_a_branch_with_no_jacobian_is_undecided():
    model = lv.Equations(
        {"x": "x*(1 - x) - a*x*y/(x + y)", "y": "y*(0.8*x/(x + y) - 0.4)"}, {"a": 1}
    )
    diagram = lv.diagram(model, "a", (0.5, 1.2), cycles=False)
    assert set(diagram.branches[0].stability) == {"undecided"}
    labels = [text.get_text() for text in lv.plot.diagram(diagram).get_legend().get_texts()]
    assert "undecided equilibrium" in labels
