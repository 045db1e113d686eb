"""What a study hands back, and how it is saved: strict JSON, figures, and CSV safe to open."""

import dataclasses
import json
import os
import platform
import tempfile
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lvjax.deferred import pd, plt
from lvjax.display import json_values
from lvjax.errors import InputError
from lvjax.files import atomic_write

FORMAT_VERSION = 1
_LIBRARIES = ("lvjax", "jax", "jaxlib", "diffrax", "equinox", "optimistix", "optax", "numpy")

Drawing = Callable[["plt.Figure"], object]
"""A function that draws on a given, empty figure."""


@dataclasses.dataclass(frozen=True)
class StudyResult:
    """The outcome of a study. Tables and figures are made only if they are saved.

    Attributes:
        summary: The text for people.
        results: The study's keys in the JSON object.
        tables: For each CSV file's stem, a function that makes the table.
        figures: For each PNG file's stem, its `Drawing`.
        files: For each other file's name, a function that writes it to a given path.
        warnings: Reasons for caution.
        failure: Why the computation failed, if it did.
    """

    summary: str
    results: Mapping[str, Any]
    tables: Mapping[str, Callable[[], "pd.DataFrame"]]
    figures: Mapping[str, Drawing]
    files: Mapping[str, Callable[[Path], object]] = dataclasses.field(default_factory=dict)
    warnings: Sequence[str] = ()
    failure: str | None = None


def attributes(result: object, *names: str) -> dict[str, Any]:
    """Some attributes of a result, as keys of the JSON object."""
    return {name: getattr(result, name) for name in names}


def make_record(report: StudyResult, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON object: the results, and what it takes to get them again."""
    import jax.numpy as jnp

    return {
        "format_version": FORMAT_VERSION,
        "study": settings["study"],
        **report.results,
        "ok": report.failure is None,
        "failure": report.failure,
        "warnings": report.warnings,
        "settings": settings,
        "precision": jnp.result_type(float).name,
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot take the results, before the work and without making it."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None


def save(report: StudyResult, record: Mapping[str, Any], folder: Path) -> list[Path]:
    """Write the numbers, then the figures, and return the paths."""
    from matplotlib.figure import Figure

    from lvjax.plot.style import FIGURE_SIZE

    paths = [folder / "results.json"]
    with atomic_write(paths[-1]) as file:
        file.write(f"{to_json(record)}\n".encode())
    for name, write in report.files.items():
        paths.append(folder / name)
        write(paths[-1])
    for stem, make_table in report.tables.items():
        paths.append(folder / f"{stem}.csv")
        with atomic_write(paths[-1]) as file:
            file.write(to_csv(make_table()).encode(errors="backslashreplace"))
    for stem, draw in report.figures.items():
        paths.append(folder / f"{stem}.png")
        figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
        draw(figure)
        with atomic_write(paths[-1]) as file:
            figure.savefig(file, format="png", dpi=200)
    return paths


def to_json(value: Any) -> str:
    """JSON has no NaN or infinity, so they become null."""
    return json.dumps(json_values(value), allow_nan=False)


def to_csv(table: "pd.DataFrame") -> str:
    """The table with its index, if that is named, as the first columns."""
    named = any(name is not None for name in table.index.names)
    flat = table.reset_index(drop=not named, allow_duplicates=True).rename(columns=_inert)
    for position, dtype in enumerate(flat.dtypes):
        if dtype.kind not in "fiub":
            flat.isetitem(position, flat.iloc[:, position].map(_inert))
    return flat.to_csv(index=False, lineterminator="\r\n")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
