"""The classes of interaction matrices: competitive, cooperative, conservative, dissipative."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from lvjax.deferred import pd
from lvjax.models import Model
from lvjax.theory import class_checks as checks
from lvjax.theory.community import Community, community
from lvjax.theory.dissipation import LARGEST_PROGRAM, Dissipation, dissipation
from lvjax.theory.ties import Ties, ties
from lvjax.theory.verdict import Verdict, certified, verdict_table


@dataclasses.dataclass(frozen=True, repr=False)
class Classification:
    """A verdict for each class. The last three, where proved, have D's diagonal as witness."""

    competitive: Verdict
    cooperative: Verdict
    conservative: Verdict
    dissipative: Verdict
    stably_dissipative: Verdict

    def to_dict(self) -> dict[str, Any]:
        return {name: verdict.to_dict() for name, verdict in vars(self).items()}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each class."""
        return verdict_table(vars(self).values())

    def __repr__(self) -> str:
        return "\n".join(map(repr, vars(self).values()))


def classify(model: Model) -> Classification:
    """The classes to which a quadratic model's interaction matrix A belongs.

    It is competitive (cooperative) if no species helps (harms) another; conservative if AD is
    skew-symmetric for a positive diagonal D; dissipative if x^T AD x <= 0 for all x; and stably
    dissipative if that survives every small change of the non-zero entries.
    """
    return classes_of(community(model, "classify"))


def classes_of(system: Community) -> Classification:
    tied = ties(system.A)
    found = dissipation(system.A, tied)
    dissipative = _dissipative(system, found)
    return Classification(
        _one_sign(system, "Competitive", -1, "helps"),
        _one_sign(system, "Cooperative", 1, "harms"),
        _conservative(system, found),
        dissipative,
        _stably_dissipative(system, tied, found, dissipative),
    )


def _one_sign(system: Community, claim: str, sign: int, verb: str) -> Verdict:
    A = system.A
    between = ~np.eye(len(A), dtype=bool)
    if (wrong := np.argwhere(between & (sign * A < 0))).size:
        i, j = wrong[0].tolist()
        reason = f"{system.species[j]} {verb} {system.species[i]}."
        check = partial(checks.breaks_sign, A, sign)
        return certified(claim, "refuted", reason, {"pair": [i, j]}, check)
    signs, check = np.unique(np.sign(A[between])), partial(checks.has_sign, A, sign)
    return certified(claim, "proved", f"No species {verb} another.", signs, check)


def _conservative(system: Community, found: Dissipation) -> Verdict:
    claim, A = "Conservative", system.A
    refutes = partial(checks.not_conservative, A)
    if (own := np.flatnonzero(np.diagonal(A))).size:
        reason = f"The growth rate of {system.species[own[0]]} depends on its own abundance."
        return certified(claim, "refuted", reason, {"species": int(own[0])}, refutes)
    if found.obstruction:
        reason = _explain(system, found.obstruction)
        return certified(claim, "refuted", reason, found.obstruction, refutes)
    if found.d is None:
        return Verdict(claim, "undecided", "D is beyond the range of floating point.")
    reason = "In suitable units, whatever one species gains from an interaction another loses."
    return certified(claim, "proved", reason, found.d, partial(checks.is_conservative, A))


def _dissipative(system: Community, found: Dissipation) -> Verdict:
    claim, A = "Dissipative", system.A
    if found.obstruction:
        reason, check = _explain(system, found.obstruction), partial(checks.not_dissipative, A)
        return certified(claim, "refuted", reason, found.obstruction, check)
    if found.d is None:
        reason = "Neither a matrix D nor an obstruction to one was found."
        if len(A) > LARGEST_PROGRAM:
            reason += f" The semidefinite solver takes blocks of up to {LARGEST_PROGRAM} species."
        return Verdict(claim, "undecided", reason)
    reason = "In suitable units, interactions never amplify a disturbance of the abundances."
    return certified(claim, "proved", reason, found.d, partial(checks.is_dissipative, A))


def _stably_dissipative(
    system: Community, tied: Ties, found: Dissipation, dissipative: Verdict
) -> Verdict:
    claim, A = "Stably dissipative", system.A
    refutes = partial(checks.not_stably_dissipative, A)
    if dissipative.refuted:
        return certified(claim, "refuted", "It is not dissipative.", dissipative.witness, refutes)
    if tied.loop:
        reason = (
            f"No link in the loop through {system.names(tied.loop)} joins two self-limited "
            "species, so the slightest change can upset its balance."
        )
        return certified(claim, "refuted", reason, {"loop": tied.loop}, refutes)
    if found.marginal is not None:
        names = system.names(np.flatnonzero(np.diagonal(found.marginal)))
        reason = f"With slightly less self-limitation in {names}, it would not be dissipative."
        return certified(claim, "refuted", reason, {"marginal": found.marginal}, refutes)
    if dissipative and found.strict:
        reason = "It stays dissipative when the strengths of its interactions change a little."
        return certified(claim, "proved", reason, found.d, partial(checks.is_stably_dissipative, A))
    return Verdict(claim, "undecided", "No margin of self-limitation was found or ruled out.")


def _explain(system: Community, witness: dict[str, Any]) -> str:
    if "species" in witness:
        return f"{system.species[witness['species']]} grows faster the more abundant it is."
    if "pair" in witness:
        names = system.names(pair := witness["pair"])
        if free := [i for i in pair if system.A[i, i] == 0]:
            return (
                f"{names} interact other than as predator and prey, and "
                f"{system.species[free[0]]} has no self-limitation to absorb the effect."
            )
        return f"{names} affect each other more strongly than they limit themselves."
    if "cycle" in witness:
        return (
            f"Around the loop through {system.names(witness['cycle'])}, the effects multiply to "
            "different sizes in the two directions, which breaks Volterra's cycle condition."
        )
    names = system.names(np.flatnonzero(np.diagonal(witness["dual"])))
    if "multiplier" in witness:
        return f"{names} have no self-limitation to spare for their one-way link to other species."
    return f"In any units, interactions among {names} outweigh self-limitation in some direction."
