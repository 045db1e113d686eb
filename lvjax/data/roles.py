"""Which column is the time, which tells series apart, and which are species."""

import collections
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from lvjax.data import names
from lvjax.data.dates import holds_dates
from lvjax.data.numbers import is_missing, is_number, missing_cells, roughly
from lvjax.data.options import NOTHING, ReadOptions, option
from lvjax.data.table import Cell, Column, ReadLog, as_text
from lvjax.display import listing
from lvjax.errors import InputError


@dataclasses.dataclass
class Roles:
    """The columns by their use.

    Attributes:
        species: By the name that each gets; None for one that was not observed.
        names, values: In the long layout, the columns that take the place of `species`.
        spare: Columns that nobody asked for, one of which may yet mark separate series.
    """

    time: Column
    series: list[Column]
    inputs: dict[str, Column]
    weights: Column | None
    species: dict[str, Column | None] = dataclasses.field(default_factory=dict)
    names: Column | None = None
    values: Column | None = None
    spare: list[Column] = dataclasses.field(default_factory=list)


def group_numbers(*keys: Sequence[Cell] | np.ndarray) -> np.ndarray:
    """For each sample, the number of its combination of `keys`, in order of appearance."""
    seen: dict[tuple, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in zip(*keys, strict=True)])


def with_placeholders(species: Sequence[str]) -> list[str]:
    """The listed species, with a name for each that was not observed."""
    listed = []
    for position, name in enumerate(species, start=1):
        if name == NOTHING:
            name = f"unobserved{position}"
            while name in species:
                name += "_"
        listed.append(name)
    return listed


class RoleFinder:
    """Hands each column out once: first to what the user asked for, then by name and content."""

    def __init__(self, columns: list[Column], options: ReadOptions, report: ReadLog) -> None:
        self.columns, self.options, self.report = columns, options, report
        self.uses: dict[Column, str] = {}
        self.missing = missing_cells(options)
        self.headerless = not any(column.named for column in columns)
        self.numbers = functools.cache(roughly)
        self.headings = [column.name for column in columns]

    def find(self) -> Roles:
        options = self.options
        time, weights, labels, values = (
            None if (name := getattr(options, use)) is None else self._claim(name, use)
            for use in ("time", "weights", "names_from", "values_from")
        )
        series = [self._claim(name, "series") for name in options.series if name != NOTHING]
        labels = labels or self._find_species_labels(required=values is not None)
        inputs = {
            name: self._claim(name, "inputs")
            for name in options.inputs
            if labels is None or names.matches(name, self.headings)
        }
        if len(set(options.inputs)) < len(options.inputs):
            raise InputError(f"{option('inputs')} lists a name twice.")
        observed = [name for name in options.species if name != NOTHING]
        positional = self.headerless and not any(names.matches(n, self.headings) for n in observed)
        listed = [] if labels or positional else [self._claim(n, "species") for n in observed]
        time = time or self._find_time()
        if not options.series:
            series = self._find_series(time, labels)
        roles = Roles(time, series, inputs, weights, names=labels)
        roles.spare = [column for column in self._free() if column is not values]

        if labels is not None:
            roles.values = values or self._find_values(roles)
        elif not listed:
            listed = self._find_species(roles)
        for column in self._free():
            self.report.leave_out(column.name, "not among the columns asked for")
        if labels is None:
            roles.species = self._name_species(listed, observed)
        return roles

    def _free(self) -> list[Column]:
        return [column for column in self.columns if column not in self.uses]

    def _take(self, column: Column, use: str) -> Column:
        if column in self.uses:
            raise InputError(f"{column.name} is asked for twice: in {self.uses[column]} and {use}.")
        self.uses[column] = use
        return column

    def _claim(self, name: str, use: str) -> Column:
        return self._take(self.columns[names.find_name(name, self.headings, "column")], use)

    def _present(self, column: Column) -> list[Cell]:
        return [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell, self.missing)]

    def _is_text(self, column: Column) -> bool:
        return not any(map(is_number, column.cells))

    def _counts_rows(self, column: Column) -> bool:
        order = np.sort(self.numbers(column))
        return bool(order[0] in (0, 1) and (np.diff(order) == 1).all())

    def _find_species_labels(self, *, required: bool) -> Column | None:
        """The column that names each row's species, if the layout is long."""
        options = self.options
        if options.layout in ("wide", "columns"):
            return None
        required = required or options.layout == "long"
        if not required and any(names.matches(name, self.headings) for name in options.species):
            return None
        found = [c for c in self._free() if names.is_called(c.name, names.SPECIES)]
        if not required:
            found = [column for column in found if self._names_species(column)]
        elif not found:
            found = [c for c in self._free() if self._is_text(c) and not holds_dates(c)]
        if len(found) > 1 or (required and not found):
            raise InputError(
                f"Say which column names the species with {option('names_from')}. The columns "
                f"are {listing(self.headings)}."
            )
        return self._take(found[0], "names_from") if found else None

    def _names_species(self, column: Column) -> bool:
        """Species may go by numbers, and "name" may as well be a sample's or an observer's."""
        if not self._present(column):
            return False
        if self._is_text(column) and names.is_called(column.name, names.SPECIES - {"name", "sp"}):
            return True
        repeats = 2 * len(set(column.cells)) <= len(column.cells)
        return repeats and any(names.is_called(name, names.VALUE) for name in self.headings)

    def _find_time(self) -> Column:
        free = [column for column in self._free() if self._present(column)]
        ranks = {column: names.time_rank(column.name) for column in free}
        found = (
            [column for column in free if ranks[column] == 2]
            or [column for column in free if ranks[column] and self._may_be_time(column)]
            or [column for column in free if holds_dates(column)]
            or self._time_by_content(free)
        )
        if len(found) > 1:
            candidates = listing(f"{c.name} (starts at {as_text(c.cells[0])})" for c in found)
            raise InputError(f"The time may be any of {candidates}. Choose with {option('time')}.")
        if not found:
            raise InputError(
                f"No column is evidently the time, among {listing(self.headings)}. If this is a "
                f"time series, name the column with {option('time')}."
            )
        return self._take(found[0], "time")

    def _may_be_time(self, column: Column) -> bool:
        """For a name such as "T cells" or "day length": whether the values mostly rise."""
        if names.words_of(column.name) == ["t"] and column is self._free()[0]:
            return True
        return holds_dates(column) or np.mean([*(np.diff(self.numbers(column)) >= 0), 1]) > 0.9

    def _time_by_content(self, free: list[Column]) -> list[Column]:
        """The first column of numbers, if it rises as times do and no row numbers confuse it."""
        numeric = [column for column in free if not self._is_text(column)]
        if len(numeric) + len(self.uses) < 2 or not numeric:
            return []
        first, *others = numeric
        steps = np.diff(self.numbers(first))
        rival = len(others) > 1 and bool((np.diff(self.numbers(others[0])) > 0).all())
        if self.headerless:
            if rival and self._counts_rows(first):
                return [first, others[0]]
            return [first] if (steps >= 0).all() else []
        if not first.named:
            if rival:
                return [first, others[0]]
            return [first] if (steps > 0).all() and not self._counts_rows(first) else []
        even = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        if even and rival and self._counts_rows(first):
            return [first, others[0]]
        return [first] if even else []

    def _find_series(self, time: Column, labels: Column | None) -> list[Column]:
        """Columns named like series labels that do group the rows; one, if it says it all."""
        size = len(time.cells)
        keys = [time.cells, *([labels.cells] if labels else [])]
        found = []
        for column in self._free():
            surely = names.is_called(column.name, names.SERIES)
            if not surely and not names.is_called(column.name, names.SERIES_OR_SPECIES):
                continue
            groups = len(set(column.cells))
            if not self._present(column) or (2 * groups > size and column.name.lower() != "series"):
                continue
            if not surely and not self._is_text(column) and len(names.words_of(column.name)) == 1:
                # Numbers under "mouse" are labels only if each comes with a series of times.
                sizes = np.bincount(group_numbers(column.cells))
                separates = group_numbers(*keys, column.cells).max() > group_numbers(*keys).max()
                if sizes.min() < 2 or not separates:
                    continue
            found.append(column)
        if len(found) > 1:
            count = group_numbers(*(column.cells for column in found)).max() + 1
            found = [column for column in found if len(set(column.cells)) == count][:1] or found
        return [self._take(column, "series") for column in found]

    def _find_values(self, roles: Roles) -> Column:
        usable = self._usable(roles, flags=False)
        found = [column for column in usable if names.is_called(column.name, names.VALUE)] or usable
        if len(found) != 1:
            raise InputError(
                f"Say which column holds the abundances with {option('values_from')}, or give the "
                f"{option('layout')} wide. The columns are {listing(self.headings)}."
            )
        return self._take(found[0], "values_from")

    def _find_species(self, roles: Roles) -> list[Column]:
        usable = self._usable(roles, flags=True)
        if not usable:
            raise InputError(
                f"No column holds abundances. {' '.join(self.report.notes())} Choose columns "
                f"with {option('species')}."
            )
        for column in usable:
            if not column.named and not self.headerless:
                raise InputError(
                    f"{column.place(0)}: The column has numbers but no name. Name it, or choose "
                    f"the columns with {option('species')}."
                )
        return [self._take(column, "species") for column in usable]

    def _usable(self, roles: Roles, *, flags: bool) -> list[Column]:
        """The free columns that can be abundances. The report gets the others."""
        groups = group_numbers(*(c.cells for c in roles.series)) if roles.series else None
        before = set(self.columns[: self.columns.index(roles.time)])
        reasons = {c: self._why_not(c, groups, c in before) for c in self._free()}
        usable = [column for column, reason in reasons.items() if reason is None]
        switches = [c for c in usable if flags and self._is_switch(c)]
        if len(switches) < len(usable):
            hint = f"to use them, list them in {option('inputs')} or {option('species')}"
            reasons |= dict.fromkeys(switches, f"values of only 0 and 1 look like an input; {hint}")
        for column, reason in reasons.items():
            if reason is not None:
                self._take(column, "nothing")
                self.report.leave_out(column.name, reason)
        return self._free()

    def _is_switch(self, column: Column) -> bool:
        numbers = self.numbers(column)
        return column.named and len(numbers) > 5 and set(np.unique(numbers)) == {0, 1}

    def _why_not(self, column: Column, groups: np.ndarray | None, leading: bool) -> str | None:
        present, words = self._present(column), names.words_of(column.name)
        keep = f"list in {option('species')} to keep"
        if not present:
            return "no values"
        if names.time_rank(column.name) == 2 or holds_dates(column):
            return "other times or dates"
        if names.is_called(column.name, names.LABEL | names.SERIES):
            return "named as labels or notes"
        # "12 mg" and "<5" are meant as numbers, and get an error of their own.
        if self._is_text(column) and not all(str(c).lstrip("<>~")[:1].isdigit() for c in present):
            return "text"
        if leading and not self.headerless and (not column.named or words[:1] == ["unnamed"]):
            return "an index without a name"
        if leading and len(column.cells) > 2 and self._counts_rows(column):
            return "row numbers"
        if len(self.columns) > 2:
            if words and (words[-1] in names.STATISTIC or words[0] in names.STATISTIC):
                return f"totals or errors, by their names; {keep}"
            if names.is_called(column.name, names.WEIGHT):
                return f"give it as {option('weights')}, or {keep}"
        if groups is not None and groups.max() > 0 and len(present) > 1:
            constant = group_numbers(groups, column.cells).max() == groups.max()
            if constant and len(groups) > 2 * (groups.max() + 1):
                return f"constant within each series, like a label; {keep}"
        labelled = names.is_called(column.name, names.SERIES_OR_SPECIES)
        if labelled and len(present) == 1 and len(column.cells) > 2:
            return f"constant, like a label; {keep}"
        return None

    def _name_species(self, columns: list[Column], observed: list[str]) -> dict[str, Column | None]:
        if self.options.species:
            if len(columns) != len(observed):
                raise InputError(
                    f"The table has no header and {len(columns)} columns of abundances, but "
                    f"{option('species')} names {len(observed)}. Name all, or choose by number."
                )
            remaining = iter(columns)
            chosen = [None if n == NOTHING else next(remaining) for n in self.options.species]
            called = with_placeholders(self.options.species)
        else:
            chosen, called = list(columns), names.without_units([c.name for c in columns])
            if self.headerless:
                called = [f"x{i + 1}" for i in range(len(columns))]
        species = dict(zip(called, chosen, strict=True))
        if len(species) < len(called):
            twice = next(name for name, count in collections.Counter(called).items() if count > 1)
            raise InputError(
                f"More than one column is called {twice!r}. Rename them; replicates go in rows "
                "with the same time."
            )
        return species
