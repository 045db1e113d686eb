"""Seeded communities: verdicts known by construction, unchanged by units, and true of orbits."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lvjax as lv
from lvjax import theory

ROUNDS = 1


def disguised(rng, r, A):
    """The same community, relabelled, and in other units of abundance and time."""
    order, speed = rng.permutation(len(r)), 10 ** rng.uniform(-8, 8)
    A = (A * 10 ** rng.uniform(-8, 8, len(r)))[np.ix_(order, order)]
    return lv.GLV(r=r[order] * speed, A=A * speed)


def with_margin(rng, n, margin):
    """A matrix whose best D leaves this margin, as the null vector v is also a dual."""
    v = rng.normal(size=(n, 1))
    across = np.eye(n) - v @ v.T / (v.T @ v)
    root, skew = rng.normal(size=(2, n, n))
    A = across @ (skew - skew.T - root @ root.T / n) @ across
    return A + margin * np.diag(np.diagonal(A))


def food_web(rng, n):
    links = np.triu(rng.uniform(0.5, 2, (n, n)) * (rng.random((n, n)) < 2.5 / n), 1)
    return links.T - links - np.diag(rng.uniform(0.5, 2, n) * (rng.random(n) < 0.5))


def mixed(rng):
    n, kind = rng.integers(2, 6), rng.integers(4)
    if kind == 0:
        A = rng.integers(-1, 2, (n, n)) * (1 - np.eye(n)) - np.diag(rng.integers(0, 3, n))
        return rng.integers(-1, 3, n).astype(float), A
    if kind == 1:
        return rng.uniform(0.5, 2, n), -rng.uniform(0.5, 1.5, (n, n))
    A = food_web(rng, n) if kind == 2 else rng.normal(size=(n, n)) - 2 * np.eye(n)
    return (-A @ rng.uniform(0.5, 2, n) if rng.random() < 0.5 else rng.normal(size=n)), A


def verdicts(found):
    parts = vars(found) | vars(found.classes)
    return {name: part for name, part in parts.items() if isinstance(part, theory.Verdict)}


def orbit(r, A, start, end, most=1e6):
    """Abundances along an orbit that is stopped if it grows past `most`."""

    def escape(t, logs):
        return logs.max() - np.log(most)

    escape.terminal = True
    tolerance = 1e-8 if end <= 10 else 1e-3
    with np.errstate(all="ignore"):
        logs = solve_ivp(
            lambda t, logs: r + A @ np.exp(np.minimum(logs, 30)),
            (0, end),
            np.log(start),
            "LSODA" if end <= 10 else "Radau",
            events=escape,
            rtol=tolerance,
            atol=tolerance,
        ).y.T
    return np.exp(logs)


@pytest.mark.parametrize("margin", [0.1, 1e-7, 0, -1e-7, -0.1])
def test_dissipativity_is_decided_on_both_sides_of_its_boundary_and_on_it(margin):
    rng = np.random.default_rng(0)
    for n in [2, 3, 4, 6, 9, 17] * ROUNDS:
        A = with_margin(rng, n, margin) * 10 ** rng.uniform(-3, 3, (n, 1))
        model = disguised(rng, np.ones(n), A)
        found = lv.classify(model)
        assert found.dissipative.status == ("proved" if margin >= 0 else "refuted")
        assert found.stably_dissipative.status == ("proved" if margin > 0 else "refuted")
        if found.dissipative:
            AD = np.asarray(model.A) * found.dissipative.witness
            root = np.sqrt(-np.diagonal(AD))
            assert np.linalg.eigvalsh((AD + AD.T) / root / root[:, None])[-1] < 1e-9


@pytest.mark.parametrize("margin", [0.1, -0.1])
def test_dissipativity_beyond_the_semidefinite_solvers_size(margin):
    rng = np.random.default_rng(1)
    model = disguised(rng, np.ones(80), with_margin(rng, 80, margin))
    assert lv.classify(model).dissipative.status == ("proved" if margin > 0 else "refuted")


@pytest.mark.parametrize(
    ("onto", "back", "status"),
    [([1, 1], 0, "proved"), ([1, 0], 0, "refuted"), (0, [2, 2], "proved"), (0, [1, 2], "refuted")],
)
def test_a_one_way_link_must_avoid_a_singular_blocks_null_direction(onto, back, status):
    A = -np.ones((3, 3))
    A[2, :2], A[:2, 2] = onto, back
    rng = np.random.default_rng(2)
    for _ in range(5 * ROUNDS):
        assert lv.classify(disguised(rng, np.ones(3), A)).dissipative.status == status


@pytest.mark.parametrize(("species", "status"), [(1, "proved"), (0, "refuted")])
def test_a_one_way_link_to_a_block_whose_d_only_the_solver_finds(species, status):
    # Species 0 and 2 have no margin, which forces d = (1, 2, 1) and the null vector (1, 0, 1).
    A = np.array([[-1, -1, 1, 0], [1, -1, 1, 0], [1, 0, -1, 0], [0, 0, 0, -1.0]])
    A[species, 3] = 1
    rng = np.random.default_rng(7)
    for _ in range(3 * ROUNDS):
        assert lv.classify(disguised(rng, np.ones(4), A)).dissipative.status == status


def test_strong_one_way_effects_are_dissipative():
    rng = np.random.default_rng(3)
    A = np.tril(rng.normal(size=(30, 30)) * 10, -1) - np.eye(30)
    assert lv.classify(disguised(rng, np.ones(30), A)).stably_dissipative


def test_a_long_food_chain_is_globally_stable_whether_or_not_its_top_persists():
    for k in (1, 1e3, 1e9):
        chain = lv.FoodChain(r=100, k=k, a=np.ones(13), d=np.full(13, 0.1), e=np.full(13, 0.3))
        assert theory.global_stability(chain)


def test_no_verdict_depends_on_labels_or_units():
    rng = np.random.default_rng(4)
    for _ in range(60 * ROUNDS):
        r, A = mixed(rng)
        first, second = theory.report(lv.GLV(r=r, A=A)), theory.report(disguised(rng, r, A))
        summaries = []
        for found in (first, second):
            each = verdicts(found)
            assert all(verdict.verify() != verdict.undecided for verdict in each.values())
            assert not found.classes.dissipative.undecided, (r, A)
            assert not found.interior_equilibrium.undecided, (r, A)
            marks = found.reduced_graph and sorted(found.reduced_graph.marks.values())
            kinds = {name: (v.status, getattr(v, "kind", None)) for name, v in each.items()}
            others = found.pairs.counts, len(found.first_integrals), not found.lyapunov_function
            summaries.append((kinds, marks, others))
        assert summaries[0] == summaries[1], (r, A)


def test_no_certificate_is_contradicted_by_an_orbit():
    rng, used = np.random.default_rng(5), set()
    for _ in range(50 * ROUNDS):
        r, A = mixed(rng)
        found = theory.report(lv.GLV(r=r, A=A))
        start = rng.uniform(0.3, 2, len(r))
        x = orbit(r, A, start, 5)
        x = x[((x > 1e-100) & (x < 1e4)).all(axis=1)]
        if V := found.lyapunov_function:
            used.add("lyapunov")
            assert (np.diff(V(x)) < 1e-6 * V(start)).all()
            slope = ((x - V.equilibrium) * (r + x @ A.T)) @ V.weights
            assert_allclose(V.derivative(x), slope, atol=1e-8 * V(start))
        if found.interior_equilibrium.refuted:
            used.add("separation")
            assert ((r + x @ A.T) @ found.interior_equilibrium.witness > 0).all()
        for integral in found.first_integrals:
            used.add("integral")
            assert_allclose(integral(x), integral(start), rtol=1e-4, atol=1e-4)
        if found.global_stability:
            used.add("stability")
            q = found.global_stability.witness["equilibrium"]
            assert_allclose(orbit(r, A, start, 1e5)[-1], q, rtol=1e-2, atol=1e-2)
    assert len(used) == 4


def test_two_species_outcomes_of_every_sign_match_their_orbits():
    rng = np.random.default_rng(6)
    signs = itertools.product(*[(-1, 0, 1)] * 4, (-1, 0), (-1, 0))
    for pattern in list(signs) * ROUNDS:
        r1, r2, b, c, a, d = pattern * rng.integers(1, 3, 6).astype(float)
        r, A = np.array([r1, r2]), np.array([[a, b], [c, d]])
        found = theory.outcome(lv.GLV(r=r, A=A))
        start, attractor = rng.uniform(0.3, 2, 2), found.witness["attractor"]
        if attractor is not None:
            assert_allclose(orbit(r, A, start, 1e6)[-1], attractor, atol=1e-2, err_msg=f"{r} {A}")
        elif found.kind.startswith("unbounded"):
            assert orbit(r, A, start, 1e9, most=30)[-1].max() > 29, (r, A)
        elif found.kind == "mutual exclusion":
            ends = [orbit(r, A, x0, 10)[-1] for x0 in ([3, 1e-6], [1e-6, 3])]
            assert ends[0][1] < 1e-6 and ends[1][0] < 1e-6
        elif found.kind == "mutualism threshold":
            q = np.linalg.solve(A, -r)
            assert orbit(r, A, q * 1.1, 1e3).max() > 1e5 > 1e-2 > orbit(r, A, q * 0.9, 1e4).min()
        elif found.kind == "neutral cycles":
            assert a == d == 0 > b * c and (np.linalg.solve(A, -r) > 0).all()
        else:
            assert found.kind == "line of equilibria" and abs(np.linalg.det(A) * r1 * r2) < 1e-12
