"""Every Python block of the manual runs: a page's blocks in order, in an empty folder."""

import doctest
import importlib
import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lvjax as lv

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        for block in BLOCK.finditer(text)
    ]


ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if python_blocks(page)]


def test_blocks_are_found_with_their_lines(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 1\n```\n```toml\nb = 2\n```\n  ```python\n  c = 3\n  ```\n")
    assert python_blocks(page) == ["\na = 1\n", "\n" * 7 + "c = 3\n"]
    assert PAGES


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A real module, because dataclasses and pickle look up the module of a class.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for block in python_blocks(page):
            exec(compile(block, str(page), "exec"), vars(module))
    finally:
        plt.close("all")


def test_the_examples_in_docstrings_run():
    modules = [
        importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        for file in sorted(ROOT.glob("lvjax/**/*.py"))
        if ">>> " in file.read_text(encoding="utf-8")
    ]
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert attempted and not failed


def test_the_api_page_has_every_public_name():
    quoted = set(re.findall(r"`([\w.]+)[`(]", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    packages = {"plot", "theory", "priors"}
    names = {f"{package}.{name}" for package in packages for name in getattr(lv, package).__all__}
    assert not (names | set(lv.__all__) - packages) - quoted


def test_links_lead_to_files_and_headings_and_the_readme_lists_every_page():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    for page in ALL_PAGES:
        for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.is_file() and (not anchor or anchor in anchors(target)), (
                page,
                file,
                anchor,
            )
    readme = ALL_PAGES[0].read_text(encoding="utf-8")
    assert not [page.name for page in ALL_PAGES[1:] if f"(docs/{page.name})" not in readme]
