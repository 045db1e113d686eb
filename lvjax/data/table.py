"""What the stages of reading hand to each other: rows of cells, named columns, and notes."""

import dataclasses
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

from lvjax.display import listing
from lvjax.errors import InputError

MAX_CELLS = 5_000_000
MAX_CELL_LENGTH = 32_767
"""The most that a spreadsheet's cell holds."""

# Sorting a run of accents takes quadratic time, and no real name is longer than this.
_LONGEST_NORMALISED = 256

Cell = str | float
"""Trimmed text, empty for a blank; or a number that the source stores as one."""


@dataclasses.dataclass
class Grid:
    """The rows that hold something, before any is known to be the header.

    Attributes:
        lines: Each row's number in the source, which calls a row a `line_word`.
        delimiter: None for sheets and frames, where a short row cannot have lost a cell.
        commented_header: The comment above the first row, split like the rows.
    """

    rows: list[list[Cell]]
    lines: list[int]
    line_word: str = "line"
    delimiter: str | None = None
    commented_header: Sequence[Cell] = ()

    def place(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"


@dataclasses.dataclass(eq=False)
class Column:
    """One variable, whichever way it lay in the source.

    Attributes:
        named: False where the name was made up, for want of a heading.
        place: Says where the cell of a sample is, for messages.
        unit: From the brackets in its heading, or from a row of units.
    """

    name: str
    cells: Sequence[Cell]
    named: bool
    place: Callable[[int], str]
    unit: str = ""

    def error(self, sample: int, problem: str) -> InputError:
        """The error for one cell; `problem` continues the sentence that its value starts."""
        shown = as_text(self.cells[sample])
        value = repr(shown[:60]) if shown else "an empty cell"
        return InputError(f"{self.place(sample)}: {value} {problem}")


class ReadLog:
    """The sentences that say how a table was read, collected as decisions are made."""

    def __init__(self) -> None:
        self.guessed_encoding: str | None = None
        self._sentences: list[str] = []
        self._left_out: dict[str, list[str]] = {}

    def say(self, sentence: str, *, first: bool = False) -> None:
        self._sentences.insert(0 if first else len(self._sentences), sentence)

    def leave_out(self, what: str, why: str) -> None:
        """Things left out for one reason share a sentence."""
        self._left_out.setdefault(why, []).append(what)

    def notes(self) -> tuple[str, ...]:
        left_out = [f"Left out {listing(things)}: {why}." for why, things in self._left_out.items()]
        return (*self._sentences, *left_out)


def as_text(cell: Cell) -> str:
    """A cell as text. The number 2.0 is "2"."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def as_name(cell: Cell) -> str:
    """The same, with single spaces and one spelling of each accent."""
    return " ".join(normalised("NFC", as_text(cell)).split())


def normalised(form: Literal["NFC", "NFKC"], text: str) -> str:
    return unicodedata.normalize(form, text) if len(text) <= _LONGEST_NORMALISED else text


def check_lengths(cells: Iterable[object], place: str) -> int:
    """The characters in a row of cells, if none has too many."""
    lengths = [len(cell) for cell in cells if isinstance(cell, str)]
    if max(lengths, default=0) > MAX_CELL_LENGTH:
        raise InputError(
            f"{place}: A cell has {max(lengths):,} characters; the limit is {MAX_CELL_LENGTH:,}."
        )
    return sum(lengths)


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"The table is too large: the limit is {MAX_CELLS:,} cells.")
