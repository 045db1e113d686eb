"""Results as text: the tables of every printed form, and values that JSON can hold."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 6) -> str:
    """Aligned columns: the first flush left, the others flush right."""
    cells = [list(header)] + [
        [f"{cell:.{digits}g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names between commas, cut short."""
    every = list(names)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(name[:60] for name in every[:most]) + more


def json_values(value: Any, stand_in: Callable[[float], Any] = lambda number: None) -> Any:
    """Plain lists, dicts and numbers. JSON has no NaN or infinity, so those get a `stand_in`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: json_values(item, stand_in) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [json_values(item, stand_in) for item in value]
    return stand_in(value) if isinstance(value, float) and not math.isfinite(value) else value


def format_complex(value: complex) -> str:
    """A real number, or a conjugate pair as "-1 ± 2.236i"."""
    return f"{value.real + 0:.4g}" + (f" ± {abs(value.imag):.4g}i" if value.imag else "")
