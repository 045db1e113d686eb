"""From dates to times."""

import datetime
import re

import numpy as np

from lvjax.data.names import words_of
from lvjax.data.options import SECONDS, ReadOptions, option
from lvjax.data.table import Column, ReadLog, as_text

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_PART = r"(\d{4}|\d\d?|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6})"
_DATE = re.compile(
    rf"{_PART}(?:[-/. ]|[.,] ){_PART}(?:(?:[-/. ]|[.,] ){_PART})?"
    r"(?:(?:T|,? +)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)?"
    r" ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.I | re.A,
)
_DAY_ZERO = datetime.datetime(1899, 12, 30)
_COMPACT = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", re.A)
_DURATION = re.compile(r"PT(-?\d+\.\d+)S", re.A)
_YEAR_AND_MONTH = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|[a-z]+\W+\d{4}|\d{4}\W+[a-z]+", re.I)


def looks_like_date(text: str) -> bool:
    """Whether text has the form of a date, a month of some year, or a frame's duration."""
    if found := _DATE.fullmatch(text):
        return bool(found[3] or _YEAR_AND_MONTH.fullmatch(text))
    return bool(_DURATION.fullmatch(text))


def holds_dates(column: Column) -> bool:
    """Whether the column starts with dates. 20240131 is one only if all cells have that form."""
    if _holds_serial_dates(column):
        return True
    dated = sum(looks_like_date(as_text(cell)) for cell in column.cells[:20])
    return 2 * dated > len(column.cells[:20]) or all(
        _COMPACT.fullmatch(as_text(cell)) for cell in column.cells
    )


def _holds_serial_dates(column: Column) -> bool:
    """Whether these are a spreadsheet's day numbers, of 1927 to 2091, that lost their format."""
    return "date" in words_of(column.name) and all(
        re.fullmatch(r"[1-6]\d{4}(\.\d+)?", as_text(cell), re.A) for cell in column.cells
    )


def parse_dates(
    column: Column, options: ReadOptions, report: ReadLog
) -> tuple[np.ndarray, str, datetime.datetime | None]:
    """The time since the earliest date, its unit, and that date. Durations have no such date."""
    unit = options.time_unit or "days"
    texts = [as_text(cell) for cell in column.cells]
    if all(_DURATION.fullmatch(text) for text in texts):
        options.refuse("the times are durations", "date_order")
        report.say(f"Durations are in {unit}.")
        return np.array([float(text[2:-1]) for text in texts]) / SECONDS[unit], unit, None

    if _holds_serial_dates(column):
        options.refuse("the dates are day numbers", "date_order")
        days = np.array(texts, dtype=float)
        origin = _DAY_ZERO + datetime.timedelta(seconds=round(days.min() * SECONDS["days"]))
        report.say(
            f"Dates are a spreadsheet's day numbers; time counts {unit} from {days.min():g}, "
            f"which is {_shown(origin)}."
        )
        return (days - days.min()) * (SECONDS["days"] / SECONDS[unit]), unit, origin

    distinct = list(dict.fromkeys(texts))
    readings: dict[str, dict[str, datetime.datetime]] = {}
    for order in [options.date_order] if options.date_order else ["dmy", "mdy"]:
        read = readings[order] = {}
        for text in distinct:
            if (moment := _parse_date(text, order, short_years=bool(options.date_order))) is None:
                break
            read[text] = moment
    moments = max(readings.values(), key=len)
    if len(moments) < len(distinct):
        raise column.error(
            texts.index(distinct[len(moments)]),
            "is not a date like the others, or its year has two digits. Correct it, or give "
            f"{option('date_order')}: dmy, mdy or ymd.",
        )
    for other in readings.values():
        if len(other) == len(moments) and other != moments:
            text = next(text for text in distinct if other[text] != moments[text])
            raise column.error(
                texts.index(text),
                f"may be {moments[text].date()} or {other[text].date()}. "
                f"Give {option('date_order')}: dmy or mdy.",
            )
    for text, moment in moments.items():
        if (moment.tzinfo is None) != (moments[texts[0]].tzinfo is None):
            raise column.error(texts.index(text), "mixes times with and without a time zone.")
    origin = min(moments.values())
    report.say(f"Time counts {unit} from {_shown(origin)}.")
    seconds = np.array([(moments[text] - origin).total_seconds() for text in texts])
    return seconds / SECONDS[unit], unit, origin


def _shown(moment: datetime.datetime) -> str:
    return str(moment).removesuffix(" 00:00:00")


def _parse_date(text: str, order: str, *, short_years: bool) -> datetime.datetime | None:
    """The date, if it is one. A leading year or a month's name overrides `order`."""
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(compact.groups())
    if not looks_like_date(text) or not (found := _DATE.fullmatch(text)):
        return None
    first, second, third, hour, minutes, half, zone = found.groups()
    if first.isdigit() and (len(first) == 4 or (order == "ymd" and third)):
        year, month, day = first, second, third or "1"
    elif third is None:
        year, month, day = second, first, "1"
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        year, month, day = third, first, second
    else:
        year, month, day = third, second, first
    try:
        if len(year) == 2 and short_years:
            year = str(datetime.datetime.strptime(year, "%y").year)
        if month.isalpha():
            month = str([name.startswith(month.lower()) for name in _MONTHS].index(True) + 1)
        if half and not 1 <= int(hour) <= 12:
            return None
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
        offset = "Z" if zone and zone.isalpha() else zone or ""
        stamp = f"{year}-{int(month):02}-{int(day):02}T{hours:02}{minutes or ':00'}{offset}"
        return datetime.datetime.fromisoformat(stamp) if len(year) == 4 else None
    except ValueError:
        return None
