"""The simulate study: one trajectory, or an ensemble of them."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Report
from lvjax.cli.schema import SOLVERS, Count, NumbersOrNamed, Study, Table, Values, expand, one_of
from lvjax.cli.terminal import Progress
from lvjax.display import format_table
from lvjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from lvjax.integrate.solution import Solution

MAX_VALUES = 5_000_000
"""Members x times x species. Past this, text files are the wrong form for a result."""

_MEMBERS_SHOWN, _SPECIES_SHOWN = 20, 6


class SimulateTable(Table):
    """The arguments of `simulate` and `ensemble`."""

    x0: NumbersOrNamed
    times: Values
    grid: Annotated[dict[str, Values], Field(min_length=1, max_length=20)] | None = None
    t0: float | None = None
    solver: Annotated[str, one_of("solver", SOLVERS)] = "tsit5"
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None
    max_dt: float | None = None
    max_steps: Count | None = None
    log_plot: bool = False


class SimulateStudy(Study):
    """A config with study = "simulate"."""

    model: ModelTable
    simulate: SimulateTable

    def run(self, base: Path, progress: Progress) -> Report:
        import diffrax

        import lvjax as lv
        from lvjax.integrate.options import check_state

        table, model = self.simulate, self.model.build()
        times = expand(table.times)
        grid = {name: expand(values) for name, values in (table.grid or {}).items()}
        x0 = [table.x0] * len(model.species) if isinstance(table.x0, float) else table.x0
        drawn = max(model._member_counts().values(), default=0)
        members = math.prod(map(len, grid.values())) * max(drawn, 1)
        if members * len(times) * len(model.species) > MAX_VALUES:
            raise InputError(
                f"The result would hold {members} members x {len(times)} times x "
                f"{len(model.species)} species, past a config's limit of {MAX_VALUES:,} numbers. "
                "Save fewer times, or call lvjax.ensemble from Python."
            )
        # `ensemble` would take several starts for members, which the size check has not counted.
        check_state(model, x0, "simulate.x0")

        options = table.given("t0", "rtol", "atol", "dt", "max_dt", "max_steps")
        options["solver"] = getattr(diffrax, SOLVERS[table.solver])()
        if grid or drawn:
            progress(f"Simulating {members} members", 0, 0)
            sol = lv.ensemble(model, x0, times, grid=grid or None, **options)
        else:
            progress("Simulating", 0, 0)
            sol = lv.simulate(model, x0, times, throw=False, **options)

        tables = {
            "trajectory": sol.to_pandas,
            "log_trajectory": lambda: dataclasses.replace(sol, xs=sol.log_xs).to_pandas(),
        }
        summary = str(sol)
        if grid or drawn:
            tables["members"] = lambda: _member_table(sol, grid)
            summary += f"\n{_member_summary(sol, grid)}"
        return Report(
            summary=f"{model}\n{summary}",
            results={"parameters": model.parameters, "grid": grid, **_results(sol)},
            tables=tables,
            figures={
                "trajectory": lambda figure: lv.plot.trajectory(
                    sol, log=table.log_plot, ax=figure.subplots()
                )
            },
            warnings=_warnings(sol),
            failure=_failure(sol),
        )


def _results(sol: "Solution") -> dict[str, Any]:
    arrays = {name: getattr(sol, name) for name in ("t_stop", "steps", "ts", "xs", "log_xs")}
    return {"species": sol.species, "status": sol.status.name, **arrays}


def _member_table(sol: "Solution", grid: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """For each member: its point of the grid, how it ended, and its last abundances."""
    import pandas as pd

    last = np.asarray(sol.xs)[..., -1, :].reshape(-1, len(sol.species))
    points = np.meshgrid(*grid.values(), indexing="ij")
    columns = [*points, sol.status.name, sol.t_stop, *last.T]
    table = pd.DataFrame(dict(enumerate(map(np.ravel, columns)))).rename_axis("member")
    table.columns = [*grid, "status", "t_stop", *(f"last {name}" for name in sol.species)]
    return table


def _member_summary(sol: "Solution", grid: Mapping[str, np.ndarray]) -> str:
    table = _member_table(sol, grid)
    shown = table.iloc[:_MEMBERS_SHOWN, : len(grid) + 2 + _SPECIES_SHOWN]
    text = format_table(["member", *shown.columns], shown.itertuples())
    if shown.shape != table.shape:
        text += "\n(cut short; --out saves the whole table as members.csv)"
    return text


def _warnings(sol: "Solution") -> list[str]:
    if ((np.asarray(sol.xs) == 0) & np.isfinite(sol.log_xs)).any():
        return [
            "Some abundances are too small for floating point and read 0, though the species is "
            "present. Their logarithms are in log_xs and log_trajectory.csv."
        ]
    return []


def _failure(sol: "Solution") -> str | None:
    failed = np.flatnonzero(~np.asarray(sol.ok))
    if not failed.size:
        return None
    single = sol.t_stop.ndim == 0
    first = sol if single else sol[np.unravel_index(failed[0], sol.t_stop.shape)]
    who = "The simulation"
    if not single:
        who = f"{failed.size} of {sol.t_stop.size} members failed. The first, member {failed[0]},"
    remedy = first.status.message.replace("diffrax.Kvaerno5()", '"kvaerno5"')
    return f"{who} ended in {first.status} at t = {first.t_stop:.10g}. {remedy}"
