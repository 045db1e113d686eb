"""Results as strict JSON, and as CSV that is safe to open in a spreadsheet."""

import json
import math
from collections.abc import Mapping
from typing import Any

from lvjax.deferred import pd


def to_json(value: Any) -> str:
    """JSON has no NaN or infinity, so they become null."""
    return json.dumps(_plain(value), allow_nan=False)


def to_csv(table: "pd.DataFrame") -> str:
    """The table with its index, if that is named, as the first columns."""
    named = any(name is not None for name in table.index.names)
    flat = table.reset_index(drop=not named, allow_duplicates=True).rename(columns=_inert)
    for position, dtype in enumerate(flat.dtypes):
        if dtype.kind not in "fiub":
            flat.isetitem(position, flat.iloc[:, position].map(_inert))
    return flat.to_csv(index=False, lineterminator="\r\n")


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
