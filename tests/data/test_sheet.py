import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lvjax as lv

TABLE = [["time", "x"], [0, 1.234], [1, None], [2, "5"]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def test_the_only_table_is_found_wherever_it_lies():
    shifted = [[], ["Counts"], *([None, *row] for row in TABLE)]
    series = lv.read_series(workbook(About=[["Read me"]], Data=shifted))
    np.testing.assert_array_equal(series["x"], [1.234, np.nan, 5])
    assert "Read sheet Data, one of 2." in series.notes


def test_two_tables_need_a_choice():
    dated = [["date", "x"], [datetime.date(2024, 1, 2), 7], [datetime.datetime(2024, 2, 1, 12), 8]]
    with pytest.raises(lv.InputError, match=r"One, Two.*--sheet"):
        lv.read_series(workbook(One=TABLE, Two=dated))
    assert lv.read_series(workbook(One=TABLE, Two=dated), sheet="two").ts.tolist() == [0, 30.5]


def test_a_formula_without_a_result_is_not_a_missing_value():
    with pytest.raises(lv.InputError, match="row 5, column B: The formula"):
        lv.read_series(workbook(Data=[*TABLE, [3, "=B2*2"]]))


def test_damaged_and_oversized_workbooks():
    with pytest.raises(lv.InputError, match="not a readable xlsx"):
        lv.read_series(io.BytesIO(workbook(Data=TABLE).read(900)))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as parts:
        parts.writestr("xl/worksheets/sheet1.xml", bytes(100_000_001))
    with pytest.raises(lv.InputError, match="unpacks to more"):
        lv.read_series(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 1, 2], name="time"),
        pd.date_range("2024-02-28", periods=3, tz="UTC"),
        pd.period_range("2024-02-28", periods=3, freq="D"),
        pd.to_timedelta([0, 24, 48], unit="h"),
    ],
)
def test_a_frames_time_is_in_its_index_or_a_column(index):
    frame = pd.DataFrame({"x": pd.array([3, None, 1], dtype="Int64"), "y": [0.5, 2, 1]}, index)
    for source in frame, frame.rename_axis("time").reset_index():
        series = lv.read_series(source)
        assert (series.ts.tolist(), series.species) == ([0, 1, 2], ("x", "y"))
        np.testing.assert_array_equal(series["x"], [3, np.nan, 1])


def test_a_frames_row_numbers_are_time_only_on_request():
    frame = pd.DataFrame({"x": [3, 1, 2], "y": [1, 2, 1]})
    with pytest.raises(lv.InputError, match="--time"):
        lv.read_series(frame)
    assert lv.read_series(frame, time="index").ts.tolist() == [0, 1, 2]
    assert lv.read_series(frame.set_axis([1900, 1901, 1903])).ts[-1] == 1903


def test_series_come_back_from_pandas():
    record = lv.hare_lynx()
    pair = lv.SeriesSet([record.replace(name="a"), record.replace(name="b", xs=2 * record.xs)])
    np.testing.assert_array_equal(lv.read_series(record.to_pandas()).xs, record.xs)
    np.testing.assert_array_equal(lv.read_series(pair.to_pandas())["b"].xs, 2 * record.xs)
