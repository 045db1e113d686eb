"""Many runs, streamed in chunks and reduced on the device."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import pyarrow as pa

from lvjax.errors import InputError, whole_number
from lvjax.integrate.options import MAX_SAVED_VALUES
from lvjax.models import Model
from lvjax.progress import Progress, reporting
from lvjax.sweeps import capacity
from lvjax.sweeps.design import MAX_MEMBERS, GridDesign, SampleDesign, SweepDesign
from lvjax.sweeps.job import Job
from lvjax.sweeps.layout import TableLayout
from lvjax.sweeps.reduce import Reducer
from lvjax.sweeps.result import RunningTotals, Sweep
from lvjax.sweeps.store import DamagedChunk, Store, as_folder


def sweep(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    grid: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    samples: int | None = None,
    sampling: str | None = None,
    seed: int | None = None,
    reduce: Reducer | Sequence[Reducer] = "final",
    threshold: float | None = None,
    transient: float | None = None,
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: Progress | bool | None = None,
    **options: Any,
) -> Sweep:
    """Run a grid or a sample of members, and keep a few numbers of each.

    Args:
        model: Any model, with one value for each parameter.
        x0: One start.
        ts: The times at which the reductions see a member.
        grid: Values for some parameters or entries ("k", "A[0,1]", "x0[hare]"). Every
            combination is run.
        ranges: In place of a grid, `(low, high)` for each; `(low, high, "log")` is log-uniform.
        samples: How many members to draw from `ranges`. With `key` and no ranges, how many runs
            to make that differ only in their noise.
        sampling: "sobol" (the default), a scrambled Sobol sequence, or "random".
        seed: Seeds the sample; by default 0.
        reduce: "final", "min", "max", "mean", "survivors", a function, or a list of these.
            Extrema and the mean (by the trapezoidal rule) see only the saved times. A function
            takes one member's `Solution` and gives a number, an array or a dict of them; JAX
            traces it.
        threshold: The final abundance that a survivor exceeds.
        transient: How long after the start the reductions begin to look.
        out: A folder for Parquet files. The same call resumes there; a changed one is refused.
        chunk_size: The members that are run, and saved, at once.
        progress: True for a bar on standard error, or a function that is called with a stage's
            name, the members done and their number.
        options: Those of `ensemble`, such as `t0`, `rtol` and `solver`. With `key`, member i
            gets the noise of `jax.random.fold_in(key, i)`.
    """
    drawing = {"ranges": ranges, "samples": samples, "sampling": sampling, "seed": seed}
    given = [name for name, value in drawing.items() if value is not None]
    design: SweepDesign
    if grid is not None:
        if given:
            raise InputError(f"{given[0]} would be ignored: it is for a sample, not a grid.")
        design = GridDesign(grid)
    elif samples is None or (ranges is None and options.get("key") is None):
        raise InputError('Give grid={"k": [1, 2, 3]}, or ranges={"k": (1, 3)} with samples=1024.')
    elif ranges is None and given != ["samples"]:
        raise InputError(f"{given[1]} would be ignored without ranges; key seeds the noise.")
    else:
        design = SampleDesign(
            ranges, samples, "sobol" if sampling is None else sampling, 0 if seed is None else seed
        )
    job = Job(model, x0, ts, design, reduce, threshold, transient, options)
    return run_job(job, out, chunk_size, progress)


def run_job(job: Job, out: Any, chunk_size: int | None, progress: Progress | bool | None) -> Sweep:
    """Compute every chunk that `out` does not hold yet."""
    if jax.process_count() > 1:
        raise InputError("A sweep runs in one process. Over several hosts, use ensemble.")
    reporting(progress)  # A bad value is refused before the folder is touched.
    if out is None:
        layout = _plan_table(job, chunk_size)
        needed = 8 * layout.members * len(layout.columns) + layout.chunk_size * job.member_bytes
        remedy = "Write it to a folder: out= in Python, --out on the command line."
        capacity.require_memory(needed, "The result", remedy)
        return _fill(_MemoryStore(layout), job, progress)

    folder = as_folder(out)
    found = Store.find(folder)
    if found and job.calls_python:
        raise InputError(
            f"Cannot resume in {folder}: the model or the reduction calls back into Python, so "
            "it cannot be shown to be unchanged. Choose another folder."
        )
    layout = _plan_table(job, chunk_size, found.layout.chunk_size if found else None)
    store = Store.plan(folder, layout, job.fingerprint())
    if found:
        store.require_same(found)
    # A file also holds a few hundred bytes about each column.
    chunk_bytes = len(layout.columns) * (8 * layout.chunk_size + 400) + 4096
    capacity.require_disk(len(store.missing()) * chunk_bytes, folder)
    with store.writing():
        if job.calls_python:
            _warn("This sweep calls back into Python, so it cannot be resumed if it is stopped.")
        if strays := store.strays():
            _warn(
                f"{folder / strays[0]} is no part of the sweep, but Parquet readers will take it."
            )
        return _fill(store, job, progress)


def _plan_table(job: Job, chunk_size: int | None, earlier: int | None = None) -> TableLayout:
    design, members = job.design, math.prod(job.design.shape)
    if chunk_size is None:
        chunk_size = earlier or capacity.default_chunk_size(job.member_bytes)
    size = min(whole_number(chunk_size, "chunk_size", 1, MAX_MEMBERS), members)
    layout = TableLayout(design.describe(), design.names, design.shape, job.reduction.outputs, size)
    if layout.chunks > capacity.MAX_CHUNKS:
        raise InputError(
            f"The sweep would have {layout.chunks:,} chunks, past the limit of "
            f"{capacity.MAX_CHUNKS:,}. Raise chunk_size, or use fewer members."
        )
    subject, remedy = f"A chunk of {size:,} members", "Lower chunk_size, or save fewer times."
    capacity.require_device_memory(size * job.member_bytes, subject, remedy)
    if size * job.saved_values > MAX_SAVED_VALUES:
        raise InputError(f"{subject} would hold over {MAX_SAVED_VALUES:,} abundances. {remedy}")
    return layout


class _MemoryStore:
    """Stands in for a `Store` where a sweep has no folder."""

    def __init__(self, layout: TableLayout) -> None:
        self.layout, self.folder = layout, None
        self._tables: dict[int, pa.Table] = {}

    def missing(self) -> list[int]:
        return [chunk for chunk in range(self.layout.chunks) if chunk not in self._tables]

    def write(self, chunk: int, table: pa.Table) -> None:
        self._tables[chunk] = table

    def read(self, chunk: int, columns: list[str] | None = None) -> pa.Table:
        return self._tables[chunk].select(columns or self.layout.columns)


def _fill(store: Store | _MemoryStore, job: Job, progress: Progress | bool | None) -> Sweep:
    """Compute the chunks that `store` lacks, or holds damaged."""
    layout, totals, missing = store.layout, RunningTotals(store.layout), set(store.missing())
    with reporting(progress) as report:
        saved = [chunk for chunk in range(layout.chunks) if chunk not in missing]
        for checked, chunk in enumerate(saved):
            report("Checking saved chunks", checked, len(saved))
            try:
                totals.add(store.read(chunk))
            except DamagedChunk:
                _warn(f"Chunk {chunk} in {store.folder} is damaged, and is computed again.")
                missing.add(chunk)
        report("Sweeping", int(totals.statuses.sum()), layout.members)
        chunks = sorted(missing)
        launches = (job.launch(*layout.span(chunk), layout.chunk_size) for chunk in chunks)
        wait: Any = next(launches, None)
        for chunk in chunks:
            columns = wait()
            # The devices work on the next chunk while this one is saved.
            wait = next(launches, None)
            table = layout.table(chunk, *columns)
            store.write(chunk, table)
            totals.add(table)
            report("Sweeping", int(totals.statuses.sum()), layout.members)
    return Sweep(layout, totals, store.read, store.folder)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
