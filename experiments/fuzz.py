"""Feed the readers made-up and damaged input. Each must give a result or raise `InputError`.

    python experiments/fuzz.py [READER ...] [--seconds 20] [--seed 0]
    python experiments/fuzz.py table --case 0:1234

A case is named by its seed and number, which `--case` takes to run it alone with a traceback.
The exit status is 1 if any case raised something else, ran out of time or had its text run as code.
"""

import argparse
import collections
import datetime
import functools
import io
import itertools
import json
import os
import random
import re
import signal
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl

import lvjax as lv
from lvjax.cli.config import read_config
from lvjax.cli.time_functions import Files

ROOT = Path(__file__).parents[1]
SECONDS_A_CASE = 20

# Were this ever evaluated, it would leave a harmless mark.
MARK = "LVJAX_FUZZ_RAN"
CODE = f"__import__('os').environ.setdefault('{MARK}','1')"

NUMBERS = ["0", "1", "2", "0.5", "3", "1e308", "1e-320", "1e999", "1024", "1025", "9" * 400]
FUNCTIONS = ["exp", "log", "sqrt", "abs", "sin", "cos", "tan", "tanh", "log1p", "expm1", "acos"]
FRAGMENTS = [
    *"()[]{}+-*/^,.;:#\"'=|\\ \t\n\r\0%<>eExt0",
    *("x(t - ", "->", "<->", "²", "é", "\u0301", "\u2212", "\ufeff", "\u2028", "\u0663", "\ud800"),
    *("nan", "inf", "sep=", "1e999", "9" * 5000, CODE),
]
CELLS = [
    *("time", "date", "series", "species", "count", "mouse", "weight", "x", "y", "Total", "t"),
    *("", "NA", "#", '"', "0", "1", "2", "-1", "1,5", "1.234", "1e999", "1e308", "-1e308", "-99"),
    *("2024-01-02", "1/2/2024", "0001-01-01T00:00+23:59", "9999-12-31", "Jan 2020", "20240131"),
    *("1/2/24 13:00 pm", "PT1.0S", "45000", "x (mg)", "()", "é", "\u0663", "²", f"={CODE}", CODE),
]
TABLE_OPTIONS: dict[str, list[Any]] = {
    "species": [["x"], ["x", None], ["y", "x"], ["1"], [""]],
    **{name: ["x", "time", "series", "1", "-", ""] for name in ("time", "series", "select")},
    **{name: ["x", "y", "species", "count"] for name in ("inputs", "weights", "names_from")},
    "values_from": ["x", "count"],
    "layout": ["wide", "long", "columns"],
    "header": [False, 1, 2, 10**30],
    "delimiter": [*",;.1 \\", "tab"],
    "encoding": ["utf-16", "cp1252", "utf-7", "idna", "hex", "undefined"],
    "decimal": [",", "."],
    "thousands": [",", ".", " ", "'"],
    "date_order": ["dmy", "mdy", "ymd"],
    "time_unit": ["years"],
    "na": ["0", "1", "x"],
}
VALUES = [
    *(0, 1, -1, 2, 0.5, 1e308, -1e308, 1e-320, 2**63, 10**400, float("inf"), float("nan"), True),
    *("", "x", "x0", "t", "A[0,1]", "a", "r*x", "1/0", "sin(t)", "positive", "Tsit5", "\0", CODE),
    *([], [[]], {}, [1], [1, 2], [[1, 2], [3]], [[1, 2], [3, 4]], [[[1]]], ["x", "x"], [{}]),
    *({"x": 1}, {"start": 0, "stop": 1, "count": 2}, {"kind": "ramp"}, {"a": [1]}),
]


def mutated(rng: random.Random, text: str) -> str:
    """`text` with a few pieces cut, repeated or put in."""
    for _ in range(rng.choice([0, 0, 1, 1, 2, 4])):
        start = rng.randint(0, len(text))
        stop = start + rng.choice([0, 1, 1, 3, 12])
        piece = rng.choice(["", rng.choice(FRAGMENTS), text[start:stop] * rng.choice([2, 60])])
        text = text[:start] + piece + text[stop:]
    return text


def damaged(rng: random.Random, raw: bytes) -> bytes:
    """`raw` with a few bytes changed, or its end lost."""
    data = bytearray(raw)
    for _ in range(rng.randint(1, 3) if data else 0):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data[: rng.randint(0, len(data))] if rng.random() < 0.1 else data)


def altered(rng: random.Random, tree: Any, values: list[Any]) -> Any:
    """A copy of nested lists and dicts, with one part replaced, renamed or left out."""
    if not isinstance(tree, dict | list) or not tree or rng.random() < 0.1:
        return rng.choice(values)
    copy, action = tree.copy(), rng.random()
    key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if action < 0.85:
        copy[key] = altered(rng, tree[key], values)
    else:
        removed = copy.pop(key)
        if action < 0.93 and isinstance(copy, dict):
            copy[rng.choice([value for value in values if isinstance(value, str)])] = removed
    return copy


def encoded(text: str, encoding: str = "utf-8") -> bytes:
    return text.encode(encoding, "replace")


def expression(rng: random.Random, names: str, depth: int = 4) -> str:
    """Arithmetic in the one-letter `names`. Where x is among them, it may be delayed."""
    kind = rng.randrange(10) if depth else 0
    if kind < 2:
        return rng.choice(NUMBERS) if rng.random() < 0.3 else rng.choice(names)
    left = expression(rng, names, depth - 1)
    if kind == 2:
        return f"{rng.choice([*FUNCTIONS, '-'])}({left})"
    if kind == 3 and "x" in names:
        return f"{rng.choice('xy')}(t - {expression(rng, rng.choice(['ab', 'ab', names]), 1)})"
    right = expression(rng, names, depth - 1)
    if kind == 4:
        return f"{rng.choice(['min', 'max', 'pow'])}({left}, {right})"
    return f"({left} {rng.choice('+-**/^')} {right})"


def parameters(rng: random.Random, text: str) -> dict[str, Any]:
    used = [name for name in "ab" if re.search(rf"\b{name}\b", text)]
    return {name: rng.choice(VALUES) if rng.random() < 0.1 else 0.5 for name in used}


def make_equations(rng: random.Random) -> tuple:
    texts = {"x": mutated(rng, expression(rng, "xxxyabt")), "y": expression(rng, "xyyab", 2)}
    return texts, parameters(rng, " ".join(texts.values()))


def make_reactions(rng: random.Random) -> tuple:
    def side() -> str:
        counts = ["", "", "", "2 ", "0", "1.5*", "a ", f"({expression(rng, 'ab', 1)}) "]
        terms = [rng.choice(counts) + rng.choice("XYZ") for _ in range(rng.randint(0, 2))]
        return " + ".join(terms)

    rates = {}
    for _ in range(rng.randint(1, 2)):
        arrow = rng.choice(["->", "->", "<->"])
        each = [expression(rng, "ab", 1) for _ in arrow[1:]]
        rates[f"{side()} {arrow} {side()}"] = ", ".join(each)
    lines = mutated(rng, "\n".join(f"{reaction}, {rate}" for reaction, rate in rates.items()))
    return rng.choice([lines, lines, rates, altered(rng, rates, VALUES)]), parameters(rng, lines)


def make_rows(rng: random.Random) -> list[list[str]]:
    times = rng.choice([list("0123"), list("0101"), [f"2024-01-0{day}" for day in "1234"]])
    header = rng.choice([["time", "x", "y"], ["date", "species", "count"], ["t", "series", "x"]])
    second = "1357" if header[1] == "x" else "xxyy"
    rows = [header, *map(list, zip(times, second, "2468", strict=True))]
    for _ in range(rng.choice([0, 1, 2, 5, 12])):
        rng.choice(rows)[rng.randrange(3)] = rng.choice(CELLS)
    if rng.random() < 0.2:
        rows = list(map(list, zip(*rows, strict=True)))
    if rng.random() < 0.3:
        rows.insert(rng.randrange(len(rows)), rng.choices(CELLS, k=rng.randint(0, 4)))
    return rows[: rng.choice([1, 2, 9, 9, 9, 9])]


def make_options(rng: random.Random) -> dict[str, Any]:
    names = rng.sample(list(TABLE_OPTIONS), rng.choice([0, 0, 1, 1, 2]))
    return {name: rng.choice(TABLE_OPTIONS[name]) for name in names}


def make_table(rng: random.Random) -> tuple:
    text = mutated(rng, "\n".join(map(rng.choice(",,;\t |").join, make_rows(rng))))
    if rng.random() < 0.05:
        text = f"sep={rng.choice(FRAGMENTS)}\n{text}"
    raw = encoded(text, rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252", "cp932"]))
    return damaged(rng, raw) if rng.random() < 0.1 else raw, make_options(rng)


def unpacked(raw: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def make_workbook(rng: random.Random) -> tuple:
    book = openpyxl.Workbook()
    others = [1.5, 10**30, True, datetime.date(2024, 1, 2), datetime.time(1), datetime.timedelta(1)]
    for row in make_rows(rng):
        book.active.append([rng.choice(others) if rng.random() < 0.03 else cell for cell in row])
    book.save(file := io.BytesIO())
    parts = unpacked(file.getvalue())
    del parts["docProps/core.xml"]  # It holds the time of day.
    name = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 8])
    text = parts[name].decode()
    value = rng.choice(list(re.finditer(r'(?<==")[^"]*|(?<=>)[^<]+', text)))
    swapped = text[: value.start()] + rng.choice([*NUMBERS, *CELLS, *"sbdne"]) + text[value.end() :]
    parts[name] = encoded(rng.choice([text, swapped, swapped, mutated(rng, text)]))
    raw = packed(parts)
    return damaged(rng, raw) if rng.random() < 0.1 else raw, make_options(rng)


def read_table(raw: bytes, options: dict[str, Any]) -> None:
    data = lv.read_series(io.BytesIO(raw), **options)
    repr(data), data.to_pandas()


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(k)} = {as_toml(v)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


@functools.cache
def configs() -> list[str]:
    return [path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("configs/*.toml"))]


def make_config(rng: random.Random) -> tuple:
    text = rng.choice(configs())
    if rng.random() < 0.25:
        return (encoded(mutated(rng, text), rng.choice(["utf-8", "utf-8", "utf-16"])),)
    tables = tomllib.loads(text)
    name = rng.choice(["model", "model", *tables])
    tables[name] = altered(rng, tables[name], [*VALUES, datetime.date(2024, 1, 2)])
    return (encoded("\n".join(f"{key} = {as_toml(value)}" for key, value in tables.items())),)


def read_study(raw: bytes) -> None:
    """Read a config and build its model. Its study is not run."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_bytes(raw)
        table = read_config(path).model
        if not table.bare_family:
            repr(table.build(Files(Path(folder))))


def make_fit(rng: random.Random) -> tuple:
    members = unpacked((ROOT / "tests/inference/hare_lynx_v1.lvfit").read_bytes())
    action = rng.random()
    if action < 0.7:
        header = json.loads(members["fit.json"])
        name = rng.choice(["model", "settings", "result", *header])
        header[name] = altered(rng, header[name], [*VALUES, None])
        members["fit.json"] = json.dumps(header).encode()
    elif action < 0.9:
        name = rng.choice(list(members))
        members[name] = damaged(rng, members[name])
    return (packed(members) if action < 0.9 else damaged(rng, packed(members)),)


def read_fit(raw: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "saved.lvfit")).write_bytes(raw)
        fit = lv.load_fit(path)
    repr(fit), fit.to_pandas(), fit.to_dict()


class Reader(NamedTuple):
    """`make` draws the arguments of `read`."""

    make: Callable[[random.Random], tuple]
    read: Callable[..., object]


READERS = {
    "equations": Reader(make_equations, lambda *given: repr(lv.Equations(*given))),
    "reactions": Reader(make_reactions, lambda *given: repr(lv.Reactions(*given))),
    "table": Reader(make_table, read_table),
    "workbook": Reader(make_workbook, read_table),
    "config": Reader(make_config, read_study),
    "fit": Reader(make_fit, read_fit),
}


def is_taken(reader: Reader, arguments: tuple) -> bool:
    """True for a result, and False for an `InputError`. Any other outcome raises."""
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.read(*arguments)
    except lv.InputError as error:
        assert str(error), "The error has no message."
        return False
    finally:
        assert os.environ.pop(MARK, None) is None, "The input was run as code."
    return True


class OutOfTime(BaseException):
    """Not an `Exception`, so that no reader can take it for a damaged file."""


def _interrupt(*_: Any) -> None:
    raise OutOfTime


def run_case(name: str, case: str) -> bool:
    arguments = READERS[name].make(random.Random(case))
    if not hasattr(signal, "setitimer"):
        return is_taken(READERS[name], arguments)
    signal.signal(signal.SIGPROF, _interrupt)
    signal.setitimer(signal.ITIMER_PROF, SECONDS_A_CASE)
    try:
        return is_taken(READERS[name], arguments)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def fuzz(name: str, seed: int, seconds: float) -> int:
    """Run cases for `seconds` of processor time. Returns the number that failed."""
    counts: collections.Counter[str] = collections.Counter()
    places, end = set(), time.process_time() + seconds
    for number in itertools.takewhile(lambda _: time.process_time() < end, itertools.count()):
        try:
            counts["taken" if run_case(name, f"{seed}:{number}") else "refused"] += 1
        except (Exception, OutOfTime) as error:
            counts["failed"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            last = next((f for f in frames[::-1] if "lvjax" in Path(f.filename).parts), frames[-1])
            if (place := f"{Path(last.filename).name}:{last.lineno}") not in places:
                places.add(place)
                print(f"  {name} --case {seed}:{number} at {place}: {error!a:.200}")
    print(f"{name}: {', '.join(f'{counts[k]:,} {k}' for k in ('taken', 'refused', 'failed'))}")
    return counts["failed"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("readers", nargs="*", help=f"Any of {', '.join(READERS)}; by default all.")
    parser.add_argument("--seconds", type=float, default=20, help="Processor time for each reader.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", help="One case to run, as SEED:NUMBER.")
    given = parser.parse_args()
    if unknown := set(given.readers) - set(READERS):
        parser.error(f"There is no reader {min(unknown)}.")
    names = given.readers or list(READERS)
    if given.case is None:
        return int(sum(fuzz(name, given.seed, given.seconds) for name in names) > 0)
    for name in names:
        print(f"{READERS[name].make(random.Random(given.case))!a:.2000}")
        print("taken" if run_case(name, given.case) else "refused")
    return 0


if __name__ == "__main__":
    sys.exit(main())
