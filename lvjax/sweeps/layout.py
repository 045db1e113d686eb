"""The table that a sweep fills: its columns, and its division into chunks."""

import dataclasses
import functools
import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from lvjax.errors import InputError
from lvjax.integrate.solution import Code, Status
from lvjax.sweeps.reduce import Output

STATUS_NAMES: list[str] = Status(np.arange(len(Code))).name.tolist()  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """One row a member: its number, what varies, how the run ended, and the outputs."""

    design: dict[str, Any]
    varied: tuple[str, ...]
    shape: tuple[int, ...]
    outputs: tuple[Output, ...]
    chunk_size: int

    def __post_init__(self) -> None:
        arrays = [output.name for output in self.outputs if output.shape]
        for name, count in Counter([*self.columns, *arrays]).items():
            if count > 1:
                raise InputError(
                    f"Two columns would be named {name!r}: rename the parameter or the reduction."
                )

    @property
    def members(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> int:
        return -(-self.members // self.chunk_size)

    @functools.cached_property
    def output_columns(self) -> list[str]:
        return [column for output in self.outputs for column in output.columns]

    @functools.cached_property
    def columns(self) -> list[str]:
        return ["member", *self.varied, "status", "t_stop", *self.output_columns]

    def span(self, chunk: int) -> tuple[int, int]:
        """The first member of a chunk, and the one after its last."""
        return chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, self.members)

    def table(
        self,
        chunk: int,
        points: np.ndarray,
        codes: np.ndarray,
        stops: np.ndarray,
        values: np.ndarray,
    ) -> pa.Table:
        """The rows of a chunk. `values` has one row for each output column."""
        status = pa.DictionaryArray.from_arrays(codes.astype(np.int8), STATUS_NAMES)
        columns = [np.arange(*self.span(chunk), dtype=np.int64), *points.T, status, stops, *values]
        return pa.table(columns, names=self.columns)


def status_codes(table: pa.Table) -> np.ndarray:
    """The codes of a chunk's status column, which holds names."""
    column = table["status"].combine_chunks()
    codes = [STATUS_NAMES.index(name) for name in column.dictionary.to_pylist()]
    return np.array(codes, np.int8)[column.indices.to_numpy()]
