"""The sweep study: a grid or a sample of members, each reduced to a few numbers."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field

import lvjax as lv
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Drawing, StudyResult, attributes
from lvjax.cli.run_options import RunTable, remedy_for
from lvjax.cli.schema import Count, Grid, OneOrMore, Study, Table, Values, expand, one_of
from lvjax.cli.studies.panels import one_panel
from lvjax.cli.studies.simulate import check_functions
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.sweeps.result import Sweep
    from lvjax.sweeps.sobol import SobolIndices

CHUNK_FOLDER = "sweep"
MAX_CSV_VALUES = 1_000_000
MAX_FIGURES = 12


class IntervalTable(Table):
    """Where a parameter is drawn from: uniformly, or uniformly in its logarithm."""

    start: float
    stop: float
    log: bool = False


class SweepTable(RunTable):
    """The arguments of `sweep` and `sobol_indices`. Reductions are only named, never code."""

    times: Values
    grid: Grid | None = None
    ranges: Annotated[dict[str, IntervalTable], Field(min_length=1)] | None = None
    samples: Count | None = None
    sampling: Annotated[str, one_of("sampling", ("sobol", "random"))] | None = None
    reduce: OneOrMore = Field(default_factory=lambda: ["final"])
    threshold: float | None = None
    transient: float | None = None
    sobol_indices: bool = False
    level: float | None = None
    fill: float | None = None
    chunk_size: Count | None = None
    t0: float | None = None
    history_steps: Count | None = None
    max_dt: float | None = None
    log_plot: bool = False

    @pydantic.model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.members is not None:
            raise InputError("A sweep has no members key. samples gives the number of noisy runs.")
        if self.samples is None or self.grid is not None:
            self.require_one_of("grid", "ranges")
        if self.ranges is not None and self.samples is None:
            raise InputError("ranges needs samples: how many points to draw.")
        if self.sobol_indices and self.ranges is None:
            raise InputError("Sobol indices need ranges and samples, not a grid.")
        if not self.sobol_indices and (unused := self.given("level", "fill")):
            raise InputError(f"{next(iter(unused))} goes only with sobol_indices = true.")
        if self.log_plot and (self.sobol_indices or len(self.grid or self.ranges or ()) < 2):
            raise InputError("log_plot is for the heat map, which a sweep of two parameters has.")
        return self

    def arguments(self, model: "lv.Model", place: str) -> dict[str, Any]:
        """The keywords of the library's call. One seed serves both the sample and the noise."""
        from lvjax.models import structure_of

        drawn = self.ranges is not None
        unseeded = drawn and not structure_of(model).noisy
        table = self.model_copy(update={"seed": None}) if unseeded else self
        keywords = RunTable.arguments(table, model, place)
        keywords |= self.given("samples", "sampling", "reduce", "threshold", "transient")
        keywords |= self.given("level", "fill", "chunk_size", "t0", "history_steps", "max_dt")
        keywords |= self.given("seed") if drawn else {}
        if self.grid is not None:
            keywords["grid"] = {name: expand(values) for name, values in self.grid.items()}
        if self.ranges is not None:
            keywords["ranges"] = {
                name: (r.start, r.stop, "log") if r.log else (r.start, r.stop)
                for name, r in self.ranges.items()
            }
        return keywords


class SweepStudy(Study):
    """A config with study = "sweep"."""

    model: ModelTable
    sweep: SweepTable

    def run(self, base: Path, progress: Progress, out: Path | None = None) -> StudyResult:
        """Do the work. Chunks go into `out` as they are made, and are resumed from there."""
        files = Files(base)
        table, model = self.sweep, self.model.build(files)
        x0, keywords = table.start(model, "sweep"), table.arguments(model, "sweep")
        keywords.update(out=out and out / CHUNK_FOLDER, progress=progress)
        times = expand(table.times)
        t0 = times.min() if table.t0 is None else table.t0
        cautions = check_functions(model, t0, times.max())
        if table.sobol_indices:
            indices = lv.sobol_indices(model, x0, times, throw=False, **keywords)
            result, report = indices.sweep, _sobol_report(indices)
        else:
            result = lv.sweep(model, x0, times, **keywords)
            report = _sweep_report(result, table.log_plot)

        results = {
            **attributes(model, "parameters", "species"),
            **attributes(result, "varied", "shape", "counts"),
            "outputs": result.summary,
            "folder": result.folder and str(result.folder),
            "notes": files.notes,
            **report.results,
        }
        tables = dict(report.tables)
        width = len(result.varied) + len(result.outputs) + 3
        if sum(result.counts.values()) * width <= MAX_CSV_VALUES:
            tables["members"] = result.to_pandas
        summary = "\n".join([str(model), *files.notes, report.summary])
        if result.folder is not None:
            summary += f"\nEvery member is in {result.folder}, as Parquet."
        warnings = [*cautions, *report.warnings]
        return StudyResult(
            summary, results, tables, report.figures, warnings=warnings, failure=report.failure
        )


def _sweep_report(result: "Sweep", log: bool) -> StudyResult:
    from lvjax.plot.sweeps import heatmap, plane_of

    warnings, drawn = [], result.outputs
    try:
        plane_of(result)
    except InputError as error:
        warnings, drawn = [str(error)] * (log or len(result.varied) == 2), ()
    figures = _figures("heatmap", functools.partial(heatmap, result, log=log), drawn)
    return StudyResult(str(result), {}, {}, figures, warnings=warnings, failure=_failure(result))


def _sobol_report(indices: "SobolIndices") -> StudyResult:
    keys = "outputs", "parameters", "first", "total", "first_interval", "total_interval", "level"
    drawn = tuple(np.array(indices.outputs, object)[~np.isnan(indices.total).any(axis=1)])
    return StudyResult(
        summary=str(indices),
        results={"sobol_indices": attributes(indices, *keys)},
        tables={"sobol_indices": indices.to_pandas},
        figures=_figures("sobol_indices", functools.partial(lv.plot.sobol_indices, indices), drawn),
        warnings=indices.notes[not indices.ok :],
        failure=None if indices.ok else indices.notes[0],
    )


def _figures(stem: str, plot: Callable, outputs: Sequence[str]) -> dict[str, Drawing]:
    """Numbered, because a species' name need not be fit for a file."""
    return {
        stem if number == 1 else f"{stem}_{number}": one_panel(plot, output)
        for number, output in enumerate(outputs[:MAX_FIGURES], start=1)
    }


def _failure(result: "Sweep") -> str | None:
    from lvjax.integrate.solution import Status
    from lvjax.sweeps.layout import STATUS_NAMES

    failures = {status: count for status, count in result.counts.items() if status != "ok"}
    if not failures:
        return None
    commonest = max(failures, key=failures.__getitem__)
    remedy = remedy_for(Status(STATUS_NAMES.index(commonest)))  # type: ignore[arg-type]
    return (
        f"{sum(failures.values()):,} of {sum(result.counts.values()):,} members failed, "
        f"{failures[commonest]:,} of them in {commonest}. {remedy}"
    )
