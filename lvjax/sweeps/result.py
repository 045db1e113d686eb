"""The result of a sweep."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import unknown_name
from lvjax.integrate.solution import Code, Status
from lvjax.sweeps.capacity import require_memory
from lvjax.sweeps.layout import STATUS_NAMES, TableLayout, status_codes

_ROWS_SHOWN = 20


class RunningTotals:
    """Counts, sums and extremes of the chunks so far, so that a summary needs no second pass."""

    def __init__(self, layout: TableLayout) -> None:
        self.columns = layout.output_columns
        self.statuses = np.zeros(len(STATUS_NAMES), np.int64)
        self.finite = np.zeros(len(self.columns), np.int64)
        self.total = np.zeros(len(self.columns))
        self.least, self.greatest = np.full((2, len(self.columns)), np.nan)

    def add(self, table: pa.Table) -> None:
        self.statuses += np.bincount(status_codes(table), minlength=len(STATUS_NAMES))
        values = np.array([table[name].to_numpy() for name in self.columns], float)
        finite = np.isfinite(values)
        values[~finite] = np.nan
        self.finite += finite.sum(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            self.total += values.sum(axis=1, where=finite)
        self.least = np.fmin(self.least, np.fmin.reduce(values, axis=1))
        self.greatest = np.fmax(self.greatest, np.fmax.reduce(values, axis=1))


class Sweep:
    """A few numbers for each member. Those of a failed member are NaN.

    A sweep in a folder stays there: only the columns that are asked for are read.

    Attributes:
        shape: One axis for each parameter of a grid; for a sample, its size.
        varied: The parameters that vary.
        outputs: The columns that the reductions made.
        counts: How many members ended in each way.
        summary: For each output, its "least", "mean" and "greatest" value over the members where
            it is finite, and their "count".
        folder: Where the chunks are, or None if they are in memory.
    """

    def __init__(
        self,
        layout: TableLayout,
        totals: RunningTotals,
        read: Callable[[int, list[str]], pa.Table],
        folder: Path | None,
    ) -> None:
        self._layout, self._read, self.folder = layout, read, folder
        self.shape, self.varied = layout.shape, layout.varied
        self.outputs = tuple(layout.output_columns)
        counts = zip(STATUS_NAMES, totals.statuses.tolist(), strict=True)
        self.counts = {name: count for name, count in counts if count}
        mean = totals.total / np.where(totals.finite, totals.finite, np.nan)
        statistics = (a.tolist() for a in (totals.least, mean, totals.greatest, totals.finite))
        self.summary = {
            name: dict(zip(("least", "mean", "greatest", "count"), row, strict=True))
            for name, *row in zip(self.outputs, *statistics, strict=True)
        }

    @property
    def status(self) -> Status:
        """Why each member's run ended."""
        return Status(self._gather(["status"], status_codes, 1))  # type: ignore[arg-type]

    @property
    def ok(self) -> np.ndarray:
        """Whether each member reached its last time."""
        return np.asarray(self.status.code == Code.OK)

    def __getitem__(self, name: str) -> np.ndarray:
        """A column such as "k" or "final[hare]", or a whole output such as "final"."""
        if isinstance(name, str) and name == "status":
            return self.status.name
        arrays = {output.name: output for output in self._layout.outputs}
        if not isinstance(name, str) or (name not in arrays and name not in self._layout.columns):
            raise unknown_name("column", name, dict.fromkeys([*arrays, *self._layout.columns]))
        columns = list(arrays[name].columns) if name in arrays else [name]
        values = self._gather(
            columns, lambda table: np.column_stack([table[c].to_numpy() for c in columns]), 8
        )
        return values.reshape(self.shape + (arrays[name].shape if name in arrays else ()))

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """One row a member, indexed by its number; all columns, or those named."""
        known = self._layout.columns
        asked = known if columns is None else [columns] if isinstance(columns, str) else columns
        for name in set(asked) - set(known):
            raise unknown_name("column", name, known)
        names = list(dict.fromkeys(["member", *asked]))
        self._require_room(2 * 8 * len(names))
        chunks = [self._read(chunk, names) for chunk in range(self._layout.chunks)]
        return pa.concat_tables(chunks).to_pandas().set_index("member")

    def _gather(self, columns: list[str], convert: Callable, itemsize: int) -> np.ndarray:
        self._require_room(2 * itemsize * len(columns))
        parts = [convert(self._read(chunk, columns)) for chunk in range(self._layout.chunks)]
        return np.concatenate(parts).reshape(self.shape + parts[0].shape[1:])

    def _require_room(self, member_bytes: int) -> None:
        remedy = "Ask for fewer columns, or read the folder's Parquet files one at a time."
        require_memory(self._layout.members * member_bytes, "Reading this", remedy)

    def __repr__(self) -> str:
        varied = ", ".join(self.varied[:8]) + (", ..." if len(self.varied) > 8 else "")
        kind = self._layout.design["kind"]
        how = "on a grid of" if kind == "grid" else f"in a {kind.title()} sample of"
        what = f"{how.replace('Random', 'random')} {varied}" if varied else "with their own noise"
        lines = [
            f"Sweep: {' x '.join(f'{n:,}' for n in self.shape)} members {what}",
            ", ".join(f"{count:,} {name}" for name, count in self.counts.items()),
        ]
        rows = [(name, *self.summary[name].values()) for name in self.outputs[:_ROWS_SHOWN]]
        lines.append(format_table(["output", "least", "mean", "greatest", "finite"], rows))
        if len(self.outputs) > len(rows):
            lines.append(f"and {len(self.outputs) - len(rows)} more outputs")
        return "\n".join(lines)


def design_of(sweep: Sweep) -> dict[str, Any]:
    """The design as the manifest has it: its "kind" and, for a sample, its "ranges" and "seed"."""
    return sweep._layout.design
