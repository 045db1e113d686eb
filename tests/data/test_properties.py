import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv

VALUES = st.floats(0, 1e12) | st.integers(2, 5000).map(float) | st.just(np.nan)
ROWS = st.dictionaries(st.integers(-50, 3000), st.tuples(VALUES, VALUES), min_size=2, max_size=8)


@settings(max_examples=300)
@given(
    rows=ROWS,
    layout=st.sampled_from(["wide", "long", "columns"]),
    marks=st.sampled_from([",.", ",,", ";,", ";.", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    title=st.sampled_from(["", "Relevés\n", "# a, b; c\n\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_table_reads_back_exactly_or_asks_about_its_marks(
    rows, layout, marks, encoding, title, quoting
):
    delimiter, decimal = marks
    numbers = np.array([(time, *values) for time, values in sorted(rows.items())])
    cells = [[repr(v).replace(".", decimal) for v in row] for row in numbers.tolist()]
    table = [["time", "hare", "lynx"], *cells]
    if layout == "long":
        pairs = [[row[0], table[0][i], row[i]] for i in (1, 2) for row in cells]
        table = [["time", "species", "value"], *pairs]
    elif layout == "columns":
        table = list(zip(*table, strict=True))
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(table)
    raw = (title + text.getvalue()).encode(encoding)
    try:
        series = lv.read_series(io.BytesIO(raw), species=["hare", "lynx"])
    except lv.InputError as error:
        assert "--decimal" in str(error)
        series = lv.read_series(io.BytesIO(raw), species=["hare", "lynx"], decimal=decimal)
    np.testing.assert_array_equal(np.column_stack([series.ts, series.xs]), numbers)


CELLS = st.sampled_from(
    [
        *("time", "date", "series", "species", "count", "mouse", "x", "Total", "", "NA", "#", '"'),
        *("0", "1", "2", "-1", "1,5", "1.234", "1e999", "2024-01-02", "1/2/2024", "é", "(", " "),
    ]
)
TABLES = st.builds(
    lambda header, rows, delimiter: "\n".join(map(delimiter.join, [header, *rows])).encode(),
    st.permutations(["time", "x", "species"]) | st.lists(CELLS, max_size=4),
    st.lists(st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(",; \t"),
)
OPTIONS = st.sampled_from(
    [
        *({}, {"layout": "long"}, {"layout": "columns"}, {"header": False}, {"header": 2}),
        *({"species": ["x", None]}, {"inputs": "x"}, {"weights": "x"}, {"series": "x"}),
        *({"time": "1"}, {"date_order": "ymd"}, {"thousands": "."}, {"values_from": "x"}),
    ]
)


@settings(max_examples=1000)
@given(TABLES | st.binary(max_size=60), OPTIONS)
def test_any_input_gives_series_or_an_input_error(raw, options):
    try:
        data = lv.read_series(io.BytesIO(raw), **options)
    except lv.InputError as error:
        assert str(error)
    else:
        assert data.notes[0].startswith("Time is") and data.notes[0] in str(data)
