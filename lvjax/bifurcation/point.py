"""A bifurcation point."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.models import Model
from lvjax.models.arrays import AnyArray, is_traced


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
