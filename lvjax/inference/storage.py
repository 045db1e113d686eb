"""A fit in one file: a zip of JSON and arrays, as docs/formats.md describes.

The fields of the result are named here. The settings are those that `options.py` declares, each
with the version of the format that brought it. A file has the oldest version that holds the fit.
"""

import hashlib
import io
import json
import math
import os
import platform
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lvjax.archives import Archive
from lvjax.data.series import Series
from lvjax.declarations import Declaration, ValueKind, declarations
from lvjax.display import json_values
from lvjax.errors import InputError
from lvjax.files import atomic_write
from lvjax.inference.options import Settings
from lvjax.models import Model, structure_of
from lvjax.models.records import from_record, to_record

FORMAT = "lvjax-fit"
_NOISE_SINCE = _LABELS_SINCE = 2
VERSION = max(_NOISE_SINCE, _LABELS_SINCE, *(o.since for o in declarations(Settings).values()))
"""The newest that can be read."""
MAX_BYTES = 2**30
"""The most that a file may unpack to, and `MAX_JSON_BYTES` the most for one JSON member."""
MAX_JSON_BYTES = 2**26

_Built = TypeVar("_Built")


def _texts(values: Sequence[Any]) -> tuple[str, ...]:
    return tuple(map(str, values))


_LIBRARIES = ("lvjax", "jax", "diffrax", "equinox", "numpy", "scipy")
# The fields of the result that are kept as JSON, with what reads each, and those kept as arrays.
_RESULT: dict[str, Callable[[Any], Any]] = {
    "names": _texts,
    "rss": float,
    "log_likelihood": float,
    "observations": int,
    "rank": int,
    "status": str,
    "starts": int,
    "agreeing": int,
    "iterations": int,
    "notes": _texts,
    "warnings": _texts,
}
_ARRAYS = {
    "estimates": "<f8",
    "covariance": "<f8",
    "undetermined": "|b1",
    "at_bound": "|b1",
    "noise": "<f8",
}
_SERIES_ARRAYS = ("ts", "xs", "weights", "inputs")
# The units and dates of a series, each with the value that a record without it stands for.
_LABELS: dict[str, Any] = {"units": {}, "time_name": "time", "time_unit": "", "origin": None}
# What reading a zip, its JSON and the values in it can raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ArithmeticError),
    *(SyntaxError, tokenize.TokenError),  # From the header of an array.
    *(LookupError, TypeError, ValueError, AttributeError),
)


def write(fields: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the fields of a fit to `path`, which is replaced only once the new file is complete."""
    settings, needed = _describe_settings(fields["settings"])
    if structure_of(fields["model"]).noisy:
        needed = max(needed, _NOISE_SINCE)
    if any(map(_labels, fields["data"])):
        needed = max(needed, _LABELS_SINCE)
    descriptions = _json([_describe_series(series) for series in fields["data"]])
    tables = {
        f"data/{position}/{name}.npy": np.ascontiguousarray(table, "<f8")
        for position, series in enumerate(fields["data"])
        for name, table in zip(_SERIES_ARRAYS, _series_arrays(series), strict=True)
    }
    header = {
        "format": FORMAT,
        "version": needed,
        "libraries": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        "data_sha256": _digest(descriptions, list(tables.values())),
        "model": to_record(fields["model"]),
        "settings": settings,
        "result": {name: fields[name] for name in _RESULT},
    }
    arrays = {f"{n}.npy": np.asarray(fields[n], dtype) for n, dtype in _ARRAYS.items()}
    members = {"fit.json": _json(header), "data.json": descriptions}
    members |= {name: _npy(array) for name, array in (arrays | tables).items()}
    _check_sizes({name: len(content) for name, content in members.items()}, "This fit")
    with atomic_write(_as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def read(
    path: str | os.PathLike[str],
    custom: Model | type[Model] | None,
    build: Callable[[dict[str, Any]], _Built],
) -> _Built:
    """`build(fields)` of a saved fit. What it raises is also blamed on the file.

    Args:
        custom: The user's own class of model, or an instance of it, where the fit was of one.
    """
    source = _as_path(path)
    try:
        if source.exists() and not source.is_file():
            raise InputError("It is not a file.")
        if source.stat().st_size > 2 * MAX_BYTES:
            raise InputError(f"It is far too large: unpacked, the limit is {MAX_BYTES:,} bytes.")
        with source.open("rb") as file:
            if file.read(2) != b"PK":
                raise InputError("It is not a saved lvjax fit.")
            with Archive(file) as archive:
                return build(_read_fields(archive, custom))
    except InputError as error:
        raise InputError(f"Cannot load {source}. {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"Cannot load {source}. It is truncated or damaged ({type(error).__name__}: {error})."
        ) from error


def _read_fields(archive: Archive, custom: Model | type[Model] | None) -> dict[str, Any]:
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    _check_sizes(sizes, "It")
    header = json.loads(archive.read("fit.json")) if "fit.json" in sizes else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError("It is not a saved lvjax fit.")
    if header["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"It has format version {header['version']!r}, and this lvjax reads up to version "
            f"{VERSION}. Upgrade lvjax."
        )
    return {
        "model": from_record(header["model"], custom),
        "data": _read_data(archive, header["data_sha256"]),
        "settings": _read_settings(header["settings"]),
        **{name: convert(header["result"][name]) for name, convert in _RESULT.items()},
        **{name: _read_array(archive, f"{name}.npy", dtype) for name, dtype in _ARRAYS.items()},
    }


def _describe_settings(settings: Settings) -> tuple[dict[str, Any], int]:
    """The record, and the version that it needs. A later option at its default is left out."""
    written = {
        name: option.since
        for name, option in declarations(Settings).items()
        if option.since == 1 or getattr(settings, name) != option.default
    }
    return {name: getattr(settings, name) for name in written}, max(written.values())


def _read_settings(record: Mapping[str, Any]) -> Settings:
    return Settings(
        **{
            name: _read_setting(option, record[name])
            for name, option in declarations(Settings).items()
            if option.since == 1 or name in record
        }
    )


def _read_setting(option: Declaration, value: Any) -> Any:
    if value is None and option.default is None:
        return None
    match option.kind:
        case ValueKind.NUMBER:
            return float(value)
        case ValueKind.NAMES:
            return _texts(value)
        case ValueKind.NUMBER_OR_BY_NAME:
            return {name: float(number) for name, number in value.items()}
        case ValueKind.ARRAYS_BY_NAME:
            return {name: _numbers(numbers) for name, numbers in value.items()}
        case ValueKind.BOUNDS:
            return {n: b if isinstance(b, str) else tuple(_numbers(b)) for n, b in value.items()}
        case ValueKind.TEXT_BY_NAME | ValueKind.PENALTY:
            return dict(value)
    return value


def _describe_series(series: Series) -> dict[str, Any]:
    return {
        "name": series.name,
        "species": series.species,
        "inputs": list(series.inputs),
        "ordered": series.ordered,
        "notes": series.notes,
        **_labels(series),
    }


def _labels(series: Series) -> dict[str, Any]:
    values = {name: getattr(series, name) for name in _LABELS}
    values["origin"] = series.origin and series.origin.isoformat()
    return {name: value for name, value in values.items() if value != _LABELS[name]}


def _series_arrays(series: Series) -> tuple[np.ndarray, ...]:
    inputs = np.reshape(list(series.inputs.values()), (len(series.inputs), len(series)))
    return series.ts, series.xs, series.weights, inputs


def _read_data(archive: Archive, digest: str) -> tuple[Series, ...]:
    descriptions = archive.read("data.json")
    records = json.loads(descriptions)
    tables = [
        [_read_array(archive, f"data/{position}/{name}.npy", "<f8") for name in _SERIES_ARRAYS]
        for position in range(len(records))
    ]
    if _digest(descriptions, [table for own in tables for table in own]) != digest:
        raise InputError("Its data do not match their SHA-256 digest: they changed after the fit.")
    return tuple(
        Series(
            ts,
            xs,
            record["species"],
            name=record["name"],
            inputs=dict(zip(record["inputs"], inputs, strict=True)),
            weights=weights,
            ordered=record["ordered"],
            notes=_texts(record["notes"]),
            **{name: record[name] for name in _LABELS if name in record},
        )
        for record, (ts, xs, weights, inputs) in zip(records, tables, strict=True)
    )


def _digest(descriptions: bytes, tables: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256(descriptions)
    for table in tables:
        digest.update(table.tobytes())
    return digest.hexdigest()


def _check_sizes(sizes: Mapping[str, int], subject: str) -> None:
    text = max((size for name, size in sizes.items() if name.endswith(".json")), default=0)
    if sum(sizes.values()) > MAX_BYTES or text > MAX_JSON_BYTES:
        raise InputError(
            f"{subject} takes {sum(sizes.values()):,} bytes unpacked; the limit is {MAX_BYTES:,}, "
            f"and {MAX_JSON_BYTES:,} for each JSON member."
        )


def _read_array(archive: Archive, name: str, dtype: str) -> np.ndarray:
    content = archive.read(name)
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, found = np.lib.format.read_array_header_1_0(stream)
    # NumPy would reserve memory for any shape that the header claims.
    if found != dtype or math.prod(shape) * found.itemsize != len(content) - stream.tell():
        raise InputError(f"{name} is not a whole array of {np.dtype(dtype).name}.")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _npy(array: np.ndarray) -> bytes:
    stream = io.BytesIO()
    np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
    return stream.getvalue()


def _json(value: Any) -> bytes:
    # A number that is not finite becomes "inf", "-inf" or "nan".
    return json.dumps(json_values(value, str), indent=1, allow_nan=False).encode()


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return None if value is None else float(value)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"path must name a file; got {path!r}.")
    return Path(path)
