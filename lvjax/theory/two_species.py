"""The outcome for two species, and Dulac's function."""

from functools import partial
from typing import Any

import numpy as np

from lvjax.models import Model
from lvjax.theory.community import Community, cancelled, community, difference
from lvjax.theory.verdict import Outcome, Verdict

# The kind, the sentence, and the equilibrium that attracts every start if there is one.
Case = tuple[str | None, str, np.ndarray | None]


def outcome(model: Model) -> Outcome:
    """What becomes of two species that are both present at the start, for any signs.

    The witness holds det A, the numerators of the interior equilibrium (each has the sign of a
    species' invasion rate), and the `attractor` if one equilibrium attracts every start.
    """
    return outcome_of(community(model, "outcome", 2))


def outcome_of(system: Community) -> Outcome:
    kind, reason, attractor = _case(system)
    if kind is None:
        return Outcome("Outcome", "undecided", reason)
    determinant, numerators = _cramer(system)
    witness = {"determinant": determinant, "numerators": numerators, "attractor": attractor}
    return Outcome("Outcome", "proved", reason, witness, partial(_check_outcome, system), kind)


def _check_outcome(system: Community, witness: dict[str, Any]) -> bool:
    determinant, numerators = _cramer(system)
    attractor, claimed = _case(system)[2], witness["attractor"]
    if (attractor is None) != (claimed is None):
        return False
    return not (
        difference(determinant, witness["determinant"]).any()
        or difference(numerators, witness["numerators"]).any()
        or (attractor is not None and difference(attractor, claimed).any())
    )


def _cramer(system: Community) -> tuple[float, np.ndarray]:
    (r, s), ((a, b), (c, d)), _ = system
    return float(difference(a * d, b * c)), difference(np.array([b * s, c * r]), [d * r, a * s])


def _interior(system: Community) -> np.ndarray | None:
    determinant, numerators = _cramer(system)
    return numerators / determinant if (np.sign(determinant) * numerators > 0).all() else None


def _case(system: Community) -> Case:
    r, A, names = system
    determinant, numerators = _cramer(system)
    both = system.names([0, 1])
    if determinant == 0 and not numerators.any():
        rows = np.column_stack([r, A])
        if all(not row.any() or row.min() < 0 < row.max() for row in rows):
            reason = f"{both} are at rest on a whole line, so the outcome depends on the start."
            return "line of equilibria", reason, None
    if (np.diagonal(A) > 0).any():
        return _self_facilitating(system)
    if (q := _interior(system)) is None:
        return _without_interior(system)
    if determinant > 0 and np.diagonal(A).any():
        return "coexistence", f"Every start tends to {system.state(q)}.", q
    if determinant > 0:
        reason = f"{both} cycle for ever about {system.state(q)}, at an amplitude set by the start."
        return "neutral cycles", reason, None
    if A[0, 1] < 0:
        reason = (
            f"Either of {both} excludes the other, given a head start. The dividing line runs "
            f"through the saddle at {system.state(q)}."
        )
        return "mutual exclusion", reason, None
    below = f"only {names[r.argmax()]} survives" if r.max() > 0 else "both die out"
    reason = (
        f"Above a threshold through {system.state(q)}, the partners drive each other to grow "
        f"without bound; below it, {below}."
    )
    return "mutualism threshold", reason, None


def _without_interior(system: Community) -> Case:
    """No species helps itself, and no equilibrium has both."""
    r, A, names = system
    determinant, numerators = _cramer(system)
    both, own = system.names([0, 1]), np.diagonal(A)
    inert = (r == 0) & (own == 0)
    for i, j in ((0, 1), (1, 0)):
        fades = r[j] == A[j, i] == A[i, j] == 0
        if inert[i] and (r[j] < 0 or A[j, i] < 0 or fades):
            reason = (
                f"{names[i]} alone is at rest at any abundance. From some starts at least, "
                f"{names[j]} dies out and leaves it at a level that depends on the start."
            )
            return "line of equilibria", reason, None

    mutualism = A[0, 1] > 0 and A[1, 0] > 0
    if mutualism and determinant < 0:
        winners = []
    elif A[0, 1] < 0 and A[1, 0] < 0 and (r > 0).all():
        winners = [int(np.sign(numerators).argmax())]
    else:
        winners = [i for i in (0, 1) if r[i] > 0 > own[i] and numerators[1 - i] <= 0]
        if (r <= 0).all() and not (inert & (A.max(axis=1) > 0)).any():
            return "extinction", f"{both} both die out from every start.", np.zeros(2)
    for i in winners:
        j = 1 - i
        if own[i] == 0:
            return "unbounded growth", f"{names[i]} excludes {names[j]} and has no limit.", None
        q = np.where(np.arange(2) == i, -r[i] / own[i], 0)
        if A[j, i] > 0 > A[i, j]:
            reason = f"Even {system.state(q)}, its carrying capacity, cannot sustain {names[j]}."
            return "predator extinction", reason, q
        return "dominance", f"From every start {names[j]} dies out, leaving {system.state(q)}.", q
    if mutualism:
        reason = f"{both} help each other more than they limit themselves, and grow without bound."
        return "unbounded mutualism", reason, None
    return "unbounded growth", f"From every start, at least one of {both} has no limit.", None


def _self_facilitating(system: Community) -> Case:
    _, A, names = system
    for i, j in ((0, 1), (1, 0)):
        # Either nothing holds i back, or j falls ever further behind it.
        if A[i, i] > 0 and (A[i, j] >= 0 or difference(A[i, i], A[j, i]) > 0):
            reason = (
                f"{names[i]} helps itself, and from a high enough start becomes infinite in "
                "finite time. Other starts may fare differently."
            )
            return "blow-up", reason, None
    q = _interior(system)
    # With a positive determinant and no trace, the equilibrium is a centre.
    if q is not None and _cramer(system)[0] > 0 and not difference(A[0, 0] * q[0], -A[1, 1] * q[1]):
        reason = f"Starts near {system.state(q)} cycle about it for ever; far ones may not."
        return "neutral cycles", reason, None
    helped = system.names(np.flatnonzero(np.diagonal(A) > 0))
    return None, f"Self-facilitation in {helped} is opposed by the other species.", None


def dulac(model: Model) -> Verdict:
    """Whether two species have no periodic orbit. They never have an isolated one.

    The witness has the `exponents` of B = x^m y^n, and the constant `divergence` div(B f) / B.
    Both are None if A is singular.
    """
    return dulac_of(community(model, "dulac", 2))


def dulac_of(system: Community) -> Verdict:
    witness, q = dulac_function(system), _interior(system)
    claim, check = "No periodic orbit", partial(_check_dulac, system)
    if witness["divergence"]:
        m, n = witness["exponents"]
        reason = (
            f"Weighted by Dulac's function {system.species[0]}^{m:.4g} {system.species[1]}^{n:.4g},"
            f" areas always {'shrink' if witness['divergence'] < 0 else 'grow'} under the flow."
        )
    elif q is not None and _cramer(system)[0] > 0:
        reason = f"A continuum of closed orbits surrounds {system.state(q)}; none is a limit cycle."
        return Verdict(claim, "refuted", reason, witness, check)
    else:
        reason = (
            "A cycle would surround an isolated equilibrium other than a saddle; there is none."
        )
    return Verdict(claim, "proved", reason, witness, check)


def dulac_function(system: Community) -> dict[str, Any]:
    """div(B f) / B = p . (r + A x) + diag(A) . x with p = exponents + 1; p cancels the slope."""
    (a, b), (c, d) = system.A
    if (determinant := _cramer(system)[0]) == 0:
        return {"exponents": None, "divergence": None}
    p = np.array([d * difference(c, a), a * difference(b, d)]) / determinant
    constant = float(difference(p[0] * system.r[0], -p[1] * system.r[1]))
    return {"exponents": p - 1, "divergence": constant}


def _check_dulac(system: Community, witness: dict[str, Any]) -> bool:
    if witness["exponents"] is None:
        return _cramer(system)[0] == 0
    terms = np.column_stack([system.A, system.r])
    exponents = np.asarray(witness["exponents"])
    wanted = np.append(-np.diagonal(system.A), witness["divergence"])
    size = (np.abs(exponents) + 1) @ np.abs(terms)
    return not cancelled((exponents + 1) @ terms - wanted, size + np.abs(wanted)).any()
