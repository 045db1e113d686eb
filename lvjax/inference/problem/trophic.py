"""What names such as prey, grazer and predator say about which column is which species."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lvjax.data.names import unit_of, words_of
from lvjax.models import Model, structure_of
from lvjax.models.families.communities import FoodChain


class _Role(NamedTuple):
    """A place in a food chain.

    Attributes:
        rank: Of two names, the one of higher rank eats the other.
        eats: With `eaten`, what the name alone proves; None where it proves neither. A herbivore
            is the predator of a plant, but the prey of a wolf.
    """

    rank: int
    eats: bool | None = None
    eaten: bool | None = None


_PATTERNS = {
    _Role(0, eaten=True): "resource|food",
    _Role(0): "plant|producer",
    _Role(1, eaten=True): "n?prey|host|victim|beute|proie|presa",
    _Role(2): "herbivore|grazer",
    _Role(2, eats=True): "consumer",
    _Role(3, eats=True): "(?:meso|intermediate |middle )(?:predator|pred|carnivore)",
    _Role(4, eats=True): (
        "n?pred|n?predator|carnivore|parasitoid|parasite|enemy|enemies|secondary consumer|"
        "räuber|prédateur|depredador(?:es)?"
    ),
    _Role(5, eats=True, eaten=False): (
        "(?:top|apex|super) ?(?:predator|pred|carnivore|consumer)|hyperparasitoid|tertiary consumer"
    ),
}
_WORD = re.compile(rf"\b(?:{'|'.join(f'({words})' for words in _PATTERNS.values())})s?\b")
# With one of these, a name is of something else: "predator-free", "prey eaten".
_DOUBT = re.compile(r"\b(?:ratio|rate|no|non|not|with|without|free|eaten|killed|consumed)\b")
_NUMBER_OF = re.compile(r"(?<![a-z])no(?:\.|[ _]of(?![a-z])|(?= *[(\[]|$))", re.I)
_MAX_ORDERS = math.factorial(7)


def orders_by_role(
    model: Model, columns: Sequence[str], fixed: Sequence[str | None], units: Mapping[str, str]
) -> list[tuple[str | None, ...]]:
    """Each species' column, in every way that the names allow; no way if they decide nothing.

    Args:
        fixed: For each species, the column that it has already, or None.
        units: What stood in brackets after each column's name.
    """
    structure = structure_of(model)
    count = structure.free_count if len(columns) <= structure.free_count else len(model.species)
    said = {c: role for c in columns if (role := _role_of(c, units.get(c) or unit_of(c)))}
    ranks, is_worded = _ranks(model)
    places = [i for i in range(count) if fixed[i] is None]
    rest = [column for column in columns if column not in fixed]
    if len(rest) > len(places):
        # Only names that leave no choice may drop a column.
        rest = [column for column in rest if column in said]
        if len(rest) != len(places):
            return []
    if not said.keys() & rest or math.perm(len(places), len(rest)) > _MAX_ORDERS:
        return []

    scores = {}
    for chosen in itertools.permutations(places, len(rest)):
        placed = dict(zip(chosen, rest, strict=True))
        order = tuple(placed.get(i, column) for i, column in enumerate(fixed))
        roles = [said.get(column or "") for column in order[:count]]
        if _is_possible(roles, ranks[:count]):
            pairs = zip(roles, ranks, strict=False)
            scores[order] = is_worded * sum(role.rank == rank for role, rank in pairs if role)
    most = max(scores.values(), default=0)
    best = [order for order, score in scores.items() if score == most]
    if len(columns) != count:
        return best if len(best) == 1 and any(r is not None for r in ranks) else []
    return best if len(best) < math.factorial(len(rest)) else []


def _role_of(name: str, bracketed: str = "") -> _Role | None:
    """The one role that a name speaks of. In brackets it must stand alone, as in "hare (prey)"."""
    text, extra = _plain(_NUMBER_OF.sub(" ", name)), _plain(bracketed)
    found, beside = _roles_in(text), _roles_in(extra)
    if len(found | beside) != 1 or _DOUBT.search(text):
        return None
    return (found | beside).pop() if found or _WORD.fullmatch(extra) else None


def _plain(name: str) -> str:
    """The words of a name, without digits: "Prey1" is prey."""
    return " ".join(re.sub(r"\d", " ", " ".join(words_of(name))).split())


def _roles_in(text: str) -> set[_Role]:
    roles = list(_PATTERNS)
    return {roles[(found.lastindex or 0) - 1] for found in _WORD.finditer(text)}


def _ranks(model: Model) -> tuple[list[int | None], bool]:
    """The rank of each species, and whether the ranks are those of words, not mere positions."""
    if isinstance(structure_of(model).base, FoodChain):
        return list(range(len(model.species))), False
    words = model.roles if len(model.roles) == len(model.species) else model.species
    return [role.rank if (role := _role_of(word)) else None for word in words], True


def _is_possible(roles: Sequence[_Role | None], ranks: Sequence[int | None]) -> bool:
    """Whether columns with these roles can be the species of these ranks."""
    known = [(role, r) for role, r in zip(roles, ranks, strict=True) if role and r is not None]
    for (one, own), (other, others) in itertools.combinations(known, 2):
        if (one.rank - other.rank) * (own - others) < 0:
            return False
    levels = {rank for rank in ranks if rank is not None}
    # The ends are known only in a chain. Where all names differ in rank, their order says it all.
    if len(levels) < len(ranks) or 1 < len({role.rank for role, _ in known}) == len(ranks):
        return True
    return all(
        role.eats in (None, rank > min(levels)) and role.eaten in (None, rank < max(levels))
        for role, rank in known
    )
