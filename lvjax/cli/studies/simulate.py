"""The simulate study: one trajectory, or an ensemble of them."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import lvjax as lv
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Drawing, StudyResult, attributes
from lvjax.cli.run_options import RunTable, remedy_for
from lvjax.cli.schema import Count, Grid, Study, Values, expand
from lvjax.cli.studies.panels import draw_over_time, one_panel
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import InputError

MAX_VALUES = 5_000_000
"""Members x times x species. Past this, text files are the wrong form for a result."""

_MEMBERS_SHOWN, _SPECIES_SHOWN = 20, 6
_PATHS_FOR_A_BAND = 20


class SimulateTable(RunTable):
    """The arguments of `simulate` and `ensemble`."""

    times: Values
    grid: Grid | None = None
    t0: float | None = None
    history_steps: Count | None = None
    max_dt: float | None = None
    log_plot: bool = False


class SimulateStudy(Study):
    """A config with study = "simulate"."""

    model: ModelTable
    simulate: SimulateTable

    def run(self, base: Path, progress: Progress) -> StudyResult:
        from lvjax.models import member_counts, structure_of

        files = Files(base)
        table, model = self.simulate, self.model.build(files)
        times = expand(table.times)
        grid = {name: expand(values) for name, values in (table.grid or {}).items()}
        drawn = max(member_counts(model).values(), default=0)
        members = math.prod(map(len, grid.values())) * max(drawn, table.members or 1)
        check_size(members, len(times), len(model.species))
        x0, options = table.start(model, "simulate"), table.arguments(model, "simulate")
        options |= table.given("t0", "max_dt", "history_steps")
        span = times.min() if table.t0 is None else table.t0, times.max()
        cautions = check_functions(model, *span)
        if many := bool(grid or drawn or table.members):
            progress(f"Simulating {members} members", 0, 0)
            sol = lv.ensemble(model, x0, times, grid=grid or None, **options)
        else:
            progress("Simulating", 0, 0)
            sol = lv.simulate(model, x0, times, throw=False, **options)

        tables = {
            "trajectory": sol.to_pandas,
            "log_trajectory": lambda: dataclasses.replace(sol, xs=sol.log_xs).to_pandas(),
        }
        summary = [str(model), *files.notes, str(sol)]
        if many:
            mortal = bool(self.model.given("interventions", "noise", "extinction_threshold"))
            tables["members"] = lambda: _member_table(sol, grid, mortal)
            summary += [_member_summary(sol, grid), *[_extinction_summary(sol)] * mortal]
        band = 0.9 if not grid and (table.members or 0) >= _PATHS_FOR_A_BAND else None
        plot = functools.partial(lv.plot.trajectory, sol, band=band)
        sizes = np.asarray(sol.xs)[np.asarray(sol.ok)] if np.any(sol.ok) else np.zeros(1)
        draw = functools.partial(draw_over_time, plot, sol.species, sizes, table.log_plot)
        figures: dict[str, Drawing] = {"trajectory": draw}
        if structure_of(model).coefficients and not drawn and span[0] < span[1]:
            figures["coefficients"] = one_panel(lv.plot.coefficients, model, span)
        return StudyResult(
            summary="\n".join(summary),
            results={
                "parameters": model.parameters,
                "grid": grid,
                "species": sol.species,
                "status": sol.status.name,
                **attributes(sol, "t_stop", "steps", "ts", "xs", "log_xs", "extinction_times"),
                "seed": options.get("key"),
                "notes": files.notes,
            },
            tables=tables,
            figures=figures,
            warnings=cautions + _warnings(sol),
            failure=_failure(sol),
        )


def check_size(members: int, times: int, species: int) -> None:
    """Refuse a result that is too large for text files."""
    if members * times * species > MAX_VALUES:
        raise InputError(
            f"The result would hold {members} members x {times} times x {species} species, past a "
            f"config's limit of {MAX_VALUES:,} numbers. Save fewer times, or call lvjax from "
            "Python."
        )


def check_functions(model: "lv.Model", start: float, end: float) -> list[str]:
    """Refuse a formula that leaves its parameter's range, and warn of records that fall short."""
    from lvjax.models import structure_of
    from lvjax.models.parameters import check_values

    structure, cautions = structure_of(model), []
    for address, function in structure.coefficients.items():
        if isinstance(function, lv.TimeFunction):
            constraint = structure.base.parameter_specs[address.partition("[")[0]].constraint
            values = np.asarray(function(np.linspace(start, end, 1025)))
            for extreme in values.min(), values.max():
                check_values(f"From t = {start:g} to {end:g}, {address}", extreme, constraint)
        elif isinstance(function, lv.Interpolated) and function.repeat_period is None:
            first, last = np.asarray(function.times)[[0, -1]]
            if start < first or (end > last and (function.method != "step" or start > last)):
                cautions.append(
                    f"{address} is given from t = {first:g} to {last:g}, but is used from "
                    f"{start:g} to {end:g}. Outside its times, the nearest value holds."
                )
    return cautions


def _member_table(
    sol: "lv.Solution", grid: Mapping[str, np.ndarray], extinctions: bool = False
) -> "pd.DataFrame":
    """For each member: its point of the grid, how it ended, and its last abundances."""
    by_species = {"last": np.asarray(sol.xs)[..., -1, :]}
    if extinctions:
        by_species["extinction time"] = np.asarray(sol.extinction_times)
    mesh = np.meshgrid(*grid.values(), indexing="ij")
    points = [p.repeat(sol.t_stop.size // p.size) for p in mesh]
    columns = [*points, sol.status.name, sol.t_stop]
    for values in by_species.values():
        columns += list(values.reshape(-1, len(sol.species)).T)
    table = pd.DataFrame(dict(enumerate(map(np.ravel, columns)))).rename_axis("member")
    headings = [f"{what} {name}" for what in by_species for name in sol.species]
    table.columns = [*grid, "status", "t_stop", *headings]
    return table


def _member_summary(sol: "lv.Solution", grid: Mapping[str, np.ndarray]) -> str:
    table = _member_table(sol, grid)
    shown = table.iloc[:_MEMBERS_SHOWN, : len(grid) + 2 + _SPECIES_SHOWN]
    text = format_table(["member", *shown.columns], shown.itertuples())
    if shown.shape != table.shape:
        text += "\n(cut short; --out saves the whole table as members.csv)"
    return text


def _extinction_summary(sol: "lv.Solution") -> str:
    rows = []
    times = np.asarray(sol.extinction_times).reshape(-1, len(sol.species))
    for name, own in zip(sol.species, times.T, strict=True):
        if (known := own[np.isfinite(own)]).size:
            quantiles = np.quantile(known, [0, 0.5, 1]).tolist()
            rows.append((name, f"{len(known)} of {len(own)}", *quantiles))
    if not rows:
        return "No species died out" + ("." if sol.ok.all() else " before its run ended.")
    more = f"\nand {len(rows) - _MEMBERS_SHOWN} more species" * (len(rows) > _MEMBERS_SHOWN)
    header = ["species", "died out in", "earliest", "median", "latest"]
    return format_table(header, rows[:_MEMBERS_SHOWN]) + more


def _warnings(sol: "lv.Solution") -> list[str]:
    if ((np.asarray(sol.xs) == 0) & np.isfinite(sol.log_xs)).any():
        return [
            "Some abundances are too small for floating point and read 0, though the species is "
            "present. Their logarithms are in log_xs and log_trajectory.csv."
        ]
    return []


def _failure(sol: "lv.Solution") -> str | None:
    failed = np.flatnonzero(~np.asarray(sol.ok))
    if not failed.size:
        return None
    first, who = sol, "The simulation"
    if sol.t_stop.ndim:
        first = sol[np.unravel_index(failed[0], sol.t_stop.shape)]
        who = f"{failed.size} of {sol.t_stop.size} members failed. The first, member {failed[0]},"
    return f"{who} ended in {first.status} at t = {first.t_stop:.10g}. {remedy_for(first.status)}"
