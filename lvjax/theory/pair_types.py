"""The ecological type of each pair of species."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lvjax.deferred import pd
from lvjax.errors import InputError, unknown_name
from lvjax.models import Model
from lvjax.theory.community import Community, community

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
