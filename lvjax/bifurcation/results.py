"""Bifurcation points, branches of equilibria and of cycles, and the diagram that they make."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.models import Model
from lvjax.models.arrays import AnyArray, is_traced

Row = Float[np.ndarray, " samples"]
Table = Float[np.ndarray, "samples species"]


class Point(eqx.Module):
    """A parameter value at which the dynamics change. Numbers that do not apply are NaN.

    Attributes:
        kind: Of equilibria, "fold", "branch" or "hopf"; of cycles, "cycle_fold", "period_doubling",
            "cycle_branch" or "torus"; in two parameters, "cusp", "bogdanov_takens" or
            "generalized_hopf".
        varied: The parameters that were varied; `value` is that of the first.
        model: The model at the point.
        x: The equilibrium, or one state on the cycle.
        frequency: At a Hopf point, the angular frequency of the cycles that are born.
        lyapunov_coefficient: At a Hopf point, the first one, in Kuznetsov's scaling with a unit
            eigenvector. Negative is supercritical.
    """

    kind: str = eqx.field(static=True)
    varied: tuple[str, ...] = eqx.field(static=True)
    model: Model
    value: Float[AnyArray, ""]
    x: Float[AnyArray, " species"]
    ok: Bool[AnyArray, ""] = True
    frequency: Float[AnyArray, ""] = math.nan
    period: Float[AnyArray, ""] = math.nan
    lyapunov_coefficient: Float[AnyArray, ""] = math.nan

    @property
    def params(self) -> dict[str, Any]:
        """The value of each varied parameter."""
        return {name: np.asarray(self.model.get(name))[()] for name in self.varied}

    @property
    def description(self) -> str:
        """The kind in words, with a Hopf point's criticality."""
        if self.kind != "hopf" or np.isnan(self.lyapunov_coefficient):
            return self.kind.replace("_", " ")
        words = {-1: "supercritical", 0: "degenerate", 1: "subcritical"}
        return f"{words[int(np.sign(self.lyapunov_coefficient))]} hopf"

    def to_pandas(self) -> "pd.DataFrame":
        """One row; after `vmap`, one for each member."""
        members = np.ndindex(np.shape(self.value))
        points = [jax.tree.map(functools.partial(_member, index), self) for index in members]
        return points_to_pandas(points, self.varied, self.model.species)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"Point({self.kind} in {', '.join(self.varied)}, shape {np.shape(self.value)})"
        return format_points([self])


def hopf_numbers(frequency: Any, lyapunov_coefficient: Any) -> dict[str, Any]:
    """The fields of a `Point` that only a Hopf point has."""
    period = 2 * math.pi / frequency
    return {"frequency": frequency, "period": period, "lyapunov_coefficient": lyapunov_coefficient}


def is_found(point: Any, *kinds: str) -> bool:
    """Whether `point` is a single point, of one of these kinds, that was found."""
    single = isinstance(point, Point) and not np.ndim(point.value)
    return single and point.kind in kinds and bool(point.ok)


def format_points(points: Sequence[Point]) -> str:
    """A table of points of one model."""
    if not points:
        return "No bifurcation point was found."
    species = points[0].model.species[:8]
    rows = [
        (
            point.description,
            *(f"{value:.10g}" for value in point.params.values()),
            *np.asarray(point.x)[:8].tolist(),
            "" if np.isnan(point.period) else float(point.period),
        )
        for point in points
    ]
    return format_table(["point", *points[0].varied, *species, "period"], rows)


def points_to_pandas(
    points: Sequence[Point], varied: Sequence[str], species: Sequence[str]
) -> "pd.DataFrame":
    """One row a point."""
    numbers = ["frequency", "period", "lyapunov_coefficient"]
    rows = [
        (p.kind, *p.params.values(), *np.asarray(p.x), *(float(getattr(p, n)) for n in numbers))
        for p in points
    ]
    return pd.DataFrame(rows, columns=["kind", *varied, *species, *numbers])


def _member(index: tuple[int, ...], leaf: Any) -> Any:
    return np.asarray(leaf)[index] if np.ndim(leaf) else leaf


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _BranchBase:
    """Samples in order along a branch, its bifurcation points among them.

    Attributes:
        values: The parameter's values.
        stability: "stable", "unstable" or "neutral" at each, or "undecided" where there is no
            finite Jacobian. A bifurcation point is neutral, unless it is unstable in another
            direction.
        present: The species that are above zero.
        ends: Why the first and the last sample end the branch.
    """

    parameter: str
    species: tuple[str, ...]
    present: tuple[str, ...]
    values: Row
    stability: np.ndarray
    points: tuple[Point, ...]
    ends: tuple[str, str]
    notes: tuple[str, ...]

    @property
    def stable(self) -> Bool[np.ndarray, " samples"]:
        return self.stability == "stable"

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return "\n".join([_format_branches([self]), format_points(self.points), *self.notes])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(_BranchBase):
    """A curve of equilibria.

    It ends at the "range", on a "boundary" where a species reaches zero, as "unbounded", as a
    "closed" loop, with "no convergence", or after "too many points".
    """

    xs: Table
    eigenvalues: Complex[np.ndarray, "samples species"]
    _solve: Callable[[float], list[Equilibrium]]

    def at(self, value: float) -> list[Equilibrium]:
        """The branch's equilibria at one value of the parameter, solved for, not interpolated."""
        return self._solve(value)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a sample."""
        numbers = np.column_stack([self.values, self.xs])
        table = pd.DataFrame(numbers, columns=[self.parameter, *self.species])
        facts = {"stability": self.stability, "largest_real_part": self.eigenvalues[:, 0].real}
        return pd.concat([table, pd.DataFrame(facts)], axis=1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleBranch(_BranchBase):
    """A curve of periodic orbits, from the Hopf point at which they are born.

    It ends at the "range", in another "hopf" point, with a "diverging period", on a "boundary"
    where a species fades out, with "no convergence", or after "too many points".

    Attributes:
        multipliers: By descending modulus, the trivial 1 among them.
    """

    periods: Row
    least: Table
    greatest: Table
    multipliers: Complex[np.ndarray, "samples species"]
    _solve: Callable[[float], list[Cycle]]

    def at(self, value: float) -> list[Cycle]:
        """The branch's cycles at one value of the parameter, solved for, not interpolated."""
        return self._solve(value)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a cycle."""
        extremes = [f"{word} {name}" for word in ("least", "greatest") for name in self.species]
        numbers = np.column_stack([self.values, self.periods, self.least, self.greatest])
        table = pd.DataFrame(numbers, columns=[self.parameter, "period", *extremes])
        ones = self.multipliers == 1
        others = np.where(ones & (np.cumsum(ones, axis=1) == 1), 0, self.multipliers)
        facts = {"stability": self.stability, "largest_multiplier": np.abs(others).max(axis=1)}
        return pd.concat([table, pd.DataFrame(facts)], axis=1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """Everything found as one parameter runs over `span`. `points` are in order of value."""

    parameter: str
    span: tuple[float, float]
    species: tuple[str, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[CycleBranch, ...]
    points: tuple[Point, ...]
    notes: tuple[str, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each bifurcation point."""
        return points_to_pandas(self.points, [self.parameter], self.species)

    def tables(self) -> dict[str, "pd.DataFrame"]:
        """The "points", the "equilibria" and the "cycles", the last two indexed by branch."""
        tables = {"points": self.to_pandas()}
        kinds: dict[str, Any] = {"equilibria": self.branches, "cycles": self.cycles}
        for name, branches in kinds.items():
            if branches:
                parts = {number: branch.to_pandas() for number, branch in enumerate(branches)}
                tables[name] = pd.concat(parts, names=["branch", "sample"])
        return tables

    def __repr__(self) -> str:
        heading = f"Diagram in {self.parameter} from {self.span[0]:g} to {self.span[1]:g}"
        branches = _format_branches([*self.branches, *self.cycles])
        return "\n".join([heading, format_points(self.points), "", branches, *self.notes])


def _format_branches(branches: list) -> str:
    rows = [
        (
            f"{'cycles' if isinstance(branch, CycleBranch) else 'equilibria'} of "
            f"{', '.join(branch.present) or 'no species'}",
            *(f"{branch.values[i]:.6g} ({branch.ends[i]})" for i in (0, -1)),
            ", ".join(dict.fromkeys(word for word in branch.stability if word != "neutral"))
            or "neutral",
        )
        for branch in branches[:40]
    ]
    more = f"\nand {len(branches) - 40} more branches" * (len(branches) > 40)
    return format_table(["branch", "from", "to", "stability"], rows) + more
