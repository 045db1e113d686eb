"""From a workbook or a pandas frame to rows of cells."""

import contextlib
import datetime
import io
import math
import numbers
import re
import warnings
from decimal import Decimal
from typing import Any

from lvjax.archives import Archive
from lvjax.data.names import find_name
from lvjax.data.numbers import is_value
from lvjax.data.options import option
from lvjax.data.table import Cell, Grid, ReadLog, as_text, check_lengths, check_size
from lvjax.display import listing
from lvjax.errors import InputError

MAX_UNPACKED_BYTES = 100_000_000
MAX_XML_ELEMENTS = 10_000_000
MAX_SHEETS = 1_000
MAX_ROWS = 1_048_576
"""The most that a spreadsheet has."""
ZIP_MAGIC = b"PK\x03\x04"


def read_workbook(raw: bytes, sheet: str | None, report: ReadLog) -> Grid:
    """The sheet named, or else the only visible one that holds a table."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that are of no use here.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_workbook(raw, sheet, report)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"The file is not a readable xlsx workbook ({error!s:.100}).") from None


def _read_workbook(raw: bytes, sheet: str | None, report: ReadLog) -> Grid:
    has_formulas = _inspect(raw)
    with _open(raw, data_only=True) as book:
        pages = book.worksheets
        if sheet is not None:
            pages = [pages[find_name(sheet, [page.title for page in pages], "sheet")]]
        else:
            pages = [page for page in pages if page.sheet_state == "visible"]
        tables = [page for page in pages if _holds_numbers(page)] or pages
        if len(tables) > 1:
            titles = listing(page.title for page in tables)
            raise InputError(f"The workbook has the sheets {titles}. Choose a {option('sheet')}.")
        page = tables[0]
        if len(book.worksheets) > 1:
            report.say(f"Read sheet {page.title}, one of {len(book.worksheets)}.")
        grid, cells, characters = Grid([], [], "row"), 0, 0
        page.reset_dimensions()
        for number, values in enumerate(page.iter_rows(values_only=True), start=1):
            if number > MAX_ROWS:
                raise InputError(f"The sheet has more than {MAX_ROWS:,} rows.")
            if not values:
                continue
            check_size(cells := cells + len(values))
            # One stored text may stand in any number of cells.
            characters += check_lengths(values, f"row {number}")
            if characters > MAX_UNPACKED_BYTES:
                raise InputError(f"The sheet has more than {MAX_UNPACKED_BYTES:,} characters.")
            row = list(map(_cell, values))
            if row.count("") < len(row):
                grid.rows.append(row)
                grid.lines.append(number)
        if has_formulas:
            _check_formulas(raw, page)
    return grid


def _inspect(raw: bytes) -> bool:
    """Refuse what would take long to parse. Returns whether some sheet has formulas."""
    has_formulas = False
    with Archive(io.BytesIO(raw)) as archive:
        if archive.size > MAX_UNPACKED_BYTES:
            raise InputError(f"The workbook unpacks to more than {MAX_UNPACKED_BYTES:,} bytes.")
        tags = 0
        for entry in archive.infolist():
            # Without its zero bytes, UTF-16 shows the same marks as UTF-8.
            part = archive.read(entry).replace(b"\0", b"")
            # Entities can make a short part a very long one.
            if b"<!ENTITY" in part:
                raise InputError("The workbook defines XML entities, which no spreadsheet does.")
            tags += part.count(b"<") - part.count(b"</")
            if tags > MAX_XML_ELEMENTS:
                raise InputError(f"The workbook has more than {MAX_XML_ELEMENTS:,} XML elements.")
            if "worksheets/" in entry.filename:
                check_size(sum(map(part.count, (b"<c ", b"<c>", b"<c/"))))
                has_formulas = has_formulas or bool(re.search(rb"<(\w+:)?f[ >]", part))
    return has_formulas


def _open(raw: bytes, *, data_only: bool) -> Any:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=data_only, keep_links=False)
    reader.archive = Archive(io.BytesIO(raw))
    # openpyxl prints some complaints before it raises them.
    with contextlib.redirect_stdout(io.StringIO()):
        reader.read()
    if len(reader.wb.worksheets) > MAX_SHEETS:
        raise InputError(f"The workbook has more than {MAX_SHEETS:,} sheets.")
    return contextlib.closing(reader.wb)


def _holds_numbers(page: Any) -> bool:
    def is_short_value(value: Any) -> bool:
        return len(str(value)) < 100 and is_value(_cell(value))

    page.reset_dimensions()
    rows = page.iter_rows(max_row=200, max_col=200, values_only=True)
    return sum(sum(is_short_value(v) for v in row if v is not None) > 1 for row in rows) > 1


def _check_formulas(raw: bytes, page: Any) -> None:
    """A formula that no spreadsheet has computed would pass for a missing value."""
    with _open(raw, data_only=False) as book:
        written = book[page.title]
        written.reset_dimensions()
        for formulas, results in zip(written.iter_rows(), page.iter_rows(), strict=True):
            for formula, result in zip(formulas, results, strict=True):
                if formula.data_type == "f" and result.value is None and result.data_type == "n":
                    raise InputError(
                        f"row {formula.row}, column {formula.column_letter}: The formula has no "
                        "stored result. Open the workbook in a spreadsheet and save it."
                    )


def read_frame(frame: Any) -> Grid:
    """A frame under its header, with the index as the first columns. Rows count from 0."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    check_size(frame.size)
    parts = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    parts += [column for _, column in frame.items()]
    columns = [
        ["" if gap else _cell(value) for value, gap in zip(part.tolist(), part.isna(), strict=True)]
        for part in parts
    ]
    header: list[Cell] = [
        " ".join(as_text(_cell(word)) for word in (name if isinstance(name, tuple) else [name]))
        for name in [*frame.index.names, *frame.columns]
    ]
    rows = [header, *map(list, zip(*columns, strict=True))]
    return Grid(rows, list(range(-1, len(frame))), "row")


def _cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | int | numbers.Real | Decimal):
        try:
            return "" if math.isnan(value) else float(value)
        except OverflowError:
            return math.inf
    if isinstance(value, datetime.timedelta):
        return f"PT{value.total_seconds():f}S"
    if hasattr(value, "start_time"):
        value = value.start_time
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)
