"""Global stability: one stable equilibrium that attracts every start with all species present."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lvjax.analysis.equilibria import linear_faces
from lvjax.analysis.equilibria.linear_faces import Vector
from lvjax.models import Model
from lvjax.theory.class_checks import is_dissipative
from lvjax.theory.classes import classes_of
from lvjax.theory.community import Community, community
from lvjax.theory.competitors import may_leonard_of, zeeman_of
from lvjax.theory.interior import interior_of
from lvjax.theory.lyapunov import (
    LARGEST_ENUMERATION,
    LyapunovFunction,
    is_uninvadable,
    lyapunov_of,
    only_equilibrium_remains,
)
from lvjax.theory.two_species import outcome_of
from lvjax.theory.verdict import Verdict, certified

_CLAIM = "Globally stable"
# Rounding moves a double eigenvalue by the square root of the precision, a triple by the cube root.
_CLEAR_GROWTH = 1e-5


def global_stability(model: Model) -> Verdict:
    """Whether one stable equilibrium attracts every start at which all species are present.

    That equilibrium, `witness["equilibrium"]`, may lack some of the species.
    """
    system = community(model, "global_stability")
    interior = interior_of(system)
    lyapunov = lyapunov_of(system, classes_of(system).dissipative, interior)
    return stability_of(system, interior, lyapunov)


def stability_of(
    system: Community, interior: Verdict, lyapunov: LyapunovFunction | None
) -> Verdict:
    for witness in _proofs(system, lyapunov):
        if _proves(system, witness):
            q = witness["equilibrium"]
            reason = f"Every start with all species present tends to {system.state(q)}"
            if not q.any():
                reason = "Every species dies out from every start"
            elif not q.all():
                reason += f", with the loss of {system.names(np.flatnonzero(q == 0))}"
            return Verdict(_CLAIM, "proved", reason + ".", witness, partial(_proves, system))
    for reason, witness in _refutations(system, interior, lyapunov):
        return certified(_CLAIM, "refuted", reason, witness, partial(_refutes, system))
    reason = "No proof applies, and no instability or rival equilibrium was found."
    if len(system.r) > LARGEST_ENUMERATION:
        reason += f" Beyond {LARGEST_ENUMERATION} species, not every equilibrium is examined."
    return Verdict(_CLAIM, "undecided", reason)


def _proofs(system: Community, lyapunov: LyapunovFunction | None) -> Iterator[dict[str, Any]]:
    r, A, _ = system
    if lyapunov is not None:
        yield {"equilibrium": lyapunov.equilibrium, "d": 1 / lyapunov.weights}
    if len(r) == 2 and (two := outcome_of(system)) and two.witness["attractor"] is not None:
        yield {"equilibrium": two.witness["attractor"], "outcome": two.kind}
    if ranking := zeeman_of(system):
        first = np.arange(len(r)) == ranking.witness[0]
        yield {"equilibrium": -r / np.diagonal(A) * first, "ranking": ranking.witness}


def _proves(system: Community, witness: dict[str, Any]) -> bool:
    q = np.asarray(witness["equilibrium"], float)
    if not is_uninvadable(system, q):
        return False
    if "d" in witness:
        d = witness["d"]
        return is_dissipative(system.A, d) and only_equilibrium_remains(system, q, d)
    if "ranking" in witness:
        ranking, order = zeeman_of(system), witness["ranking"]
        return ranking.proved and ranking.verify(order) and list(np.flatnonzero(q)) == [order[0]]
    two = outcome_of(system)
    return two.proved and two.verify(two.witness | {"attractor": q})


def _refutations(
    system: Community, interior: Verdict, lyapunov: LyapunovFunction | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    if (kind := _other_regime(system)) is not None:
        yield f"The long-run behaviour is of another kind: {kind}.", {"outcome": kind}
    if lyapunov is not None and lyapunov.conserved:
        reason = "Volterra's function is conserved, so no orbit approaches the equilibrium."
        yield reason, {"conserved": lyapunov.equilibrium, "d": 1 / lyapunov.weights}

    reached: list[Vector] = []
    for q in _equilibria(system, interior):
        if not _is_reached(system, q) or (reached and not _differ(reached[0], q)):
            continue
        if _is_unstable(system, q):
            reason = (
                f"The equilibrium with {system.state(q)} is unstable, yet some starts end there."
            )
            yield reason, {"unstable": q}
        reached.append(q)
        if len(reached) == 2:
            first, second = map(system.state, reached)
            yield f"Some starts end with {first}, others with {second}.", {"rivals": reached}
    if _all_invadable(system):
        yield "Every equilibrium can be invaded by an absent species.", {"invadable": True}


def _refutes(system: Community, witness: dict[str, Any]) -> bool:
    if "outcome" in witness:
        return witness["outcome"] == _other_regime(system)
    if "conserved" in witness:
        q, d = witness["conserved"], witness["d"]
        valid = bool((q >= 0).all() and (d > 0).all())
        return valid and LyapunovFunction(q, 1 / d, system).conserved
    if "unstable" in witness:
        q = witness["unstable"]
        return _is_reached(system, q) and _is_unstable(system, q)
    if "rivals" in witness:
        rivals = witness["rivals"]
        return _differ(*rivals) and all(_is_reached(system, q) for q in rivals)
    return _all_invadable(system)


def _other_regime(system: Community) -> str | None:
    """The known behaviour of a small system, if it is not a single attracting equilibrium."""
    if len(system.r) == 2:
        two = outcome_of(system)
        return two.kind if two and two.witness["attractor"] is None else None
    regime = may_leonard_of(system)
    return regime.kind if regime and regime.kind != "coexistence" else None


def _equilibria(system: Community, interior: Verdict) -> Iterator[Vector]:
    """All of them in a small community, a few in a large one; two from each continuum."""
    r, A, _ = system
    if len(r) <= LARGEST_ENUMERATION:
        found = list(linear_faces.on_every_face(r, A))
    else:
        alone = [[int(i)] for i in np.flatnonzero(r * np.diagonal(A) < 0)]
        whole = list(range(len(r))) if interior else None
        faces = [whole, [], linear_faces.uninvadable_face(r, A, r > 0), *alone]
        on_faces = (linear_faces.on_one_face(r, A, face) for face in faces[:50] if face is not None)
        found = [each for each in on_faces if each is not None]
    for q, dimension in found:
        yield q
        if dimension:
            block = (A * q)[np.ix_(q > 0, q > 0)]
            rows = np.abs(block).max(axis=1, keepdims=True)
            step = np.zeros(len(q))
            step[q > 0] = np.linalg.svd(block / np.where(rows > 0, rows, 1))[2][-1]
            yield from (q * (1 + size * step) for size in (0.01, -0.01))


def _is_reached(system: Community, q: Vector) -> bool:
    """An equilibrium at which all absent species decline is the limit of some interior orbit."""
    return is_uninvadable(system, q) and bool((system.growth(q)[q == 0] < 0).all())


def _differ(first: Vector, second: Vector) -> bool:
    return bool((np.abs(first - second) > 1e-3 * (first + second)).any())


def _is_unstable(system: Community, q: Vector) -> bool:
    values = np.linalg.eigvals((system.A * q)[np.ix_(q > 0, q > 0)])
    size = np.abs(system.A * q)[q > 0].max(initial=0)
    return bool((values.real > _CLEAR_GROWTH * size).any())


def _all_invadable(system: Community) -> bool:
    if len(system.r) > LARGEST_ENUMERATION:
        return False
    for q, dimension in linear_faces.on_every_face(system.r, system.A):
        growth = system.growth(q)
        # One point speaks for a continuum only through rates that cannot change sign on it.
        signed = (system.r >= 0) & (system.A[:, q > 0] >= 0).all(axis=1)
        if not ((growth > 0) & (q == 0) & (signed if dimension else True)).any():
            return False
    return True
