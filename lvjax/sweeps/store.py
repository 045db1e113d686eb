"""A sweep on disk: a manifest, and one Parquet file for each chunk. See docs/formats.md."""

import contextlib
import dataclasses
import errno
import json
import math
import os
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lvjax.errors import InputError
from lvjax.files import atomic_write
from lvjax.sweeps.capacity import MAX_CHUNKS
from lvjax.sweeps.fingerprint import sha256_of_json
from lvjax.sweeps.layout import TableLayout, status_codes
from lvjax.sweeps.reduce import Output
from lvjax.sweeps.result import RunningTotals, Sweep

FORMAT, VERSION = "lvjax-sweep", 1

# Parquet readers pass over names that start with "_" or ".".
MANIFEST, _LOCK = "_sweep.json", "_lock"
_MAX_MANIFEST_BYTES = 2**26
_LIBRARIES = ("lvjax", "jax", "diffrax", "equinox", "numpy", "scipy", "pyarrow")


class DamagedChunk(InputError):
    """A chunk's file cannot be trusted, and has to be computed again."""


@dataclasses.dataclass(frozen=True)
class Store:
    """The folder of one sweep.

    Attributes:
        fingerprint: A digest of each input that decides the results.
        libraries: The versions that began the sweep.
        identity: The digest of the layout and fingerprint, which every chunk carries.
    """

    folder: Path
    layout: TableLayout
    fingerprint: dict[str, str]
    libraries: dict[str, str]
    identity: str

    @classmethod
    def plan(cls, folder: Path, layout: TableLayout, fingerprint: dict[str, str]) -> Self:
        """A store of which nothing is written yet."""
        identity = sha256_of_json([dataclasses.asdict(layout), fingerprint])
        return cls(folder, layout, fingerprint, {n: version(n) for n in _LIBRARIES}, identity)

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """The sweep in `folder`, if one was begun there."""
        path = folder / MANIFEST
        try:
            with path.open("rb") as file:
                raw = file.read(_MAX_MANIFEST_BYTES)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"Cannot read a sweep in {folder}: {error.strerror}.") from None
        try:
            return cls._from_manifest(folder, json.loads(raw))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path} is damaged, or is not the manifest of a sweep.") from None

    @classmethod
    def _from_manifest(cls, folder: Path, manifest: Any) -> Self:
        if manifest["format"] != FORMAT or manifest["version"] < 1:
            raise ValueError
        if manifest["version"] > VERSION:
            raise InputError(
                f"The sweep in {folder} has format version {manifest['version']}, but this lvjax "
                f"reads only up to version {VERSION}. Upgrade lvjax."
            )
        saved, fingerprint = manifest["layout"], dict(manifest["fingerprint"])
        sizes = [*saved["shape"], saved["chunk_size"]]
        if (
            sha256_of_json([saved, fingerprint]) != manifest["id"]
            or not all(type(size) is int and size > 0 for size in sizes)
            or math.prod(saved["shape"]) > MAX_CHUNKS * saved["chunk_size"]
        ):
            raise ValueError
        outputs = [
            Output(o["name"], tuple(o["shape"]), tuple(o["columns"])) for o in saved["outputs"]
        ]
        layout = TableLayout(
            saved["design"],
            tuple(saved["varied"]),
            tuple(saved["shape"]),
            tuple(outputs),
            saved["chunk_size"],
        )
        return cls(folder, layout, fingerprint, dict(manifest["libraries"]), manifest["id"])

    def require_same(self, found: "Store") -> None:
        """Refuse to add to a sweep that computes something else."""
        if found.identity == self.identity:
            return
        old, new = found.layout, self.layout
        differs = {key: found.fingerprint.get(key) != v for key, v in self.fingerprint.items()}
        # The traced program holds the other inputs too, so it is blamed only if they are alike.
        program = differs.pop("program")
        changed = [key for key, different in differs.items() if different]
        if (old.design, old.varied, old.shape) != (new.design, new.varied, new.shape):
            changed.append("the grid or sample")
        if old.chunk_size != new.chunk_size and not changed:
            changed.append(f"chunk_size (it was {old.chunk_size})")
        if program and not changed:
            changed.append("the model's equations or other code that the run calls")
        upgrades = [
            f"{name} {was}"
            for name, was in found.libraries.items()
            if self.libraries.get(name, was) != was
        ]
        raise InputError(
            f"{self.folder} holds another sweep, which differs in {', '.join(changed)}. "
            + (f"It was begun with {', '.join(upgrades)}. " if upgrades else "")
            + "Undo the change to resume it, or choose another folder."
        )

    def strays(self) -> list[str]:
        """Files that a Parquet reader would take for part of the table, though they are not."""
        return sorted(self._visible_files() - set(map(_chunk_name, range(self.layout.chunks))))

    def missing(self) -> list[int]:
        """The chunks that have no file."""
        names = self._visible_files()
        return [chunk for chunk in range(self.layout.chunks) if _chunk_name(chunk) not in names]

    def _visible_files(self) -> set[str]:
        try:
            return {name for name in os.listdir(self.folder) if not name.startswith(("_", "."))}
        except FileNotFoundError:
            return set()
        except OSError as error:
            raise InputError(f"Cannot read {self.folder}: {error.strerror}.") from None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Begin or resume the sweep, and keep other writers out until the block ends."""
        if Store.find(self.folder) is None and (names := self._visible_files()):
            raise InputError(
                f"{self.folder} holds {min(names)} but no {MANIFEST}. "
                "A sweep needs a new or empty folder."
            )
        with contextlib.ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((self.folder / _LOCK).open("ab")), self.folder)
            except OSError as error:
                raise InputError(f"Cannot write to {self.folder}: {error.strerror}.") from None
            # Only under the lock is it certain that nobody has begun in the meantime.
            if found := Store.find(self.folder):
                self.require_same(found)
            else:
                self._write_manifest()
            for partial in self.folder.glob(f".{'[0-9a-f]' * 32}.partial"):
                with contextlib.suppress(OSError):
                    partial.unlink()
            yield

    def _write_manifest(self) -> None:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "id": self.identity,
            "layout": dataclasses.asdict(self.layout),
            "fingerprint": self.fingerprint,
            "libraries": self.libraries,
        }
        with atomic_write(self.folder / MANIFEST) as file:
            file.write(f"{json.dumps(manifest, indent=1)}\n".encode())

    def write(self, chunk: int, table: pa.Table) -> None:
        """Save a chunk, wholly or not at all."""
        mark = json.dumps({"format": FORMAT, "version": VERSION, "id": self.identity})
        repetitive = ["status", "t_stop"]
        if self.layout.design["kind"] == "grid":
            repetitive += self.layout.varied
        with atomic_write(self.folder / _chunk_name(chunk)) as file:
            pq.write_table(
                table.replace_schema_metadata({"lvjax": mark}),
                file,
                use_dictionary=repetitive,
                write_page_checksum=True,
            )

    def read(self, chunk: int, columns: list[str] | None = None) -> pa.Table:
        """Some columns of a chunk, or all, checked against their checksums and the manifest."""
        path = self.folder / _chunk_name(chunk)
        names = list(dict.fromkeys(["member", *(columns or self.layout.columns)]))
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                identity = json.loads(file.schema_arrow.metadata[b"lvjax"])["id"]
                table = file.read(names, use_threads=False).select(names)
            if identity == self.identity:
                if not np.array_equal(table["member"], np.arange(*self.layout.span(chunk))):
                    raise ValueError
                if "status" in names:
                    status_codes(table)
                return table
        except MemoryError:
            raise
        except (OSError, pa.ArrowException, ValueError, LookupError, TypeError, AttributeError):
            raise DamagedChunk(f"{path} is damaged. Run the sweep again to replace it.") from None
        raise InputError(f"{path} belongs to another sweep. Move it away, and run this one again.")


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open the finished sweep that `sweep(..., out=folder)` wrote, and check every chunk."""
    path = as_folder(folder)
    if (store := Store.find(path)) is None:
        raise InputError(f"There is no sweep in {path}: {MANIFEST} is missing.")
    if missing := store.missing():
        raise InputError(
            f"The sweep in {path} lacks {len(missing)} of its {store.layout.chunks} chunks. Run "
            "it again to finish it; pandas.read_parquet reads the chunks that are there."
        )
    totals = RunningTotals(store.layout)
    for chunk in range(store.layout.chunks):
        totals.add(store.read(chunk))
    return Sweep(store.layout, totals, store.read, path)


def as_folder(folder: Any) -> Path:
    """An absolute path, so that a result outlives a change of working folder."""
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "\0" in str(folder):
        raise InputError(f"A sweep's folder must be a path; got {folder!r}.")
    return Path(folder).expanduser().absolute()


def _chunk_name(chunk: int) -> str:
    return f"chunk-{chunk:06d}.parquet"


def _lock(file: IO[bytes], folder: Path) -> None:
    """The system drops this lock when the file closes, so a killed process leaves none."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks. The identity in each chunk still stops a mix.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(f"Another process is writing a sweep to {folder}.") from None
