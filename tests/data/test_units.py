"""A series remembers the table's units, and the dates that its times stand for."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import lvjax as lv

ROWS = "0,1,2\n1,3,4\n"
BOTH = {"a": "mg/l", "b": "$x^2$"}


def read(text, **options):
    return lv.read_series(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        f"Age (d),a (mg/l),b [$x^2$]\n{ROWS}2,5,6\n",
        f"Age,a,b\nd,mg/l,$x^2$\n{ROWS}",
        f"Age,a,b\n(d),[mg/l],( $x^2$ )\n{ROWS}",
        "Age (d),species,count\n0,a (mg/l),1\n0,b ($x^2$),2\n1,a (mg/l),3\n",
        "Age (d),species,value,unit\n0,a,1,mg/l\n0,b,2,$x^2$\n1,a,3,mg/l\n",
        "Age (d),0,1\na (mg/l),1,3\nb ($x^2$),2,4\n",
    ],
    ids=["header", "row", "row in brackets", "labels", "column", "samples in columns"],
)
def test_units_wherever_a_table_has_them(text):
    series = read(text, time="Age")
    assert (series.units, series.time_name, series.time_unit) == (BOTH, "Age", "d")
    assert series.xs[0].tolist() == [1, 2] and series.origin is None
    assert "a (mg/l)" in str(series)


@pytest.mark.parametrize(
    "text",
    ["t,species,density (g)\n0,a,1\n0,b,2\n1,a,3\n", f"t,Density (g),\n,a,b\n{ROWS}"],
    ids=["long", "merged heading"],
)
def test_one_heading_gives_the_unit_of_all(text):
    assert read(text).units == {"a": "g", "b": "g"}


@pytest.mark.parametrize(
    "text",
    [
        "0,7,2\n1,3,1\n",
        f"time,a,b\n{ROWS}",
        f"time,a,b\nfirst week,,\n{ROWS}",
        f"time,a,b\n-,NA,-\n{ROWS}",
        f"time,a,b\ntime,a,b\n{ROWS}",
        "time,species,value,unit\n0,a,1,7\n0,b,2,7\n1,a,3,7\n",
    ],
)
def test_what_is_no_unit(text):
    series = read(text)
    assert (series.units, series.time_name, series.time_unit) == ({}, "time", "")


def test_units_take_the_names_that_were_listed_in_every_series():
    text = "site,day,A (mg/l),B (g)\nn,0,1,2\nn,1,3,4\ns,0,1,2\ns,1,3,4\n"
    assert [series.units for series in read(text, species=[None, "b"])] == [{"b": "g"}] * 2


@pytest.mark.parametrize(
    ("dates", "origin"),
    [
        ("2024-03-01|2024-02-28", "2024-02-28"),
        ("2024-03-31T00:00+01:00|2024-03-31T12:00+0200", "2024-03-31T00:00+01:00"),
        # A spreadsheet's day 45292 is 1 January 2024.
        ("45292.25|45310", "2024-01-01T06:00"),
    ],
)
def test_the_origin_is_the_earliest_date(dates, origin):
    series = read("Date,x\n" + "".join(f"{d},5\n" for d in dates.split("|")), time_unit="weeks")
    assert (series.time_name, series.time_unit) == ("Date", "weeks")
    assert series.origin == datetime.datetime.fromisoformat(origin)


def test_the_index_of_a_frame():
    dated = lv.read_series(pd.DataFrame({"x": [3, 4]}, pd.date_range("2020-05-01", periods=2)))
    assert (dated.time_name, dated.origin) == ("date", datetime.datetime(2020, 5, 1))
    timed = lv.read_series(pd.DataFrame({"x": [3, 4]}, pd.to_timedelta([0, 1], unit="h")))
    assert (timed.time_name, timed.time_unit, timed.origin) == ("time", "days", None)


def test_a_copy_keeps_each_unit_with_its_column():
    series = lv.Series([0, 1], np.eye(2), ["a", "b"], units=BOTH, origin="2020-05-01")
    assert series.replace(name="n").units == BOTH
    assert series.replace(species=["b", "c"]).units == {"b": "mg/l", "c": "$x^2$"}
    fewer = series.replace(xs=series["b"], species=["b"], weights=1)
    assert (fewer.units, fewer.origin, fewer.time_unit) == ({"b": "$x^2$"}, series.origin, "days")
    assert series.replace(units={}).units == {}


@pytest.mark.parametrize(
    "origin", [datetime.date(2020, 5, 1), pd.Timestamp("2020-05-01"), np.datetime64("2020-05-01")]
)
def test_any_kind_of_date_is_an_origin(origin):
    found = lv.Series([0], [1], origin=origin).origin
    assert (type(found), found) == (datetime.datetime, datetime.datetime(2020, 5, 1))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"units": "kg"}, "units must map"),
        ({"units": {"x2": "kg"}}, "Unknown species in units"),
        ({"units": {"x1": 3}}, "unit of x1 must be text"),
        ({"time_name": None}, "time_name must be text"),
        ({"origin": "May"}, "origin must be a date"),
        ({"origin": 20200501}, "origin must be a date"),
        ({"origin": pd.NaT}, "origin must be a date"),
        ({"origin": "2020-05-01", "time_unit": "moons"}, "must be one of seconds"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(lv.InputError, match=message):
        lv.Series([0], [1], **labels)
