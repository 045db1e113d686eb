"""The autonomous examples of Idema (2005), chapters 2 to 5, and the classic two-species cases."""

import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax import theory

RABBITS_SHEEP = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
RABBITS_FOXES = lv.GLV(r=[4, -1], A=[[0, -2], [1, 0]], species=("rabbit", "fox"))
RABBITS_HUMANS = lv.GLV(r=[4, 1], A=[[-2, -2], [1, -2]])
SIX = lv.GLV(
    r=[2, 1, 4, -1, -3, -1],
    A=[
        [0, -2, 0, 0, 0, 0],
        [2, -1, -2, 0, 0, 0],
        [0, 2, 0, -2, -2, -2],
        [0, 0, 2, 0, -1, 0],
        [0, 0, 2, 1, 0, 0],
        [0, 0, 2, 0, 0, -1],
    ],
)


def cyclic(alpha, beta):
    return lv.GLV(r=np.ones(3), A=[-np.roll([1, alpha, beta], i) for i in range(3)])


def test_rabbits_and_sheep_exclude_each_other():
    found = theory.report(RABBITS_SHEEP)
    assert found.outcome.kind == "mutual exclusion"
    assert found.classes.competitive and found.dulac
    assert found.classes.dissipative.refuted and found.global_stability.refuted
    assert_allclose(found.interior_equilibrium.witness, [1, 1])


def test_rabbits_and_foxes_conserve_volterras_function():
    d = lv.classify(RABBITS_FOXES).conservative.witness
    assert d[0] / d[1] == pytest.approx(2)
    assert theory.lyapunov_function(RABBITS_FOXES).conserved
    assert theory.dulac(RABBITS_FOXES).refuted
    (integral,) = theory.first_integrals(RABBITS_FOXES)
    assert integral.formula == "rabbit + 2 fox - log rabbit - 4 log fox"


@pytest.mark.parametrize(("a31", "conservative"), [(1 / 6, True), (0.166667, False)])
def test_volterras_cycle_condition(a31, conservative):
    A = [[0, 2, -1], [-1, 0, 3], [a31, -1, 0]]
    verdict = lv.classify(lv.GLV(r=np.zeros(3), A=A)).conservative
    assert (verdict.proved, verdict.refuted) == (conservative, not conservative)
    assert conservative or sorted(verdict.witness["cycle"]) == [0, 1, 2]


def test_the_hamiltonian_of_section_4_5_gives_a_predator_and_prey():
    H = theory.Hamiltonian(r=[4, -1], B=[[0, -1], [1, 0]])
    assert H([1, 2], [3, 4]) == pytest.approx(4 - 2 - np.exp(3 - 1) - np.exp(4 + 0.5))
    assert_allclose(H.to_glv().r, [4, -1])
    assert_allclose(H.to_glv().A, [[0, -1], [1, 0]])


def test_hamiltons_orbit_maps_back_to_the_cycle():
    H = theory.hamiltonian(RABBITS_FOXES)
    start = H.to_canonical([2, 2])
    period = 3.2427723255
    end = solve_ivp(
        lambda t, z: np.concatenate(H.vector_field(z[:2], z[2:])),
        (0, period),
        np.concatenate(start),
        rtol=1e-11,
        atol=1e-11,
    ).y[:, -1]
    assert_allclose(H.to_abundances(end[:2], end[2:]), [2, 2], rtol=1e-7)
    assert_allclose(H.d * end[:2] / period, [1, 2], rtol=1e-7)
    assert H(end[:2], end[2:]) == pytest.approx(H(*start))
    assert_allclose(H.to_glv().A, RABBITS_FOXES.A)


def test_rabbits_and_humans_are_dissipative():
    verdict = lv.classify(RABBITS_HUMANS).dissipative
    assert verdict.verify() and verdict.verify([1, 4])
    # Every AD here has eigenvalues of negative real part; only the symmetric part tells.
    assert not verdict.verify([1, 100])
    assert_allclose(theory.global_stability(RABBITS_HUMANS).witness["equilibrium"], [1, 1])


def test_the_six_species_system():
    found = theory.report(SIX)
    assert found.classes.dissipative
    assert sorted(found.classes.stably_dissipative.witness["loop"]) == [2, 3, 4]
    V, x = found.lyapunov_function, np.random.default_rng(0).uniform(0.1, 3, (4, 5, 6))
    assert_allclose(V(x) / V.weights[0], (x - 1 - np.log(x)).sum(axis=-1))
    assert_allclose(V.derivative(x) / V.weights[0], -((x[..., [1, 5]] - 1) ** 2).sum(axis=-1))
    graph = theory.reduced_graph(SIX)
    assert [name for name, mark in graph.marks.items() if mark != "equilibrium"] == ["x4", "x5"]
    assert_allclose(graph.system.r, [1, -1])
    assert_allclose(graph.system.A, [[0, -1], [1, 0]])
    assert_allclose(found.global_stability.witness["equilibrium"], np.ones(6))


def test_a_self_limited_species_can_leave_its_neighbours_cycling():
    # Two identical cycles in opposite phase cancel, to first order, in their effect on species 1.
    A = np.zeros((5, 5))
    A[0, 1] = A[0, 3] = A[1, 2] = A[3, 4] = 1
    A = A - A.T - np.diag([1, 0, 0, 0, 0])
    found = theory.report(lv.GLV(r=-A.sum(axis=1), A=A))
    assert list(found.reduced_graph.marks.values()) == ["equilibrium"] + ["open"] * 4
    assert not found.global_stability


def test_two_predators_on_one_prey_are_constant_but_not_pinned():
    A = np.array([[-1, -1, -1], [1, 0, 0], [1, 0, 0]])
    found = theory.report(lv.GLV(r=-A.sum(axis=1), A=A))
    assert list(found.reduced_graph.marks.values()) == ["equilibrium", "constant", "constant"]
    assert found.global_stability.refuted


@pytest.mark.parametrize(
    ("alpha", "beta", "kind"),
    [
        (0.5, 1.3, "coexistence"),
        (0.8, 1.2, "neutral cycles"),
        (0.8, 1.3, "heteroclinic cycle"),
        (1.3, 0.8, "heteroclinic cycle"),
        (1.2, 1.3, "mutual exclusion"),
        (1, 1, "plane of equilibria"),
        (1, 1.5, None),
    ],
)
def test_may_leonard_regimes(alpha, beta, kind):
    found = theory.report(lv.MayLeonard(alpha=alpha, beta=beta))
    assert found.may_leonard.kind == kind
    assert found.global_stability.proved == (kind == "coexistence")
    assert found.classes.dissipative.proved == (alpha + beta <= 2)
    assert found.classes.stably_dissipative.proved == (alpha + beta < 2)
    scaled = lv.GLV(r=np.full(3, 7), A=np.asarray(cyclic(alpha, beta).A) * [1e-8, 3, 1e8])
    assert theory.may_leonard(scaled).kind == kind


def test_the_integral_of_neutral_cyclic_competitors():
    (integral,) = theory.first_integrals(cyclic(0.8, 1.2))
    assert integral([1, 2, 3]) ** -3 == pytest.approx(6 / 6**3)


def test_zeemans_theorem_in_any_order():
    A = -np.array([[1, 0.5, 0.5], [2, 1, 0.5], [2, 2, 1]])
    order = [2, 0, 1]
    model = lv.GLV(r=np.ones(3), A=A[np.ix_(order, order)])
    verdict = theory.zeeman(model)
    assert verdict.witness.tolist() == [1, 2, 0] and not verdict.verify([0, 1, 2])
    assert_allclose(theory.global_stability(model).witness["equilibrium"], [0, 1, 0])
    assert sorted(theory.zeeman(cyclic(0.8, 1.3)).witness["cycle"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("r", "A", "kind", "attractor"),
    [
        ([1, -0.05], [[-1e-4, -1e-4], [1e-5, -1e-5]], "coexistence", [7500, 2500]),
        ([5, -2], [[-1, -1], [1, 0]], "coexistence", [2, 3]),
        ([1, -2], [[-1, -1], [1, 0]], "predator extinction", [1, 0]),
        ([0.3, -0.1], [[-0.9, -1], [0.3, 0]], "predator extinction", [1 / 3, 0]),
        ([1, 1], [[-1, -0.5], [-0.5, -1]], "coexistence", [2 / 3, 2 / 3]),
        ([1, 1], [[-1, -2], [-0.5, -1]], "dominance", [0, 1]),
        ([1, 1], [[-1, -2], [-1, -1]], "dominance", [0, 1]),
        ([1, 1], [[-1, -2], [-2, -1]], "mutual exclusion", None),
        ([1, 1], [[-1, -1], [-1, -1]], "line of equilibria", None),
        ([1, 1], [[-1, 0.5], [0.5, -1]], "coexistence", [2, 2]),
        ([1, 1], [[-1, 1], [1, -1]], "unbounded mutualism", None),
        ([-1, -1], [[-1, 2], [2, -1]], "mutualism threshold", None),
        ([-1, -1], [[-1, 0.5], [0.5, -1]], "extinction", [0, 0]),
        ([0, -1], [[0, -1], [1, 0]], "line of equilibria", None),
    ],
)
def test_two_species_outcomes(r, A, kind, attractor):
    found = theory.outcome(lv.GLV(r=r, A=A))
    assert found.kind == kind and found.verify()
    if attractor is None:
        assert found.witness["attractor"] is None
    else:
        assert_allclose(found.witness["attractor"], attractor)


def test_dulacs_divergence_is_the_trace_at_the_equilibrium():
    assert theory.dulac(RABBITS_HUMANS).witness["divergence"] == pytest.approx(-4)
    centre = lv.GLV(r=[1, -2], A=[[1, -2], [3, -1]])
    assert theory.dulac(centre).refuted and len(theory.first_integrals(centre)) == 1


def test_each_type_of_pair():
    A = [[-1, -1, 1, -1], [-1, -1, 1, 0], [1, 0, -1, -1], [1, 0, 0, -1]]
    pairs = theory.pairs(lv.GLV(r=np.ones(4), A=A, species=tuple("abcd")))
    assert list(pairs.values()) == [
        ("a", "b", "competition"),
        ("a", "c", "mutualism"),
        ("d", "a", "predation"),
        ("b", "c", "commensalism"),
        ("b", "d", "neutral"),
        ("c", "d", "amensalism"),
    ]
    assert pairs["d", "a"] == pairs["a", "d"] and set(pairs.counts.values()) == {1}


@pytest.mark.parametrize("model", [RABBITS_SHEEP, RABBITS_FOXES, SIX, cyclic(0.8, 1.2)])
def test_a_report_is_strict_json_and_can_be_pickled(model):
    found = theory.report(model)
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert data["classes"]["dissipative"]["status"] == found.classes.dissipative.status
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_large_report_says_what_it_skipped():
    found = theory.report(lv.GLV(r=np.ones(601), A=-np.eye(601)))
    assert found.classes is None and "Skipped: classes" in str(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lv.classify(lv.Switch(a=0.05, b=0.5)), "Switch is not known to be one"),
        (lambda: lv.classify(np.eye(2)), "takes a model"),
        (lambda: lv.classify(lv.GLV(r=np.ones((3, 2)), A=np.eye(2))), "one parameter set"),
        (lambda: jax.jit(lv.classify)(SIX), "cannot run under jit"),
        (lambda: theory.outcome(SIX), "applies to 2 species"),
        (lambda: theory.lyapunov_function(RABBITS_SHEEP), "needs a dissipative model"),
        (lambda: theory.lyapunov_function(SIX)([1, 2]), r"shape \(..., 6\)"),
        (lambda: theory.lyapunov_function(RABBITS_FOXES)([1, -2]), "negative"),
        (lambda: theory.hamiltonian(SIX), "needs a conservative model"),
        (lambda: theory.Hamiltonian([1, 1], np.eye(2)), "skew-symmetric"),
        (lambda: theory.may_leonard(lv.GLV(r=[1, 2, 3], A=-np.eye(3))), "one positive growth"),
    ],
)
def test_what_does_not_apply_is_refused(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()
