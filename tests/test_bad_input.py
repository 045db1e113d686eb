"""Every reader gives a result or an InputError, and refuses what is too large or too deep."""

import io
import json
import math
import random
import runpy
import struct
import tracemalloc
import types
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv
from lvjax.models import delays_of

ROOT = Path(__file__).parents[1]
fuzz = types.SimpleNamespace(**runpy.run_path(str(ROOT / "experiments/fuzz.py")))
FIT = fuzz.unpacked((ROOT / "tests/inference/hare_lynx_v1.lvfit").read_bytes())
SHEET = "xl/worksheets/sheet1.xml"
CASES = {"equations": 250, "reactions": 250, "table": 200, "workbook": 50, "config": 60, "fit": 50}


@pytest.mark.parametrize("name", CASES)
def test_made_up_input_gives_a_result_or_an_input_error(name):
    reader, outcomes = fuzz.READERS[name], set()

    @settings(max_examples=CASES[name])
    @given(st.integers(0, 2**32))
    def check(seed):
        outcomes.add(fuzz.is_taken(reader, reader.make(random.Random(seed))))

    check()
    assert outcomes == {True, False}


@settings(max_examples=80)
@given(st.text(max_size=30) | st.lists(st.sampled_from(fuzz.FRAGMENTS), max_size=8).map("".join))
def test_any_text_gives_a_result_or_an_input_error(text):
    fuzz.is_taken(fuzz.READERS["equations"], ({"x": text}, {}))
    fuzz.is_taken(fuzz.READERS["reactions"], (f"X -> {text}", {}))
    fuzz.is_taken(fuzz.READERS["table"], (fuzz.encoded(f"{text}\ntime,x\n0,1\n1,{text}"), {}))
    assert not fuzz.is_taken(fuzz.READERS["config"], (fuzz.encoded(f"x = {text}"),))


def test_the_fuzzer_sees_a_crash_and_executed_code():
    with pytest.raises(ZeroDivisionError):
        fuzz.is_taken(fuzz.Reader(None, eval), ("1/0",))
    with pytest.raises(AssertionError, match="run as code"):
        fuzz.is_taken(fuzz.Reader(None, eval), (fuzz.CODE,))


@given(st.floats(0.01, 100), st.sampled_from(["t - {}", "-{} + t", "t - {}/2 - a/2", "(t) - ({})"]))
@settings(max_examples=20)
def test_a_delay_is_read_in_any_spelling(lag, spelling):
    model = lv.Equations({"x": f"a*x({spelling.format(repr(lag))})"}, {"a": lag})
    assert delays_of(model).tolist() == pytest.approx([lag])


def names(count):
    return [f"s{i}" for i in range(count)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.Equations({"x": "(" * 20_000 + "x" + ")" * 20_000}), "50 levels"),
        (lambda: lv.Equations({"x": "x(t-" * 10_000}), "50 levels"),
        (lambda: lv.Equations({"x": "x^" * 20_000 + "x"}), "50 levels"),
        (lambda: lv.Equations({"x": "x+" * 10**6 + "x"}), "limit is 500,000"),
        (lambda: lv.Equations({"x": "+".join(f"x(t-{i})" for i in range(200))}), "limit is 100"),
        (lambda: lv.Equations({"x": "9^9^9*x"}), "not a finite"),
        (lambda: lv.Equations({"x": "a*x"}, {"a": 10**5000}), "too many digits"),
        (lambda: lv.Equations({"x": "ab" * 20_000}, {"ba" * 20_000: 1}), "Unknown name"),
        (lambda: lv.Reactions("+".join(names(5000)) + " -> 0, 1"), "5,000 species"),
        (lambda: lv.Reactions(["+".join(names(1000)) + " -> 0, 1"] * 20), "limit is 500,000"),
        (lambda: lv.Reactions({f"{i} X -> 0": "1+" * 20_000 for i in range(999)}), "500,000"),
        (lambda: lv.Reactions({"X -> 0": [1] * 10**6}), "one rate or two"),
    ],
)
def test_oversized_text_is_refused_briefly(build, message):
    with pytest.raises(lv.InputError, match=message) as caught:
        build()
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize(
    "layer", ["log(1+x*{}/a^2)", "(a-a*exp(-x*{}))", "(1/{}^a-x)", "min(a,{})"]
)
def test_the_deepest_text_that_is_allowed_is_read(layer):
    text = "x"
    for _ in range(24 if "-x*" in layer else 49):
        text = layer.format(text)
    assert lv.Equations({"x": text}, {"a": 2}).equations == {"x": text}


def test_delays_need_one_number_of_members():
    with pytest.raises(lv.InputError, match="number of members"):
        lv.Equations({"x": "-x(t - a - b)"}, {"a": [1, 2], "b": [1, 2, 3]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "time,x\n0," + "1" * 40_000, "limit is 32,767"),
        (lambda: 'time,x\n0,"' + "1\n" * 20_000 + '"', "limit is 32,767"),
        (lambda: "time x\n0 1\n1 2\n2 " + "1" * 10**6, "limit is 32,767"),
        (lambda: "time,x\n" + "1," * 5_000_001, "5,000,000 cells"),
        (lambda: "\n" * 5_000_001, "5,000,000 cells"),
        (lambda: "time,x\n0,1\n1," + "9" * 5000, "not a finite"),
        (lambda: 'sep="\ntime"x\n0"1', "quote cannot"),
        (lambda: "time,species,n\n" + "".join(f"0,{s},1\n" for s in names(10_001)), "10,000"),
    ],
)
def test_an_oversized_table_is_refused(text, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read_series(io.StringIO(text()))


def test_species_that_are_not_asked_for_take_no_room():
    rows = "".join(f"{i},{name},7\n{i},hare,{i}\n" for i, name in enumerate(names(3000)))
    series = lv.read_series(io.StringIO(f"time,species,n\n{rows}"), species=["hare", None, "s1"])
    np.testing.assert_array_equal(series.xs[:2], [[0, np.nan, np.nan], [1, np.nan, 7]])


def test_a_huge_whole_number_is_not_finite():
    frame = pd.DataFrame({"time": [0, 1], "x": pd.Series([2, 10**400], dtype=object)})
    with pytest.raises(lv.InputError, match="not a finite"):
        lv.read_series(frame)
    with pytest.raises(lv.InputError, match="real numbers"):
        lv.Series([0, 1], [2, 10**400])


@pytest.fixture(scope="module")
def parts():
    book = openpyxl.Workbook()
    for row in ["time", "x"], [0, 1], [1, 2]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return fuzz.unpacked(file.getvalue())


ENTITIES = '<!DOCTYPE worksheet [<!ENTITY a "aaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">]>'
LONG_CELL = b'<c t="inlineStr"><is><t>' + b"a" * 40_000 + b"</t></is></c></row>"
SHEET_AGAIN = b'<sheet name="again" sheetId="2" r:id="rId1" xmlns:r="%s"/>' % (
    b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (SHEET, lambda xml: ENTITIES.encode() + xml, "entities"),
        (SHEET, lambda xml: (ENTITIES + xml.decode()).encode("utf-16"), "entities"),
        (SHEET, lambda xml: xml.replace(b"</row>", b"<c/>" * 5_000_000 + b"</row>", 1), "cells"),
        (SHEET, lambda xml: xml.replace(b'<row r="3"', b'<row r="999999999999"'), "1,048,576 rows"),
        (SHEET, lambda xml: b"<a>" * 10_000_001 + xml, "XML elements"),
        (SHEET, lambda xml: xml.replace(b"</row>", LONG_CELL, 1), "limit is 32,767"),
        (
            "xl/workbook.xml",
            lambda xml: xml.replace(b"</sheets>", SHEET_AGAIN * 100 + b"</sheets>"),
            "over and over",
        ),
    ],
)
def test_a_workbook_bomb_is_refused(parts, name, change, message):
    padded = parts | {SHEET: parts[SHEET] + b" " * 100_000}
    with pytest.raises(lv.InputError, match=message):
        lv.read_series(io.BytesIO(fuzz.packed(padded | {name: change(padded[name])})))


def test_a_part_is_unpacked_no_further_than_it_admits():
    raw = bytearray(fuzz.packed({SHEET: bytes(50_000_000)}))
    struct.pack_into("<I", raw, raw.rindex(b"PK\x01\x02") + 24, 10)
    tracemalloc.start()
    try:
        with pytest.raises(lv.InputError, match="not a readable xlsx"):
            lv.read_series(io.BytesIO(raw))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5_000_000
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr(SHEET, "")
    with pytest.raises(lv.InputError, match="neither stored nor deflated"):
        lv.read_series(io.BytesIO(file.getvalue()))


def header(section, **changes):
    content = json.loads(FIT["fit.json"])
    return {"fit.json": json.dumps(content | {section: content[section] | changes})}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (header("result", observations=0), "do not belong"),
        (header("result", rank=-1), "do not belong"),
        (header("result", starts=10**400), "do not belong"),
        (header("result", observations=math.inf), "damaged"),
        (header("settings", noise="other"), "Unknown noise"),
        (header("model", parameters=dict.fromkeys("abcd", (1, 2))), "one parameter set"),
        ({"noise.npy": FIT["noise.npy"].replace(b"}", b"(", 1)}, "damaged"),
    ],
)
def test_an_impossible_fit_is_refused(changes, message):
    with pytest.raises(lv.InputError, match=message):
        fuzz.read_fit(fuzz.packed(FIT | changes))


def test_series_that_padding_would_blow_up_are_refused():
    long = lv.Series(np.arange(100_000), np.ones(100_000))
    with pytest.raises(lv.InputError, match="padded"):
        lv.fit(lv.Logistic, [long, *[lv.Series([0, 1], [1, 2])] * 300])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "a = " + "[" * 10**6, "20 levels"),
        (lambda: "a = " + "{b = " * 10**5, "20 levels"),
        (lambda: "a" + ".a" * 10**6 + " = 1", "20 levels"),
        (lambda: "[a" + ' . "a"' * 10**5 + "]", "20 levels"),
        (lambda: "version = 0x" + "f" * 10**6, "1,000 characters"),
        (lambda: "a = 1." + "1" * 10**6, "1,000 characters"),
        (lambda: 'a = "' + '\\"' * 10**6, "not valid TOML"),
        (lambda: 'study = "fit"\na = [' + "{}," * 20_000 + "]", "20,000 tables"),
        (lambda: 'study = "fit"\na = [' + "{stop = 1, count = 1000000}," * 11 + "]", "ranges"),
        (lambda: "#" * 4_000_001, "4,000,000 bytes"),
    ],
)
def test_an_oversized_config_is_refused(text, message):
    with pytest.raises(lv.InputError, match=message):
        fuzz.read_study(text().encode())


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'" * 3])
def test_text_and_comments_in_a_config_are_not_nesting(quotes):
    noise = "[{" * 30 + "a." * 30 + "b" * 2000
    with pytest.raises(lv.InputError, match="Unknown study"):
        fuzz.read_study(f"# {noise} '\nstudy = {quotes}{noise}{quotes} # {noise}".encode())
