"""The classes of interaction matrices, such as dissipative, and the type of each pair."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lvjax.deferred import pd
from lvjax.errors import InputError, unknown_name
from lvjax.models import Model
from lvjax.theory import class_checks as checks
from lvjax.theory.community import Community, community
from lvjax.theory.dissipation import LARGEST_PROGRAM, Dissipation, dissipation
from lvjax.theory.ties import Ties, ties
from lvjax.theory.verdict import Verdict, certified, verdict_table

# By the signs of the effects on the first species and on the second.
_KINDS = {
    (-1, -1): ("competition", "{0} and {1} harm each other"),
    (1, 1): ("mutualism", "{0} and {1} help each other"),
    (1, -1): ("predation", "{0} gains at the expense of {1}"),
    (1, 0): ("commensalism", "{0} gains from {1}, which is unaffected"),
    (-1, 0): ("amensalism", "{0} is harmed by {1}, which is unaffected"),
    (0, 0): ("neutral", "{0} and {1} have no direct effect on each other"),
}
MOST_LISTED = 8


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


class Pair(NamedTuple):
    """Where the roles differ, `first` is the predator, or the only species affected."""

    first: str
    second: str
    kind: str

    def __repr__(self) -> str:
        return f"{self.kind}: {dict(_KINDS.values())[self.kind].format(self.first, self.second)}"


class Pairs(Mapping[tuple[str, str], Pair]):
    """Every pair of species, looked up by two names in either order."""

    def __init__(self, system: Community) -> None:
        self._signs = np.sign(system.A).astype(np.int8)
        self._index = {name: i for i, name in enumerate(system.species)}

    def __getitem__(self, names: Any) -> Pair:
        if not isinstance(names, tuple) or len(names) != 2 or names[0] == names[1]:
            raise InputError(f"A pair is two different species' names; got {names!r}.")
        for name in names:
            if name not in self._index:
                raise unknown_name("species", name, self._index)
        i, j = (self._index[name] for name in names)
        signs = int(self._signs[i, j]), int(self._signs[j, i])
        if signs in _KINDS:
            return Pair(names[0], names[1], _KINDS[signs][0])
        return self[names[::-1]]

    def __contains__(self, names: Any) -> bool:
        return isinstance(names, tuple) and len(names) == 2 == len(self._index.keys() & set(names))

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return itertools.combinations(self._index, 2)

    def __len__(self) -> int:
        return len(self._index) * (len(self._index) - 1) // 2

    @property
    def counts(self) -> dict[str, int]:
        """The number of pairs of each kind."""
        counts = {}
        for (first, second), (kind, _) in _KINDS.items():
            match = (self._signs == first) & (second == self._signs.T)
            counts[kind] = int(np.triu(match | match.T, 1).sum())
        return counts

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each pair."""
        return pd.DataFrame(list(self.values()), columns=Pair._fields)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {kind}" for kind, count in self.counts.items() if count)
        listed = self.values() if len(self._index) <= MOST_LISTED else []
        lines = [f"  {pair!r}" for pair in listed if pair.kind != "neutral"]
        return "\n".join([f"Pairs: {counts or 'none'}", *lines])


def pairs(model: Model) -> Pairs:
    """Competition, mutualism, predation, commensalism, amensalism or neutral, for each pair."""
    return Pairs(community(model, "pairs"))
