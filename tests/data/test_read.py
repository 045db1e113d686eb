"""Text tables as people save them: each gives the clean numbers, or a message with the remedy."""

import io
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lvjax as lv

CLEAN = "time,hare,lynx\n0,30.5,4\n1,1047.2,\n2.5,70,9.8\n"
TS, XS = [0, 1, 2.5], [[30.5, 4], [1047.2, np.nan], [70, 9.8]]
LONG = "time,species,count\n0,hare,30.5\n0,lynx,4\n1,hare,1047.2\n2.5,lynx,9.8\n2.5,hare,70\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = "0  30.5 4\n1 1047.2\tNA\n 2.5 70 9.8\n"


def read(text, **options):
    return lv.read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


SAME = {
    "clean": (CLEAN, {}),
    **{name: (CLEAN.encode(name), {}) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "legacy": (f"Lièvres\n{CLEAN}".encode("cp1252"), {}),
    "old Mac": (CLEAN.replace("\n", "\r"), {}),
    "tabs": (CLEAN.replace(",", "\t"), {}),
    "decimal commas": (EUROPEAN, {}),
    "grouped by points": (EUROPEAN.replace("1047", "1.047"), {}),
    "grouped by spaces": (EUROPEAN.replace("1047", "1\u00a0047"), {}),
    "grouped by commas": (CLEAN.replace("1047.2", '"1,047.2"'), {}),
    "declared delimiter": ("sep=:\n" + CLEAN.replace(",", ":"), {}),
    "whitespace": (f"time (d) hare lynx\n{SPACED}", {}),
    "numpy's header": (f"# t hare lynx\n{SPACED}", {}),
    "no header": (SPACED, {"species": ["hare", "lynx"]}),
    "titles": (f"Pelts, by year\nPlace,45.1,12.3\n# a comment\n\n{CLEAN},,\nTotal,1,2\nEnd\n", {}),
    "header by line": (f"day,of,writing\n{CLEAN}", {"header": 2}),
    "units": (CLEAN.replace("hare,lynx", "hare (n/km2),lynx [n]\ndays,n,n"), {}),
    "two header rows": (CLEAN.replace("hare,lynx", "pelts,\n,hare,lynx"), {}),
    "any case": (CLEAN.upper().replace("LYNX", "Lynx (n)"), {"species": ["hare", "lynx"]}),
    "NA": (CLEAN.replace(",\n", ",#N/A\n"), {}),
    "own NA": (CLEAN.replace(",\n", ",-999.0\n"), {"na": [-999]}),
    "trailing delimiters": (CLEAN.replace("\n", ",\n"), {}),
    "unsorted": ("hare,lynx,Day\n1047.2,,1\n70,9.8,2.5\n30.5,4,0\n", {}),
    "pandas' index": (",time,hare,lynx\n7,0,30.5,4\n8,1,1047.2,\n11,2.5,70,9.8\n", {}),
    "R's row names": ('"time" "hare" "lynx"\n"1" 0 30.5 4\n"2" 1 1047.2 NA\n"3" 2.5 70 9.8', {}),
    "row numbers": ("X,time,hare,lynx\n1,0,30.5,4\n2,1,1047.2,\n3,2.5,70,9.8\n", {}),
    "long": (LONG, {}),
    "long, by option": (LONG.replace("species,count", "who,y"), {"names_from": "who"}),
    "samples in columns": ("time,0,1,2.5\nhare,30.5,1047.2,70\nlynx,4,,9.8\n", {}),
    "times as headings": ("taxon,0,1,2.5\nhare,30.5,1047.2,70\nlynx,4,,9.8\n", {}),
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_clean_result(name):
    text, options = SAME[name]
    series = read(text, **options)
    assert (series.species, series.ordered) == (("hare", "lynx"), "species" in options)
    assert_array_equal(series.ts, TS)
    assert_array_equal(series.xs, XS)


BLOCKS = "time,x\n0,1.5\n1,2\n2,3\n0,4\n1,5\n2,6\n"
LAKES = "time,lake,x\n0,1,1.5\n0,2,2\n1,1,3\n1,2,4\n"
RUSSIAN = "time,заяц,рысь\n0,1,2\n1,3,4\n".encode("koi8-r")


@pytest.mark.parametrize(
    ("text", "message", "remedy", "ts", "first"),
    [
        ('t,x\n0,"1,234"\n1,5', "line 2, column x: '1,234'", {"thousands": ","}, [0, 1], 1234),
        ('t,x\n0,"1,234"\n1,0.5', "may be 1.234 or 1234", {"thousands": ","}, [0, 1], 1234),
        ("t;x\n0;1,234\n1;5", "may be 1.234 or 1234", {"decimal": ","}, [0, 1], 1.234),
        ("t;x\n0;1.234\n1;5", "may be 1.234 or 1234", {"decimal": "."}, [0, 1], 1.234),
        ("date,x\n01/02/2024,1\n01/03/2024,2", "line 2", {"date_order": "dmy"}, [0, 29], 1),
        ("date,x\n01/02/24,1\n01/03/24,2", "two digits", {"date_order": "mdy"}, [0, 1], 1),
        ("t,x\n0,1\n1,n.d.", "line 3, column x: 'n.d.'", {"na": "n.d."}, [0, 1], 1),
        ("year,day,x\n2020,3,1\n2020,9,2", "year (starts", {"time": "day"}, [3, 9], 1),
        ("a,b\n3,1\n4,2\n9,5", "No column is evidently", {"time": "b"}, [1, 2, 5], 3),
        ("1,1900,7,3\n2,1901,5,2", "column 1 (starts at 1)", {"time": "2"}, [1900, 1901], 1),
        ("t,x,\n0,1,7\n1,2,8", "line 2, column 3", {"species": ["x"]}, [0, 1], 1),
        (BLOCKS, "line 5, column time: '0'", {"series": "-"}, [0, 0, 1, 1, 2, 2], 1.5),
        (LAKES, "line 2, column lake", {"series": "lake", "select": "2"}, [0, 1], 2),
    ],
)
def test_doubt_is_an_error_that_names_the_option(text, message, remedy, ts, first):
    with pytest.raises(lv.InputError, match=re.escape(message)) as raised:
        read(text)
    assert f"--{next(iter(remedy)).replace('_', '-')}" in str(raised.value)
    series = read(text, **remedy)
    assert (series.ts.tolist(), series.xs[0, 0]) == (ts, first)


def test_a_guessed_code_page_is_stated_and_blamed_for_a_name_not_found():
    assert "--encoding" in " ".join(read(RUSSIAN).notes)
    with pytest.raises(lv.InputError, match="--encoding"):
        read(RUSSIAN, species=["рысь"])
    assert read(RUSSIAN, species=["рысь"], encoding="koi8-r").xs.tolist() == [[2], [4]]


@pytest.mark.parametrize(
    ("dates", "unit", "ts"),
    [
        ("2024-02-28|2024-03-01", None, [0, 2]),
        ("13.02.2024|05.03.2024", "weeks", [0, 3]),
        ("2/13/2024 1:30 PM|2/14/2024 12:30 AM", "hours", [0, 11]),
        ("28-Feb-2023|March 1, 2023", None, [0, 1]),
        ("2024-03-31T00:00+01:00|2024-03-31T12:00+0200", "hours", [0, 11]),
        ("20231231|20240101", None, [0, 1]),
        ("2024-01|2024-03", None, [0, 60]),
        ("45296|45310", "weeks", [0, 2]),
    ],
)
def test_dates_count_from_the_earliest(dates, unit, ts):
    text = "date;x\n" + "".join(f"{date};1 234 567\n" for date in dates.split("|"))
    series = read(text, time_unit=unit)
    assert series.ts == pytest.approx(ts)
    assert series.xs.tolist() == [[1234567]] * 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,x\n", {}, "no rows of numbers"),
        ("t,x\n0,1\n1,2,5\n2,3", {}, "line 3: 3 cells"),
        ("t x y\n0 1 2\n1 2\n2 3 4", {}, "line 3: 2 cells"),
        ('t,x,note\n0,1,"open\n1,2,b', {}, "line 2: A quote"),
        ("t,x\n0,1\n,2", {}, "line 3, column t: an empty cell"),
        ("t,x\n0,1e999", {}, "not a finite"),
        ("t,x\n0,10²\n1,2", {}, "not a number"),
        ("t,x\n0,1_0\n1,2", {}, "not a number"),
        ("t,x,y\n0,5%,1\n1,7%,2", {}, "'5%' is not a number"),
        ("t;x\n0;1.5\n1;2.5\n2;3,5", {}, "line 4, column x: '3,5'"),
        ("t,x,x\n0,1,2", {}, "More than one column is called 'x'"),
        ("site,t,x\nA,0,1\nA,1,1\n,2,3\nA,3,3", {}, "line 4, column site"),
        ("site,t,x\nLake,0,1\nLake,1,1\nlake,2,3\nLake,3,3", {}, "is spelt 'Lake'"),
        ("date,x\n2023-02-28,1\n2023-02-30,2", {}, "line 3, column date"),
        ("date,x\n2023-02-27T10:00Z,1\n2023-02-28,2", {}, "time zone"),
        ("time,0,1,2\nhare,1,x,3\nlynx,1,2,3", {}, "line 2 (hare), column 3: 'x'"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as xlsx"),
        (b"t,x\n0,\xff", {"encoding": "utf-8"}, "line 2"),
        (CLEAN, {"species": ["hair"]}, "Did you mean 'hare'?"),
        (CLEAN, {"species": ["hare", "HARE"]}, "twice"),
        (CLEAN, {"inputs": "lynx"}, "line 3, column lynx"),
        (CLEAN, {"weights": "lynx"}, "line 3, column lynx"),
        (CLEAN, {"select": "A"}, "--series"),
        (CLEAN, {"sheet": "A"}, "would be ignored"),
        (CLEAN, {"time_unit": "days"}, "would be ignored"),
        (CLEAN, {"header": 0}, "from 1"),
        (CLEAN, {"layout": "lung"}, "Did you mean 'long'?"),
        (CLEAN, {"encoding": "hex"}, "Unknown encoding"),
    ],
)
def test_bad_tables_and_options(text, options, message):
    with pytest.raises(lv.InputError, match=re.escape(message)):
        read(text, **options)


def test_unobserved_species_get_distinct_empty_columns():
    for text in CLEAN, LONG:
        series = read(text, species=[None, "Lynx", "-"])
        assert series.species == ("unobserved1", "Lynx", "unobserved3")
        assert np.isnan(series.xs[:, [0, 2]]).all() and series["Lynx"][0] == 4


def test_replicates_inputs_and_weights_follow_their_rows():
    wide = "t,x,u,w\n1,5,0,2\n0,3,1,1\n1,6,0,4\n"
    long = "t,taxon,n,u,w\n1,x,5,0,2\n0,x,3,1,1\n1,x,6,0,4\n"
    for text in wide, long:
        series = read(text, inputs=["u"], weights="w")
        assert (series.ts.tolist(), series["x"].tolist()) == ([0, 1, 1], [3, 5, 6])
        assert series.inputs["u"].tolist() == [1, 0, 0]
        assert series.weights.tolist() == [[1], [2], [4]]
        assert "replicates: 1." in " ".join(series.notes)


def test_a_mouse_is_a_label_only_where_it_separates_series():
    assert read("t,mouse,owl\n0,5,1\n1,5,2\n2,7,3\n3,7,2").species == ("mouse", "owl")
    assert read("t,mouse,x\n0,5,1\n1,5,2\n0,7,3\n1,7,2").names == ("5", "7")


def test_a_set_of_series():
    rows = [f"{a},{r},{t},{t + r}.5,ok" for a in "BA" for r in (1, 2) for t in (0, 1)]
    text = "\n".join(["treatment,rep,day,x,observer", *rows])
    data = read(text)
    assert isinstance(data, lv.SeriesSet) and data.names == ("B/1", "B/2", "A/1", "A/2")
    assert data["a/2"] is data[-1] and "A/2" in data and data[1:3].names == ("B/2", "A/1")
    assert data.to_pandas().loc[("A/2", 1.0), "x"] == 3.5
    assert "4 series of x" in str(data) and "Left out observer: text." in str(data)
    assert read(text, select=["A/1", "B/1"]).names == ("A/1", "B/1")
    assert read(text, select="A/1").name == "A/1"
    with pytest.raises(lv.InputError, match="Unknown series 'C'"):
        data["C"]


def test_paths_and_open_files(tmp_path):
    (path := tmp_path / "pelts.csv").write_text(CLEAN)
    with path.open() as file:
        for source in path, str(path), file:
            assert_array_equal(lv.read_series(source).xs, XS)
    path.write_text(CLEAN.replace("70", "7O"))
    with pytest.raises(lv.InputError, match=r"pelts\.csv, line 4, column hare"):
        lv.read_series(path)
    for source in tmp_path, tmp_path / "absent.csv", [1, 2]:
        with pytest.raises(lv.InputError, match=r"Cannot read|takes a path"):
            lv.read_series(source)


def test_sizes_past_the_limits_are_refused(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(lv.InputError, match="100,000,000 bytes"):
        lv.read_series(path)
    for row in "1,2,3\n", "1 2 3\n":
        with pytest.raises(lv.InputError, match="5,000,000 cells"):
            read(row * 1_700_000)


def test_names_of_samples_do_not_make_a_table_long():
    assert read("time,n,name\n0,1,a\n1,2,b\n2,4,c").species == ("n",)


def test_one_label_with_two_spellings_of_an_accent_and_a_stray_byte():
    text = (
        "site,t,x\nLéon,0,1\nLe\u0301on,1,2\nLéon,2,3\nLéon,3,3\nLéon,4,3\nLéon,5,3\n".encode()
        + b"# \xff"
    )
    assert read(text).name == "Léon"
    with pytest.raises(lv.InputError, match=r"line 2, column site.*--encoding"):
        read(text.replace(b"\xc3\xa9", b"\xe9", 1).replace(b"# \xff", "# éèàü".encode()))
