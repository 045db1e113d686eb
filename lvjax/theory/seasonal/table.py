"""A table of the extremes and averages that the certificates rest on."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.models import Model, require_model
from lvjax.models.families.stages import has_stages
from lvjax.models.parameters import Address
from lvjax.theory.seasonal.competition import adults_of
from lvjax.theory.seasonal.hypotheses import SeasonalGLV
from lvjax.theory.seasonal.signals.bounds import average, extremes
from lvjax.theory.seasonal.signals.signal import Signal

_MOST_ROWS = 30


class Bounds(NamedTuple):
    """Safe bounds on a coefficient's values and long-run averages, or if `sampled`, estimates."""

    least: float
    greatest: float
    lower_average: float
    upper_average: float
    sampled: bool


class BoundsTable(Mapping[str, Bounds]):
    """`Bounds` by name, as in table["A[0,1]"]."""

    def __init__(self, rows: dict[str, Bounds]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Bounds:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each coefficient."""
        return pd.DataFrame(list(self.values()), index=pd.Index(self, name="coefficient"))

    def __repr__(self) -> str:
        rows = [(name, *b[:4], "sampled" if b.sampled else "safe") for name, b in self.items()]
        header = ["coefficient", "least", "greatest", "lower average", "upper average", "bounds"]
        more = f"\nand {len(rows) - _MOST_ROWS} more" * (len(rows) > _MOST_ROWS)
        return format_table(header, rows[:_MOST_ROWS]) + more


def coefficient_bounds(model: Model, *, t0: float = 0.0) -> BoundsTable:
    """Bounds from `t0` on, for each entry of r and A; for `StageStructured`, of B and a."""
    require_model(model, "coefficient_bounds")
    if has_stages(model):
        system = adults_of(model, "coefficient_bounds", t0)
        arrays = {"B": system.r, "a": -system.A}
    else:
        system = SeasonalGLV.of(model, "coefficient_bounds", t0)
        arrays = {"r": system.r, "A": system.A}
    return BoundsTable(
        {
            str(Address(name, entry)): _bounds(signal, system.t0)
            for name, signals in arrays.items()
            for entry, signal in np.ndenumerate(signals)
        }
    )


def _bounds(signal: Signal, t0: float) -> Bounds:
    (safe, seen), (low, high, estimate) = extremes(signal, t0), average(signal)
    sampled = signal.timing.sampled
    values = (*seen, estimate, estimate) if sampled else (*safe, low, high)
    return Bounds(*(float(value) + 0.0 for value in values), sampled)  # type: ignore[call-arg,arg-type]
