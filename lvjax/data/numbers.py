"""From cells to numbers: missing values, decimal marks and grouped digits."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from lvjax.data.dates import looks_like_date
from lvjax.data.options import ReadOptions, option
from lvjax.data.table import Cell, Column, ReadLog, as_text
from lvjax.display import listing

_MARKS = ("", "-", "--", "\u2013", "\u2014", ".", "?")
_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing")
_MISSING = frozenset(_MARKS + _WORDS)
# Not NFKC, which would make 102 of ten squared.
_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.A)


_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {mark: _pattern(mark, f"{other} '") for mark, other in _OTHER_MARK.items()}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_MARK_NAME = {".": "point", ",": "comma"}


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under some convention."""
    if not isinstance(cell, str):
        return True
    text = _ascii(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number or a date."""
    return is_number(cell) or looks_like_date(_ascii(str(cell)))


def missing_cells(options: ReadOptions) -> frozenset[Cell]:
    """What stands for a missing value, in lower case."""
    numbers = [float(text) for text in options.na if re.fullmatch(r"-?\d+(\.\d+)?", text)]
    return _MISSING.union((text.strip().lower() for text in options.na), numbers)


def is_missing(cell: Cell, missing: frozenset[Cell]) -> bool:
    return (cell.lower() if isinstance(cell, str) else cell) in missing


def roughly(column: Column) -> np.ndarray:
    """The numbers, NaN for all else, with marks guessed cell by cell: only to tell its role."""

    def guess(cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        text = _ascii(cell)
        for mark in ".,":
            if _NUMBER[mark].fullmatch(text):
                return float(text.translate(_PLAIN[mark]))
        return np.nan

    try:
        numbers = np.array(column.cells, dtype=float)
    except ValueError:
        known = {cell: guess(cell) for cell in set(column.cells)}
        numbers = np.array([known[cell] for cell in column.cells])
    return np.where(np.isfinite(numbers), numbers, np.nan)


def parse_numbers(
    columns: Sequence[Column], options: ReadOptions, delimiter: str | None, report: ReadLog
) -> dict[Column, np.ndarray]:
    """The columns' numbers, under one convention for the whole table."""
    missing = missing_cells(options)
    distinct = dict.fromkeys(cell for column in columns for cell in column.cells)
    gaps = [cell for cell in distinct if is_missing(cell, missing)]
    for cell in gaps:
        del distinct[cell]
    texts = [cell for cell in distinct if isinstance(cell, str)]
    known = _convert(texts, columns, options, delimiter, report) | dict.fromkeys(gaps, np.nan)
    if spellings := [as_text(cell) for cell in gaps if cell != ""]:
        report.say(f"Missing values are written {listing(map(repr, spellings))}.")
    numbers = {}
    for column in columns:
        numbers[column] = values = np.array([known.get(c, c) for c in column.cells], dtype=float)
        values[np.isin(values, [cell for cell in missing if isinstance(cell, float)])] = np.nan
        if np.isinf(values).any():
            raise column.error(int(np.isinf(values).argmax()), "is not a finite number.")
        if (codes := values[np.isin(values, (-99, -999, -9999))]).size:
            report.say(
                f"{column.name} holds {codes[0]:g}, which was read as a number. If it means a "
                f"missing value, list it in {option('na')}."
            )
    return numbers


def _convert(
    cells: list[str],
    columns: Sequence[Column],
    options: ReadOptions,
    delimiter: str | None,
    report: ReadLog,
) -> dict[Cell, float]:
    """The number that each text stands for."""
    usual = options.decimal != "," and options.thousands != "." and delimiter != ";"
    if usual and not re.search(r"[^-+.0-9eE]", "".join(cells)):
        # Most tables leave no doubt, and need no pattern matched to each cell.
        with contextlib.suppress(ValueError):
            return dict(zip(cells, map(float, cells), strict=True))

    texts = {cell: _ascii(cell) for cell in cells}
    mark = options.decimal or _OTHER_MARK.get(options.thousands or "")
    mark = mark or _find_decimal_mark(columns, texts, delimiter)

    pattern = _pattern(mark, options.thousands) if options.thousands else _NUMBER[mark]
    known: dict[Cell, float] = {}
    for cell, text in texts.items():
        if not pattern.fullmatch(text):
            column, sample = _first(columns, cell)
            if is_number(text):
                raise column.error(
                    sample,
                    f"does not fit the decimal {_MARK_NAME[mark]} and grouping of the table. "
                    f"Correct it, or give {option('decimal')} and {option('thousands')}.",
                )
            raise column.error(
                sample, f"is not a number. If it means a missing value, list it in {option('na')}."
            )
        known[cell] = float(text.translate(_PLAIN[mark]))

    if mark == ",":
        report.say("Numbers have a decimal comma.")
    if any(_OTHER_MARK[mark] in text for text in texts.values()):
        report.say(f"A {_MARK_NAME[_OTHER_MARK[mark]]} in a number separates thousands.")
    return known


def _find_decimal_mark(
    columns: Sequence[Column], texts: dict[str, str], delimiter: str | None
) -> str:
    """The mark that the cells prove. 1,234 proves nothing, and needs other cells to settle it."""
    votes = dict.fromkeys(".,", 0)
    doubtful: dict[str, str] = {}
    grouping = set()
    for cell, text in texts.items():
        if "." in text or "," in text:
            fitting = [mark for mark in ".," if _NUMBER[mark].fullmatch(text)]
            if len(fitting) == 2:
                doubtful.setdefault("." if "." in text else ",", cell)
            elif fitting:
                votes[fitting[0]] += 1
                if _OTHER_MARK[fitting[0]] in text:
                    grouping.add(_OTHER_MARK[fitting[0]])
    mark = max(votes, key=votes.__getitem__)
    for used, cell in doubtful.items():
        # Semicolons are the habit of countries where a point separates thousands.
        is_decimal = used == mark and (votes[mark] or delimiter != ";")
        if not is_decimal and not (used != mark and used in grouping):
            column, sample = _first(columns, cell)
            small, large = (texts[cell].replace(used, new) for new in (".", ""))
            raise column.error(
                sample,
                f"may be {small} or {large}. Give {used!r} as {option('decimal')} or as "
                f"{option('thousands')}.",
            )
    return mark


def _first(columns: Sequence[Column], cell: Cell) -> tuple[Column, int]:
    column = next(column for column in columns if cell in column.cells)
    return column, column.cells.index(cell)


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)
