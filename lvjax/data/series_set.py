"""Several series from one table."""

from collections.abc import Iterable, Sequence
from typing import overload

from lvjax.data.names import find_name
from lvjax.data.series import Series
from lvjax.deferred import pd
from lvjax.display import format_table, listing
from lvjax.errors import InputError

_SHOWN = 20


class SeriesSet(Sequence[Series]):
    """Named series. A number indexes by position, and text by name."""

    def __init__(self, series: Iterable[Series]) -> None:
        self._series = tuple(series)
        if not all(isinstance(item, Series) and item.name for item in self._series):
            raise InputError("A SeriesSet holds Series that have names.")
        if len(set(self.names)) < len(self):
            raise InputError(f"Series need distinct names; got {listing(self.names)}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each series."""
        return tuple(series.name for series in self._series)

    @property
    def species(self) -> tuple[str, ...]:
        """Every species that some series has."""
        return tuple(dict.fromkeys(name for series in self._series for name in series.species))

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read."""
        return tuple(dict.fromkeys(note for series in self._series for note in series.notes))

    def __len__(self) -> int:
        return len(self._series)

    @overload
    def __getitem__(self, key: int | str) -> Series: ...
    @overload
    def __getitem__(self, key: slice) -> "SeriesSet": ...
    def __getitem__(self, key: int | str | slice) -> "Series | SeriesSet":
        if isinstance(key, slice):
            return SeriesSet(self._series[key])
        return self._series[find_name(key, self.names, "series") if isinstance(key, str) else key]

    def __contains__(self, item: object) -> bool:
        return item in (self.names if isinstance(item, str) else self._series)

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by series and time."""
        return pd.concat({series.name: series.to_pandas() for series in self}, names=["series"])

    def __repr__(self) -> str:
        rows = [(s.name, len(s), float(s.ts[0]), float(s.ts[-1])) for s in self._series[:_SHOWN]]
        more = [f"and {len(self) - _SHOWN:,} more"] if len(self) > _SHOWN else []
        table = format_table(["series", "rows", "from", "to"], rows)
        heading = f"{len(self)} series of {listing(self.species)}"
        return "\n".join([heading, table, *more, *self.notes])
