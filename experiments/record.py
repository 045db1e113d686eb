"""What the experiments share: their settings, their checks, and the files that they write."""

import argparse
import io
import json
import os
import platform
import runpy
import sys
import time
import tomllib
import traceback
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).parent
NAMES = sorted(config.stem for config in FOLDER.glob("*.toml"))
FORMAT_VERSION = 1
PACKAGES = "lvjax jax jaxlib diffrax equinox optax blackjax numpy scipy pandas matplotlib"

# Where expected values come from, besides publications.
EXACT = "closed form"
INTEGRATED = "independent integration"
AUTO = "AUTO-07p"
THESIS = "Idema (2005)"

BLUE, RED, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "0.4"


class Unavailable(Exception):
    """The experiment needs data or a package that is not here."""


class Record:
    """One run of an experiment: what it was given, what it found, and what it checked."""

    def __init__(self, name: str, quick: bool = False) -> None:
        settings = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
        overrides = settings.pop("quick", {})
        if unknown := sorted(overrides.keys() - settings.keys()):
            raise ValueError(f"[quick] in {name}.toml overrides no such setting: {unknown}.")
        self.name, self.quick = name, quick
        self.settings: dict[str, Any] = settings | (overrides if quick else {})
        self.found: dict[str, Any] = {}
        self.checks: list[dict[str, Any]] = []
        self.skipped: list[str] = []
        self.figure: Figure | None = None

    def check(self, name: str, passed: Any, found: Any, expected: Any, source: str) -> None:
        row = {"name": name, "passed": bool(passed), "found": found, "expected": expected}
        self.checks.append(row | {"source": source})

    def equal(self, name: str, found: Any, expected: Any, source: str) -> None:
        self.check(name, found == expected, found, expected, source)

    def close(
        self, name: str, found: Any, expected: Any, source: str, *, rtol: float = 0, atol: Any = 0
    ) -> None:
        """NaN, an empty result and a result of another shape all fail."""
        shaped = np.size(found) > 0 and np.shape(expected) in ((), np.shape(found))
        passed = shaped and np.allclose(found, expected, rtol=rtol, atol=atol)
        self.check(name, passed, found, {"value": expected, "rtol": rtol, "atol": atol}, source)

    def between(self, name: str, found: Any, low: float, high: float, source: str) -> None:
        values = np.asarray(found)
        passed = values.size > 0 and np.all((low <= values) & (values <= high))
        self.check(name, passed, found, {"low": low, "high": high}, source)

    def bifurcations(self, name: str, points: Sequence[Any], expected: list, source: str) -> None:
        """Each expected (kind, value) must be among the points, once."""
        self.found[f"{name}: bifurcations"] = [(point.kind, point.value) for point in points]
        for kind, value in expected:
            near = [p.value for p in points if p.kind == kind and abs(p.value - value) < 1e-3]
            self.close(f"{name}: {kind} at {value:.4g}", near, [value], source, atol=1e-6)

    def axes(self, rows: int = 1, columns: int = 1, height: float = 3.4, **options: Any) -> Any:
        """The panels of the experiment's figure."""
        self.figure = Figure(figsize=(10, rows * height), layout="constrained")
        panels = self.figure.subplots(rows, columns, **options)
        for ax in self.figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.set_prop_cycle(color=[BLUE, RED, GREEN, PINK, "#E69F00", "black"])
        return panels

    def one_legend(self, columns: int = 5) -> None:
        """Merge the panels' legends into one, below the figure."""
        entries = {}
        for ax in self.figure.axes:
            if legend := ax.get_legend():
                labels = [text.get_text() for text in legend.get_texts()]
                entries |= zip(labels, legend.legend_handles, strict=True)
                legend.remove()
        self.figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


def published(file: str) -> Path:
    """A published table. These are not part of the repository."""
    folder = os.environ.get("LVJAX_REFERENCE_DATA")
    if not folder:
        raise Unavailable(f"LVJAX_REFERENCE_DATA does not name a folder that holds {file}")
    if not (path := Path(folder, file)).is_file():
        raise Unavailable(f"the folder in LVJAX_REFERENCE_DATA has no {file}")
    return path


def perform(name: str, out: Path, quick: bool, gallery: Path | None = None) -> dict[str, Any]:
    """Run one experiment, write its files to out/name, and return what results.json holds."""
    record, began, clock = Record(name, quick), datetime.now(UTC), time.perf_counter()
    picture, error = None, None
    try:
        runpy.run_path(str(FOLDER / f"{name}.py"))["run"](record)
        picture = _png(record.figure)
        passed = record.checks and all(check["passed"] for check in record.checks)
        status = "passed" if passed else "failed"
    except Unavailable as reason:
        status = "skipped"
        record.skipped.append(str(reason))
    except Exception:  # The other experiments still run, and the exit status tells.
        status, error = "failed", traceback.format_exc()
    results = {
        "format": "lvjax experiment",
        "version": FORMAT_VERSION,
        "experiment": name,
        "mode": "quick" if quick else "full",
        "status": status,
        "began": began.isoformat(timespec="seconds"),
        "seconds": round(time.perf_counter() - clock, 1),
        "versions": _versions(),
        "settings": record.settings,
        "found": record.found,
        "checks": record.checks,
        "skipped": record.skipped,
        "error": error,
    }
    results = _plain(results)
    if picture:
        _write(out / name / "figure.png", picture)
        if gallery and status == "passed":
            _write(gallery / f"{name}.png", _with_few_colours(picture))
    else:
        (out / name / "figure.png").unlink(missing_ok=True)  # It would be an earlier run's.
    _write(out / name / "results.json", json.dumps(results, indent=1, allow_nan=False).encode())
    return results


def summary(results: dict[str, Any]) -> str:
    checks = results["checks"]
    failed = [check for check in checks if not check["passed"]]
    lines = [
        f"{results['experiment']:<22}{results['status']:<9}"
        f"{len(checks) - len(failed):>3} of {len(checks):>2} checks{results['seconds']:>7.0f} s"
    ]
    lines += [f"  {c['name']}: found {c['found']}, expected {c['expected']}" for c in failed]
    lines += [f"  skipped: {reason}" for reason in results["skipped"]]
    return "\n".join([*lines, *filter(None, [results["error"]])])


def main(script: str | None = None, arguments: Sequence[str] | None = None) -> None:
    """The command line of one script, or without `script` of them all."""
    parser = argparse.ArgumentParser(description="Run experiments, and check their numbers.")
    if script is None:
        parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("--out", type=Path, default=Path("results/experiments"), metavar="DIR")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="use each config's [quick] settings")
    mode.add_argument("--gallery", type=Path, metavar="DIR", help="also write small figures here")
    options = parser.parse_args(arguments)
    names = [Path(script).stem] if script else options.names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"no experiment is called {unknown[0]!r}; choose from {', '.join(NAMES)}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.out}: {error.strerror}")
    statuses = []
    for name in names:
        results = perform(name, options.out, options.quick, options.gallery)
        print(summary(results), flush=True)
        statuses.append(results["status"])
    counts = [f"{statuses.count(status)} {status}" for status in ("passed", "failed", "skipped")]
    print(f"{', '.join(counts)}. The results are in {options.out}.")
    sys.exit(int("failed" in statuses))


def _versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for package in PACKAGES.split():
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            versions[package] = None
    return versions


def _plain(value: Any) -> Any:
    """Strict JSON: NaN, infinite and complex numbers become text."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index"))
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex) or (isinstance(value, float) and not np.isfinite(value)):
        return str(value)
    return value


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return buffer.getvalue()


def _with_few_colours(png: bytes) -> bytes:
    image = Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT)
    image.save(buffer := io.BytesIO(), format="png", optimize=True)
    return buffer.getvalue()


def _write(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
