"""A time axis as the table had it: its name and unit, or its dates."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from lvjax.data.names import with_unit
from lvjax.data.options import SECONDS
from lvjax.data.series import Series
from lvjax.plot.style import LITERAL, shortened

_MAX_LENGTH = 50
# Within matplotlib's years 1 to 9999, with room for a tick beyond each end.
_CALENDAR = dates.date2num([datetime.date(500, 1, 1), datetime.date(9000, 1, 1)])
# For ticks that are years, months, days, hours, minutes and seconds apart.
_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def label_time(ax: Axes, data: Sequence[Series]) -> None:
    """Label the horizontal axis, if the series agree on it. Its coordinates stay their times."""
    if len({(series.time_unit, series.origin) for series in data}) > 1:
        return
    first = data[0]
    name = first.time_name if all(s.time_name == first.time_name for s in data) else "time"
    calendar = first.origin and _Calendar(first.origin, first.time_unit)
    if first.origin and calendar and calendar.holds(ax.get_xlim()):
        ax.xaxis.set_major_locator(_DateTicks(calendar))
        ax.xaxis.set_major_formatter(_DateLabels(calendar))
        unit = first.origin.tzname() or ""
    else:
        unit = first.time_unit + (f" from {first.origin.date()}" if first.origin else "")
    ax.set_xlabel(shortened(with_unit(name, unit), _MAX_LENGTH), **LITERAL)


class _Calendar:
    """Between a series' times and matplotlib's day numbers, on the clock of the table."""

    def __init__(self, origin: datetime.datetime, unit: str) -> None:
        self.zero = float(dates.date2num(origin.replace(tzinfo=None)))
        self.step = SECONDS[unit] / SECONDS["days"]
        self.locator = dates.AutoDateLocator(datetime.UTC, minticks=3, maxticks=7)

    def days(self, times: Sequence[float]) -> np.ndarray:
        return self.zero + self.step * np.asarray(times, float)

    def holds(self, times: Sequence[float]) -> bool:
        days = self.days(times)
        return bool(((_CALENDAR[0] <= days) & (days <= _CALENDAR[1])).all())


class _DateTicks(Locator):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar = calendar

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        calendar = self.calendar
        if not calendar.holds([vmin, vmax]):
            return MaxNLocator(5).tick_values(vmin, vmax)
        ends = dates.num2date(calendar.days([vmin, vmax]), datetime.UTC)
        days = np.asarray(calendar.locator.tick_values(*ends))
        # Days count anew each month, which would put the 29th against the 1st.
        gaps = np.diff(days)
        days = days[np.append(gaps > 0.6 * gaps.max(initial=0), True)[: len(days)]]
        return ((days - calendar.zero) / calendar.step).tolist()


class _DateLabels(Formatter):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar, self.offset = calendar, ""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not self.calendar.holds([x]):
            return f"{x:g}"
        moment = dates.num2date(self.calendar.days([x])[0], datetime.UTC)
        return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def format_ticks(self, values: list[float]) -> list[str]:
        self.offset = ""
        if not (len(values) and self.calendar.holds(values)):
            return [f"{value:g}" for value in values]
        concise = dates.ConciseDateFormatter(
            self.calendar.locator, datetime.UTC, usetex=False, **_FORMATS
        )
        labels = concise.format_ticks(self.calendar.days(values).tolist())
        self.offset = concise.get_offset()
        return labels

    def get_offset(self) -> str:
        return self.offset
