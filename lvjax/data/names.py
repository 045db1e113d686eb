"""What a column's name says about it, and finding a name as a user typed it."""

import re
from collections.abc import Sequence

from lvjax.data.table import normalised
from lvjax.display import listing
from lvjax.errors import InputError, unknown_name

_UNIT = re.compile(r"(?<=.)[(\[\uff08][^(\[\uff08]*[)\]\uff09]$")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _words(
    "time times timepoint timestamp datetime date dates day days year years yr week weeks month "
    "months hour hours hr hrs minute minutes seconds generation generations zeit datum tag jahr "
    "temps jour année tiempo fecha día año tempo tijd время 時間 时间"
)
SERIES = _words(
    "series id replicate rep subject experiment treatment condition site plot group culture run "
    "trial tank flask well chemostat microcosm mesocosm patient station location batch"
)
SERIES_OR_SPECIES = _words("mouse rat animal individual population")
LABEL = _words("sample index row note notes comment comments remarks unnamed")
SPECIES = _words("species taxon taxa variable name otu asv strain organism genus sp")
VALUE = _words("value values count counts abundance density biomass n number concentration")
STATISTIC = _words("sd se sem std stderr total sum")
UNIT = _words("unit units")
WEIGHT = _words("weight weights")
_SUFFIX = _words("id no nr number name code")


def without_unit(name: str) -> str:
    """The name less a last part in brackets."""
    return _UNIT.sub("", name).strip()


def unit_of(name: str) -> str:
    """What that part holds; empty if there is none."""
    found = _UNIT.search(name)
    return found[0][1:-1].strip() if found else ""


def with_unit(name: str, unit: str) -> str:
    """The name and its unit in brackets, unless it ends in them already."""
    return f"{name} ({unit})" if unit and unit != unit_of(name) else name


def without_units(names: list[str]) -> list[str]:
    """The names less their units, unless only the units tell two of them apart."""
    short = list(map(without_unit, names))
    return short if len(set(short)) == len(short) else names


def fold(name: str) -> str:
    """A name without letter case, and with spaces for underscores and dots."""
    spaced = re.sub(r"[_.]", " ", normalised("NFKC", name).casefold())
    return " ".join(spaced.split())


def words_of(name: str) -> list[str]:
    """The words of a name, which may be in camelCase, less its unit."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", without_unit(name[:200]))
    return re.findall(r"\w+", fold(spaced))


def is_called(name: str, known: frozenset[str]) -> bool:
    """Whether a name is one of `known`, alone or as in "mouse ID"."""
    words = words_of(name)
    return bool(words) and words[0] in known and _SUFFIX.issuperset(words[1:])


def time_rank(name: str) -> int:
    """2 for a name that surely means time, 1 for one that may, otherwise 0."""
    words = words_of(name)
    if words and _TIME.issuperset(words):
        return 2
    if len(words) > 1 and words[0] in ("time", "date"):
        return 2
    return int(0 < len(words) <= 3 and (words[0] == "t" or not _TIME.isdisjoint(words)))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of `wanted`: as spelt, else in any case, else without units."""
    if wanted in names:
        return [i for i, name in enumerate(names) if name == wanted]
    key, bare = fold(wanted), fold(without_unit(wanted))
    folded = list(map(fold, names))
    return (
        [i for i, name in enumerate(folded) if name == key]
        or [i for i, name in enumerate(folded) if without_unit(name) == key]
        or [i for i, name in enumerate(folded) if name in (bare, f"column {key}")]
    )


def find_name(wanted: str, names: Sequence[str], kind: str) -> int:
    """The position of the one name that `wanted` matches."""
    found = matches(wanted, names)
    if not found:
        raise unknown_name(kind, wanted, names)
    if len(found) > 1:
        raise InputError(
            f"{wanted!r} matches more than one {kind}: {listing(names[i] for i in found)}. "
            "Give the name in full, or rename one."
        )
    return found[0]
