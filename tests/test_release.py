"""What a release offered is still offered: names, arguments, attributes, flags and config keys."""

import importlib.util
import sys
from pathlib import Path

import pytest
import surface

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.txt"))


@pytest.fixture(scope="module")
def present():
    return surface.describe()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_a_release_offered_is_broken(release, present):
    found = surface.breaks(surface.loads(release.read_text(encoding="utf-8")), present)
    assert not found, "\n".join(found)


def test_the_present_surface_can_be_recorded(present):
    assert RELEASES and surface.loads(surface.dumps(present)) == present


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("\n[module plot]\n", "\n[module plot]\nbars(model)\n", "module plot: bars is gone"),
        ("TOLERANCE=1e-10", "TOLERANCE=1e-09", "TOLERANCE=1e-09 is gone"),
        ("\n[Fit.settings]\n", "\n[Fit.settings]\nseed\n", "Fit.settings: seed is gone"),
        ("\nleast_period\n", "\nphase\n", "ForcedCycle: phase is gone"),
        ("[Fourier]\n", "[Fourier]\nphase\n", "Fourier: phase is gone"),
        ("lvjax models(", "lvjax families(", "lvjax families is gone"),
        ("--log-plot=False", "--log=False", "lvjax fit: the argument --log is gone"),
        ("--na VALUE...", "--na VALUE", "the argument --na VALUE is gone"),
        ("'results/demo'", "'demo'", "the default of --out VALUE was 'demo'"),
        ("ramp(*, kind, first", "ramp(*, kind, initial", "ramp: the argument initial is gone"),
        ("analyze(*, starts=None", "analyze(*, x0=None", "analyze: the argument x0 is gone"),
        ("range, duration,", "range,", "hysteresis: the new argument duration is required"),
    ],
)
def test_a_release_that_offered_something_else_would_be_broken(old, new, complaint, present):
    text = surface.dumps(present)
    assert old in text
    assert complaint in "\n".join(surface.breaks(surface.loads(text.replace(old, new)), present))


TOY = """
import dataclasses
from typing import NamedTuple

__all__ = ["Family", "solve"]

class Family:
    def __init__(self, r, k=1.0):
        self.r = r

class Interval(NamedTuple):
    low: float
    high: float

@dataclasses.dataclass
class Result:
    value: float
    intervals: tuple[Interval, ...]

    @property
    def ok(self): ...

    def predict(self, ts, *, level=0.95) -> "Family | None": ...

def solve(model, x0, steps=10, *, rtol=None, kinds=("a", "b"), **options) -> Result: ...
"""


@pytest.fixture
def breaks_after(tmp_path, monkeypatch):
    """What replacing some text in the source of a small library breaks."""

    def describe(name, source):
        path = tmp_path / f"{name}.py"
        path.write_text(source, encoding="utf-8")
        spec = importlib.util.spec_from_file_location(f"toy.{name}", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        return surface.Library("toy", {"": module}).sections

    def compare(old, new):
        assert old in TOY
        recorded = surface.loads(surface.dumps(describe("before", TOY)))
        return surface.breaks(recorded, describe("after", TOY.replace(old, new)))

    return compare


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (', "solve"]', "]", "solve is gone"),
        (" rtol=None,", "", "the argument rtol is gone"),
        (", **options", "", "**keywords is gone"),
        ("model, x0", "x0, model", "model has lost its position"),
        ("x0, steps=10", "x0, t0=0, steps=10", "steps has lost its position"),
        ("steps=10, *", "*, steps=10", "steps has lost its position"),
        ("model, x0", "model, /, x0", "model is no longer a keyword"),
        ("rtol=None", "rtol=None, atol", "the new argument atol is required"),
        ("steps=10", "steps=20", "the default of steps was 10, and is 20"),
        ('("a", "b")', '("a",)', "the default of kinds was ('a','b')"),
        ("rtol=None", "rtol", "the default of rtol was None, and is gone"),
        ("k=1.0", "k=2.0", "Family: the default of k"),
        ("self.r = r", "self._r = r", "Family: r is gone"),
        ("    value: float\n", "", "solve(): value is gone"),
        ("def ok", "def _ok", "solve(): ok is gone"),
        ("    @property\n", "", "ok has changed between an attribute and a function"),
        ("level=0.95", "level=0.9", "predict: the default of level"),
        ("high: float", "top: float", "solve().intervals: high is gone"),
        ("low: float\n    high", "high: float\n    low", "unpacks as low high is gone"),
        ("-> Result", "-> Interval", "solve(): predict is gone"),
        ('"Family | None"', '"Interval"', "Family: r is gone"),
        (" -> Result", "", "solve is no longer annotated"),
    ],
)
def test_each_sort_of_break_is_found(old, new, complaint, breaks_after):
    assert complaint in "\n".join(breaks_after(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Result", "_Answer"),
        ('"solve"]', '"solve", "Result"]'),
        ("steps=10", "steps=10, t0=0"),
        ('rtol=None, kinds=("a", "b")', 'kinds=("a", "b"), atol=0, rtol=None'),
        ("x0, steps", "x0=None, steps"),
        ("ts, *, level", "ts, level"),
        ("    value: float\n", "    value: float\n    error: float\n"),
        ("    @property\n    def ok(self): ...", "    ok: bool"),
    ],
)
def test_additions_and_private_changes_pass(old, new, breaks_after):
    assert not breaks_after(old, new)
