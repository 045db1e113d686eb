"""docs/limits.md states the limits that the code has."""

import importlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROW = re.compile(r"^\|.*\| ([\d,]+) \| `([\w.]+)` \|$", re.MULTILINE)
READERS = ["models/text/*.py", "data/*.py", "cli/config.py", "inference/storage.py", "archives.py"]
STATED = {
    name: int(number.replace(",", ""))
    for number, name in ROW.findall((ROOT / "docs/limits.md").read_text(encoding="utf-8"))
}


def test_each_stated_limit_is_the_constant():
    def value(name):
        module, _, constant = name.rpartition(".")
        return getattr(importlib.import_module(f"lvjax.{module}"), constant)

    assert {name: value(name) for name in STATED} == STATED


def test_every_limit_of_a_reader_is_stated():
    package = ROOT / "lvjax"
    limits = {
        ".".join([*file.relative_to(package).with_suffix("").parts, constant])
        for pattern in READERS
        for file in package.glob(pattern)
        for constant in re.findall(r"^(MAX_\w+) =", file.read_text(encoding="utf-8"), re.MULTILINE)
    }
    assert limits and not limits - STATED.keys()
