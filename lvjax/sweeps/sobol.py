"""Sobol indices: the share of an output's variance that each parameter causes."""

import dataclasses
import os
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from lvjax.deferred import pd
from lvjax.display import format_table, listing
from lvjax.errors import ComputationError, check_level, unknown_name
from lvjax.integrate.options import check_scalar, make_options
from lvjax.models import Model
from lvjax.progress import Progress
from lvjax.sweeps.capacity import require_memory
from lvjax.sweeps.design import SaltelliDesign
from lvjax.sweeps.job import Job
from lvjax.sweeps.reduce import Reducer
from lvjax.sweeps.result import Sweep
from lvjax.sweeps.run import run_job

_ROWS_SHOWN = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """First-order and total indices. They are NaN for an output that `notes` explains.

    Attributes:
        first: The share of the variance that a parameter causes by itself.
        total: The share in which it has a part, interactions included.
        first_interval: The lower and upper confidence limit of each first-order index.
        total_interval: The same for the total indices.
        level: The confidence level.
        ok: False if failed members left an output without indices.
        notes: Reasons for caution.
        sweep: The members. Along its second axis lie the points A and B, then A with each
            parameter in turn taken from B.
    """

    outputs: tuple[str, ...]
    parameters: tuple[str, ...]
    first: Float[np.ndarray, "outputs parameters"]
    total: Float[np.ndarray, "outputs parameters"]
    first_interval: Float[np.ndarray, "outputs parameters 2"]
    total_interval: Float[np.ndarray, "outputs parameters 2"]
    level: float
    ok: bool
    notes: tuple[str, ...]
    sweep: Sweep

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each output and parameter."""
        parts = self.first, self.first_interval, self.total, self.total_interval
        index = pd.MultiIndex.from_product([self.outputs, self.parameters])
        index.names = ["output", "parameter"]
        columns = ["first", "first_low", "first_high", "total", "total_low", "total_high"]
        return pd.DataFrame(np.dstack(parts).reshape(-1, 6), index, columns)

    def __getitem__(self, output: str) -> "pd.DataFrame":
        """The rows of one output."""
        if output not in self.outputs:
            raise unknown_name("output", output, self.outputs)
        return self.to_pandas().xs(output)

    def __repr__(self) -> str:
        def cell(value: np.ndarray, interval: np.ndarray, at: tuple) -> str:
            spread = interval[at][1] - value[at]
            return "none" if np.isnan(value[at]) else f"{value[at]:z.3f} ± {spread:.3f}"

        rows = [
            (
                self.outputs[at[0]] if at[1] == 0 else "",
                self.parameters[at[1]],
                cell(self.first, self.first_interval, at),
                cell(self.total, self.total_interval, at),
            )
            for _, at in zip(range(_ROWS_SHOWN), np.ndindex(self.first.shape), strict=False)
        ]
        samples, runs = self.sweep.shape
        lines = [
            f"Sobol indices from {samples:,} samples ({samples * runs:,} members), "
            f"with {100 * self.level:g}% intervals",
            format_table(["output", "parameter", "first order", "total"], rows),
        ]
        if self.first.size > len(rows):
            lines.append(f"and {self.first.size - len(rows)} more rows")
        return "\n".join([*lines, *self.notes])


def sobol_indices(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    ranges: Mapping[str, Any],
    samples: int = 4096,
    sampling: str = "sobol",
    seed: int = 0,
    reduce: Reducer | Sequence[Reducer] = "final",
    threshold: float | None = None,
    transient: float | None = None,
    level: float = 0.95,
    fill: float | None = None,
    throw: bool = True,
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: Progress | bool | None = None,
    **options: Any,
) -> SobolIndices:
    """How much of each output's variance is due to each parameter, drawn independently.

    Args:
        samples: A power of two. The sweep has `samples * (len(ranges) + 2)` members.
        level: The confidence level of the intervals.
        fill: The value that stands for an output that is not finite, as those of a failed
            member. Such members are never left out, as that would bias the indices.
        throw: Whether such members raise, without `fill`. Otherwise the indices are NaN.

    The other arguments are those of `sweep`.
    """
    level = check_level(level)
    fill = None if fill is None else float(check_scalar(fill, "fill", "real"))
    design = SaltelliDesign(ranges, samples, sampling, seed)
    job = Job(model, x0, ts, design, reduce, threshold, transient, options)
    require_memory(64 * samples * design.shape[1], "Estimating the indices", "Use fewer samples.")
    result = run_job(job, out, chunk_size, progress)

    resolution = 10 * float(make_options(rtol=options.get("rtol")).rtol)
    estimates = np.full((len(result.outputs), 4, len(design.names)), np.nan)
    incomplete, constant, faint = [], [], []
    for row, name in enumerate(result.outputs):
        values = result[name].astype(float)
        if not (finite := np.isfinite(values)).all():
            incomplete.append(name)
            if fill is None:
                continue
            values[~finite] = fill
        if np.ptp(values[:, :2]) == 0:
            constant.append(name)
            continue
        # The indices have no units, and squares of the raw values could leave the range.
        values /= np.abs(values).max()
        if values[:, :2].std() < resolution:
            faint.append(name)
        estimates[row] = estimate(values)

    notes = [_incomplete_note(result, incomplete, fill)] if incomplete else []
    ok = not incomplete or fill is not None
    if throw and not ok:
        raise ComputationError(notes[0])
    if constant:
        notes.append(f"No variance was found in {listing(constant)}, so there are no indices.")
    if faint:
        notes.append(
            f"The variance of {listing(faint)} may be only the solver's error: lower rtol and "
            "compare."
        )
    first, first_error, total, total_error = estimates.swapaxes(0, 1)
    sides = statistics.NormalDist().inv_cdf((1 + level) / 2) * np.array([-1, 1])
    return SobolIndices(
        outputs=result.outputs,
        parameters=design.names,
        first=first,
        total=total,
        first_interval=first[..., None] + first_error[..., None] * sides,
        total_interval=total[..., None] + total_error[..., None] * sides,
        level=level,
        ok=ok,
        notes=tuple(notes),
        sweep=result,
    )


def estimate(values: Float[np.ndarray, "samples runs"]) -> Float[np.ndarray, "4 parameters"]:
    """First-order indices, their standard errors, total indices and theirs.

    The estimators are those that SciPy takes from Saltelli et al. (2010). Each is a ratio of two
    means over the samples, so the delta method gives its error with no resampling.
    """
    centred = values - values[:, :2].mean()
    a, b, mixed = centred[:, :1], centred[:, 1:2], centred[:, 2:]
    squares = (a**2 + b**2) / 2
    variance, rows = squares.mean(), []
    for terms in (b * (mixed - a), (mixed - a) ** 2 / 2):
        index = terms.mean(axis=0) / variance
        influence = (terms - index * squares) / variance
        rows += [index, influence.std(axis=0, ddof=1) / np.sqrt(len(values))]
    return np.array(rows)


def _incomplete_note(result: Sweep, outputs: list[str], fill: float | None) -> str:
    members = sum(result.counts.values())
    lacking = members - min(result.summary[name]["count"] for name in outputs)
    failures = ", ".join(f"{n:,} {status}" for status, n in result.counts.items() if status != "ok")
    fact = (
        f"{lacking:,} of {members:,} members have no finite value of {listing(outputs)}"
        f"{f' ({failures})' if failures else ''}."
    )
    if fill is not None:
        return f"{fact} They count as {fill:g}."
    return (
        f"{fact} Leaving them out would bias the indices: narrow the ranges, or say with fill "
        "what value they stand for."
    )
