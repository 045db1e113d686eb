"""A fit's uncertainty, carried through to a bifurcation point."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lvjax.analysis.uncertain import uncertain_model
from lvjax.bifurcation.control import FreeParameter, same_values, scalar_address, with_value
from lvjax.bifurcation.defining import DefiningSystem
from lvjax.bifurcation.equilibrium_curve import Face
from lvjax.bifurcation.results import Point, is_found
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError
from lvjax.models import Model, with_parameters
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout
from lvjax.models.parameters import START, Address

# A draw's parameters are approached in stages, so that Newton's method stays with the same point.
_STAGES = 6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Threshold:
    """An interval for a bifurcation value, and for its `margin` over the parameter's own value.

    Attributes:
        interval: Of `value`, at `level`; `margin_interval` is that of `margin`.
        missing: The share of draws in which the point was not found; they are left out.
        warnings: The fit's doubts about itself, which hold for this interval too.
    """

    kind: str
    parameter: str
    level: float
    value: float
    stderr: float
    interval: tuple[float, float]
    margin: float
    margin_interval: tuple[float, float]
    missing: float
    warnings: tuple[str, ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        """A row for the threshold and one for the margin."""
        rows = [(self.value, *self.interval), (self.margin, *self.margin_interval)]
        return pd.DataFrame(rows, ["threshold", "margin"], ["estimate", "low", "high"])

    def __repr__(self) -> str:
        title = f"{self.kind} in {self.parameter}"
        header = [title, "estimate", f"{100 * self.level:g}% from", "to"]
        lines = [format_table(header, self.to_pandas().itertuples(), digits=4)]
        if np.isinf(self.stderr):
            lines.append("Warning: the threshold depends on what the data cannot determine.")
        elif self.margin_interval[0] < 0 < self.margin_interval[1]:
            lines.append("The data do not settle on which side of the threshold the system lies.")
        if self.missing:
            lines.append(
                f"Warning: in {100 * self.missing:.2g}% of the draws the point was not found."
            )
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def threshold_interval(
    source: Any, point: Point, *, level: float = 0.95, series: int | str = 0
) -> Threshold:
    """How well the data place a Hopf point, fold or invasion threshold of the fitted model.

    Args:
        source: A `Fit`, whose covariance is carried through to first order; or the result of
            `bootstrap` or `sample`, in each of whose draws the point is found again.
        point: A point of `fit.model`, from `find_hopf`, `find_fold` or `diagram`. Where a
            `Scenario` with noise was fitted, it is a point of `fit.model.at(0)`.
        series: Whose model the point belongs to, where series differ.
    """
    samples = getattr(source, "samples", None)
    fit = source if samples is None else getattr(source, "fit", None)
    if (known := uncertain_model(fit, series, level, samples)) is None:
        raise InputError(
            "threshold_interval needs a fit that converged, or a bootstrap or posterior of one."
        )
    if not is_found(point, "hopf", "fold", "branch"):
        raise InputError(
            "threshold_interval needs one Hopf, fold or branch point, in one parameter: from "
            "find_hopf or find_fold on fit.model, or one of diagram.points."
        )
    model, row, places, half_width = known.model, known.row, known.places, known.half_width
    address, value = scalar_address(model, point.varied[0]), float(point.value)
    there = with_value(model, address, np.float64(value))
    if not same_values(there, point.model):
        raise InputError("The point was not found in the fitted model: use fit.model.")
    x, column = np.asarray(point.x), int(Layout(model).locate(str(address)))

    # The derivatives of the threshold and of the margin in each estimate.
    slopes = np.asarray(_slope(there, x, row, address, point.kind)) @ places
    slopes = np.stack([slopes, slopes - places[column]])
    if not np.isfinite(slopes).all():
        raise ComputationError(
            "The point is degenerate, so it does not move smoothly with the parameters."
        )
    errors = np.sqrt(np.sum(slopes @ known.covariance * slopes, axis=1))
    relative = np.abs(slopes * known.estimates)
    involved = relative[:, known.undetermined] > 1e-6 * relative.max(axis=1, keepdims=True)
    errors[involved.any(axis=1)] = np.inf
    margin, missing = value - row[column], 0.0
    ends = np.array([value, margin])[:, None] + half_width * errors[:, None] * np.array([-1, 1])
    if model.parameter_specs[address.name].constraint != "real" and value > 0:
        ends[0] = value * np.exp((ends[0] - value) / value)

    if (rows := known.draws) is not None:
        found = np.asarray(_in_draws(there, x, row, rows, address, point.kind))
        draws, missing = np.stack([found, found - rows[:, column]]), float(np.isnan(found).mean())
        if missing > 0.5:
            raise ComputationError(
                f"The point was not found in {100 * missing:.0f}% of the draws: the data do not "
                "show that it exists."
            )
        sampled = np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=1).T
        ends = np.where(np.isinf(errors)[:, None], ends, sampled)
        errors = np.where(np.isinf(errors), np.inf, np.nanstd(draws, axis=1))
    interval, margin_interval = ((float(low), float(high)) for low, high in ends)
    return Threshold(
        point.kind,
        str(address),
        level,
        value,
        float(errors[0]),
        interval,
        float(margin),
        margin_interval,
        missing,
        known.warnings,
    )


def _set_up(
    model: Model, x: Array, address: Address, kind: str
) -> tuple[DefiningSystem, FreeParameter, Array, Any]:
    """The defining system at the point, and the family of models for a row of parameters."""
    face, z = Face.logarithmic(x, x > 0)
    free, u = FreeParameter.around(model, address)
    system, unknowns = DefiningSystem.near(kind, model, face, z)

    def family(row: Array) -> Any:
        values = Layout(model).split(row)
        del values[START]
        return lambda u: free.apply(with_parameters(model, values), u)

    return system, free, jnp.append(unknowns, u), family


@eqx.filter_jit
def _slope(model: Model, x: AnyArray, row: AnyArray, address: Address, kind: str) -> Array:
    """The derivative of the bifurcation value in each column of `row`."""
    system, free, root, family = _set_up(model, x, address, kind)
    return jax.grad(lambda row: free.value(system.tracked(family(row), root)[-1]))(row)


@eqx.filter_jit
def _in_draws(
    model: Model, x: AnyArray, row: AnyArray, rows: AnyArray, address: Address, kind: str
) -> Array:
    """The bifurcation value for each of `rows`; NaN where the point is not found."""
    system, free, start, family = _set_up(model, x, address, kind)

    def one(target: Array) -> Array:
        def stage(root: Array, share: Array) -> tuple[Array, Array]:
            return system.solve(family(row + share * (target - row)), root[:-1], root[-1])

        root, converged = lax.scan(stage, start, jnp.arange(1, _STAGES + 1) / _STAGES)
        z, _, kappa = system.split(root)
        real = converged[-1] & ~(system.face.present & (z <= 0)).any() & (kappa >= 0)
        return jnp.where(real, free.value(root[-1]), jnp.nan)

    return lax.map(one, rows, batch_size=256)
