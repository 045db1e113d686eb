"""Reading a table of observations."""

import csv
import math
import os
from collections.abc import Sequence
from pathlib import Path

from lvjax.data.series import Series
from lvjax.errors import InputError, unknown_name


def read_series(
    source: str | os.PathLike[str], *, species: Sequence[str] | None = None, time: str | None = None
) -> Series:
    """Read a CSV file with a header, a time column and one column a species.

    Args:
        species: The columns to use, in the model's order; by default all but the time.
        time: The time column; by default the first.
    """
    try:
        text = Path(source).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', error)}.") from None
    rows = [
        (number, [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True))])
        for number, line in enumerate(text.splitlines(), start=1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if len(rows) < 2:
        raise InputError(f"{source} needs a header and at least one row of numbers.")
    header = rows[0][1]

    def find(name: str) -> int:
        folded = [column.casefold() for column in header]
        if name.casefold() not in folded:
            raise unknown_name("column", name, header)
        return folded.index(name.casefold())

    def number(line: int, cells: list[str], column: int) -> float:
        if len(cells) != len(header):
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells, but {len(header)} columns."
            )
        try:
            return float(cells[column]) if cells[column] else math.nan
        except ValueError:
            place = f"{source}, line {line}, column {header[column]}"
            raise InputError(f"{place}: {cells[column]!r} is not a number.") from None

    when = 0 if time is None else find(time)
    used = (
        [i for i in range(len(header)) if i != when] if species is None else [*map(find, species)]
    )
    return Series(
        [number(*row, when) for row in rows[1:]],
        [[number(*row, column) for column in used] for row in rows[1:]],
        [header[column] for column in used] if species is None else species,
        ordered=species is not None,
        notes=[f"Time is column {header[when]}; species are {', '.join(header[i] for i in used)}."],
    )
