"""A fit in one file: a zip of JSON and arrays, as docs/formats.md describes.

Each field is named here, so that the format changes only when this file does.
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
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, get_args

import numpy as np

from lvjax.archives import Archive
from lvjax.data.series import Series
from lvjax.errors import InputError, unknown_name
from lvjax.files import atomic_write
from lvjax.inference.arguments import check_model_size
from lvjax.inference.result import Fit
from lvjax.inference.settings import Noise, Settings
from lvjax.models import GLV, Model, require_single
from lvjax.models.driven import DrivenGLV
from lvjax.models.records import from_record, to_record

FORMAT = "lvjax-fit"
VERSION = 1
MAX_BYTES = 2**30
"""The most that a file may unpack to, and `MAX_JSON_BYTES` the most for one JSON member."""
MAX_JSON_BYTES = 2**26

_LIBRARIES = ("lvjax", "jax", "diffrax", "equinox", "numpy", "scipy")
_ARRAYS = {
    "estimates": "<f8",
    "covariance": "<f8",
    "undetermined": "|b1",
    "at_bound": "|b1",
    "noise": "<f8",
}
_SERIES_ARRAYS = ("ts", "xs", "weights", "inputs")
# What reading a zip, its JSON and the values in it can raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ArithmeticError),
    *(SyntaxError, tokenize.TokenError),  # From the header of an array.
    *(LookupError, TypeError, ValueError, AttributeError),
)


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`, which is replaced only once the new file is complete."""
    descriptions = _json([_describe_series(series) for series in fit.data])
    tables = {
        f"data/{position}/{name}.npy": np.ascontiguousarray(table, "<f8")
        for position, series in enumerate(fit.data)
        for name, table in zip(_SERIES_ARRAYS, _series_arrays(series), strict=True)
    }
    header = {
        "format": FORMAT,
        "version": VERSION,
        "libraries": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        "data_sha256": _digest(descriptions, list(tables.values())),
        "model": to_record(fit.model),
        "settings": _describe_settings(fit.settings),
        "result": _describe_result(fit),
    }
    arrays = {f"{n}.npy": np.asarray(getattr(fit, n), dtype) for n, dtype in _ARRAYS.items()}
    members = {"fit.json": _json(header), "data.json": descriptions}
    members |= {name: _npy(array) for name, array in (arrays | tables).items()}
    _check_sizes({name: len(content) for name, content in members.items()}, "This fit")
    with atomic_write(_as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def load_fit(path: str | os.PathLike[str], *, model: Model | type[Model] | None = None) -> Fit:
    """Read what `Fit.save` wrote. No code in the file is run.

    Args:
        model: Your own subclass of `Model`, or an instance of it, where the fit was of one.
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
                return _read_fit(archive, model)
    except InputError as error:
        raise InputError(f"Cannot load {source}. {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"Cannot load {source}. It is truncated or damaged ({type(error).__name__}: {error})."
        ) from error


def _read_fit(archive: Archive, custom: Model | type[Model] | None) -> Fit:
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
    result = header["result"]
    fit = Fit(
        model=from_record(header["model"], custom),
        data=_read_data(archive, header["data_sha256"]),
        settings=_read_settings(header["settings"]),
        names=_texts(result["names"]),
        rss=float(result["rss"]),
        log_likelihood=float(result["log_likelihood"]),
        observations=int(result["observations"]),
        rank=int(result["rank"]),
        status=str(result["status"]),
        starts=int(result["starts"]),
        agreeing=int(result["agreeing"]),
        iterations=int(result["iterations"]),
        notes=_texts(result["notes"]),
        warnings=_texts(result["warnings"]),
        **{name: _read_array(archive, f"{name}.npy", dtype) for name, dtype in _ARRAYS.items()},
    )
    _check_consistent(fit)
    return fit


def _check_consistent(fit: Fit) -> None:
    """Refuse what no call of `fit` could have given, before anything is computed from it."""
    count = len(fit.names)
    if fit.settings.noise not in get_args(Noise):
        raise unknown_name("noise", fit.settings.noise, get_args(Noise))
    require_single(fit.model, "A fit")
    if type(fit.model) not in (GLV, DrivenGLV):
        check_model_size(fit.model)
    if not (
        0 < fit.observations < 2**63
        and 0 <= fit.rank <= fit.observations
        and 0 <= fit.agreeing <= fit.starts < 2**63
        and all(series.species == fit.model.species for series in fit.data)
        and fit.estimates.shape == fit.undetermined.shape == fit.at_bound.shape == (count,)
        and fit.covariance.shape == (count, count)
        and fit.noise.shape == (len(fit.model.species),)
        and fit._design.labels == fit.names
    ):
        raise InputError("Its estimates do not belong to its model, data and settings.")


def _describe_result(fit: Fit) -> dict[str, Any]:
    return {
        "names": fit.names,
        "rss": fit.rss,
        "log_likelihood": fit.log_likelihood,
        "observations": fit.observations,
        "rank": fit.rank,
        "status": fit.status,
        "starts": fit.starts,
        "agreeing": fit.agreeing,
        "iterations": fit.iterations,
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def _describe_settings(settings: Settings) -> dict[str, Any]:
    return {
        "error": settings.error,
        "noise": settings.noise,
        "df": settings.df,
        "detection_limit": settings.detection_limit,
        "fixed": settings.fixed,
        "per_series": settings.per_series,
        "shared": settings.shared,
        "bounds": settings.bounds,
        "inputs": settings.inputs,
        "rtol": settings.rtol,
        "solver": settings.solver,
        "penalty": settings.penalty,
        "differences": settings.differences,
        "refine": settings.refine,
    }


def _read_settings(record: Mapping[str, Any]) -> Settings:
    return Settings(
        error=record["error"],
        noise=record["noise"],
        df=float(record["df"]),
        detection_limit={name: float(v) for name, v in record["detection_limit"].items()},
        fixed={address: _numbers(value) for address, value in record["fixed"].items()},
        per_series=_texts(record["per_series"]),
        shared=_texts(record["shared"]),
        bounds={
            address: bound if isinstance(bound, str) else tuple(_numbers(bound))  # type: ignore[misc]
            for address, bound in record["bounds"].items()
        },
        inputs=dict(record["inputs"]),
        rtol=_numbers(record["rtol"]),
        solver=record["solver"],
        penalty=dict(record["penalty"]),
        differences=record["differences"],
        refine=record["refine"],
    )


def _describe_series(series: Series) -> dict[str, Any]:
    return {
        "name": series.name,
        "species": series.species,
        "inputs": list(series.inputs),
        "ordered": series.ordered,
        "notes": series.notes,
    }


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
    return json.dumps(_plain(value), indent=1, allow_nan=False).encode()


def _plain(value: Any) -> Any:
    """Strict JSON values: a number that is not finite becomes "inf", "-inf" or "nan"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return None if value is None else float(value)


def _texts(values: Sequence[Any]) -> tuple[str, ...]:
    return tuple(map(str, values))


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"path must name a file; got {path!r}.")
    return Path(path)
