"""From rows to named columns: titles, the header, units, footers, and samples in columns."""

import collections
import functools
from collections.abc import Sequence

from lvjax.data import names
from lvjax.data.numbers import is_missing, is_value, missing_cells
from lvjax.data.options import ReadOptions, option
from lvjax.data.table import Cell, Column, Grid, ReadLog, as_name, as_text, check_size
from lvjax.errors import InputError

MAX_COLUMNS = 10_000
_SEARCHED_ROWS = 100
_SUMMARIES = frozenset(["total", "totals", "sum", "mean", "average", "median", "sd"])


def make_columns(grid: Grid, options: ReadOptions, report: ReadLog) -> list[Column]:
    """The variables of the table, each with one cell a sample."""
    if not grid.rows:
        raise InputError("There is no table: the source is empty.")
    if grid.delimiter is None:
        _drop_margin(grid)
    time_row = _time_row(grid, options) if options.layout in (None, "columns") else None
    if time_row is not None and not (options.names_from or options.values_from):
        columns = _from_rows(grid, time_row, options, report)
    else:
        columns = _from_columns(grid, options, report)
    if len(columns) < 2:
        raise InputError(
            "The table has one column, but needs times and abundances. If it has more, give "
            f"the {option('delimiter')}."
        )
    return columns


def _drop_margin(grid: Grid) -> None:
    """A sheet's table need not start in its first column."""
    margin = min(next((i for i, c in enumerate(row) if c != ""), len(row)) for row in grid.rows)
    if margin:
        grid.rows = [row[margin:] for row in grid.rows]


def _filled(row: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in row if cell != ""]


def _length(row: Sequence[Cell]) -> int:
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell != ""), 0)


def _usual_width(grid: Grid) -> int:
    lengths = collections.Counter(map(_length, grid.rows[: 2 * _SEARCHED_ROWS]))
    return max(lengths, key=lambda length: (length > 1, lengths[length], length))


def _names_time(cell: Cell, options: ReadOptions) -> bool:
    if not isinstance(cell, str) or is_value(cell):
        return False
    return bool(names.time_rank(cell) or (options.time and names.matches(options.time, [cell])))


def _check_width(count: int, samples: int) -> None:
    check_size(count * samples)
    if count > MAX_COLUMNS:
        raise InputError(f"The table has {count:,} variables; the limit is {MAX_COLUMNS:,}.")


def _padded(grid: Grid, row: int, width: int) -> list[Cell]:
    cells = grid.rows[row]
    if len(cells) == width:
        return cells
    if _length(cells) > width or (len(cells) < width and grid.delimiter):
        raise InputError(
            f"{grid.place(row)}: {max(_length(cells), min(len(cells), width))} cells, but the "
            f"table has {width} columns. Write NA for a missing value, put quotes around cells "
            f"that hold the delimiter, or give {option('delimiter')} or {option('header')}."
        )
    return (cells + [""] * width)[:width]


def _time_row(grid: Grid, options: ReadOptions) -> int | None:
    """The row that holds the times, if the samples are in columns."""
    width, top = _usual_width(grid), grid.rows[:_SEARCHED_ROWS]
    full = [i for i, row in enumerate(top) if _length(row) >= max(width, 2)]
    asked = options.layout == "columns"
    labels = [top[i][0] for i in full[1:]]
    if not asked and (width < 3 or any(map(is_value, labels)) or len(set(labels)) < len(labels)):
        return None
    numeric = [i for i in full if all(map(is_value, _filled(top[i][1:50])))]
    named = [i for i in numeric if _names_time(top[i][0], options)]
    headed = any(_names_time(cell, options) for i in full[:1] for cell in top[i][1:50])
    if named and (asked or not headed):
        return named[0]
    if numeric and (asked or numeric[0] == full[0]):
        corner = as_text(top[numeric[0]][0])
        if asked or (labels and (not corner or names.is_called(corner, names.SPECIES))):
            return numeric[0]
    if asked:
        raise InputError(f"No row holds times, as the {option('layout')} columns needs.")
    return None


def _from_rows(grid: Grid, time_row: int, options: ReadOptions, report: ReadLog) -> list[Column]:
    if grid.lines[0] >= 0:
        options.refuse("the samples are in columns, and the first column has the names", "header")
    width = _length(grid.rows[time_row])
    _check_width(len(grid.rows), width)
    report.say("The samples are in columns, so each row is called a column here.")

    def place(row: int, name: str, sample: int) -> str:
        return f"{grid.place(row)} ({name}), column {sample + 2}"

    columns = []
    for row, cells in enumerate(grid.rows):
        is_title = row < time_row and 2 * len(_filled(cells)) <= width
        if is_title or (_length(cells) == 1 and len(cells) < width):
            report.leave_out(grid.place(row), "text outside the table")
            continue
        name = as_name(cells[0])
        if row == time_row and not _names_time(name, options):
            name = "time"
        label = name or grid.place(row)
        where = functools.partial(place, row, label)
        values = _padded(grid, row, width)[1:]
        columns.append(Column(label, values, bool(name), where, names.unit_of(name)))
    return columns


def _find_header(grid: Grid, options: ReadOptions) -> int | None:
    if grid.lines[0] < 0:
        return 0
    if options.header is False:
        return None
    if options.header is not None:
        if options.header not in grid.lines:
            raise InputError(
                f"{option('header')} is {options.header}, but that {grid.line_word} is empty, a "
                "comment or past the end."
            )
        return grid.lines.index(options.header)

    width = _usual_width(grid)
    timed, plain, numbered, in_data = [], [], [], False
    for i, row in enumerate(grid.rows[:_SEARCHED_ROWS]):
        cells = _filled(row[:200])
        if len(cells) < 2:
            continue
        if is_value(cells[0]):
            break
        values = sum(map(is_value, cells))
        has_time = any(_names_time(cell, options) for cell in cells)
        full = _length(row) >= width - 1
        if has_time and full and not values:
            timed.append(i)
        elif has_time and _length(row) >= width and not in_data:
            numbered.append(i)
        elif not values and not in_data:
            plain.append(i)
        in_data = in_data or values > 1
    if timed:
        # The widest beats a title; of equals, the upper is the header and the lower its units.
        return max(timed, key=lambda i: _length(grid.rows[i]))
    return max(numbered[-1:] or plain, key=lambda i: _length(grid.rows[i]), default=None)


def _from_columns(grid: Grid, options: ReadOptions, report: ReadLog) -> list[Column]:
    rows, missing = grid.rows, missing_cells(options)
    header = _find_header(grid, options)

    def only_words(row: int) -> bool:
        return not any(map(is_value, rows[row]))

    def is_summary(row: int) -> bool:
        return names.is_called(as_text(next(iter(_filled(rows[row])), "")), _SUMMARIES)

    start, end = 0 if header is None else header + 1, len(rows)
    for row in range(header or 0):
        report.leave_out(grid.place(row), "text outside the table")
    headings = [] if header is None else list(map(as_name, rows[header]))
    headings = headings[: _length(headings)]
    units: dict[int, str] = {}
    if header is not None and start < end and only_words(start):
        joined = _join_headings(headings, rows[start])
        if any(old and old != new for old, new in zip(headings, joined, strict=False)):
            units = _units_above(headings, joined)
        elif units := _units_below(headings, rows[start], missing):
            report.say(f"The units are in {grid.place(start)}.")
            start += 1
        headings = joined
    while start < end and only_words(start):
        report.leave_out(grid.place(start), "words above the first numbers, such as units")
        start += 1
    while start < end and (only_words(end - 1) or is_summary(end - 1)):
        end -= 1
        report.leave_out(grid.place(end), "a summary or text below the table")
    body = []
    for row in range(start, end):
        if header is not None and rows[row] == rows[header]:
            report.leave_out(grid.place(row), "the header again")
        elif not all(is_missing(cell, missing) for cell in rows[row]):
            body.append(row)
    if not body:
        raise InputError(
            f"The table has no rows of numbers. If it has, give the {option('delimiter')}."
        )

    longest = max(_length(rows[row]) for row in body)
    if header is None and options.header is None:
        commented = list(map(as_text, grid.commented_header))
        if len(commented) == longest and any(_names_time(name, options) for name in commented):
            headings = commented
            report.say("The comment above the numbers is the header.")
    if len(headings) + 1 == longest and grid.delimiter and _has_row_names(rows, body, longest):
        headings = ["", *headings]
        report.say("The header is one name short, so the first column holds row names, as in R.")
    width = len(headings)
    if header is not None and (grid.delimiter is None or len(rows[header]) >= longest):
        width = max(width, longest)
    width = width or longest
    _check_width(width, len(body))

    def place(name: str, sample: int) -> str:
        return f"{grid.place(body[sample])}, {name}"

    columns = []
    table = zip(*(_padded(grid, row, width) for row in body), strict=True)
    for i, (heading, cells) in enumerate(zip(headings + [""] * width, table, strict=False)):
        if heading or _filled(cells):
            name = heading or ("index" if grid.lines[0] < 0 and i == 0 else f"column {i + 1}")
            where = functools.partial(place, f"column {heading or i + 1}")
            unit = names.unit_of(heading) or units.get(i, "")
            columns.append(Column(name, cells, bool(heading), where, unit))
    return columns


def _join_headings(upper: list[str], lower: Sequence[Cell]) -> list[str]:
    """Use a second row of words where the first does not tell the columns apart."""
    words = [as_text(cell) for cell in lower[: _length(lower)]]
    size = max(len(upper), len(words))
    upper, words = (row + [""] * (size - len(row)) for row in (upper, words))
    counts = collections.Counter(upper)
    # A heading merged over several columns is stored in the first of them.
    spans = [i + 1 < size and not upper[i + 1] and bool(words[i + 1]) for i in range(size)]
    return [
        word if word and (not name or span or counts[name] > 1) else name
        for name, word, span in zip(upper, words, spans, strict=True)
    ]


def _units_above(upper: list[str], joined: list[str]) -> dict[int, str]:
    """The unit in a heading, for each of the columns that it spans."""
    units, unit = {}, ""
    for i, name in enumerate(upper + [""] * (len(joined) - len(upper))):
        units[i] = unit = names.unit_of(name) if name else unit
    return units


def _units_below(
    upper: list[str], lower: Sequence[Cell], missing: frozenset[Cell]
) -> dict[int, str]:
    """The units in a row of words under the header. A remark, which fills one cell, gives none."""
    words = {
        i: as_name(cell)
        for i, (name, cell) in enumerate(zip(upper, lower, strict=False))
        if name and not is_missing(cell, missing) and as_name(cell) != name
    }
    if len(words) == 1 and (0 in words or len(upper) > 2):
        return {i: unit for i, word in words.items() if (unit := _in_brackets(word))}
    return {i: _in_brackets(word) or word for i, word in words.items()}


def _in_brackets(word: str) -> str:
    return names.unit_of(f"_{word}") if names.without_unit(f"_{word}") == "_" else ""


def _has_row_names(rows: list[list[Cell]], body: list[int], width: int) -> bool:
    counted = [rows[row][0] for row in body] == [str(i + 1) for i in range(len(body))]
    return counted and all(len(rows[row]) == width for row in body)
