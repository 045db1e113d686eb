"""One member's equations between two breaks, and one step of them with its dense output."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.integrate.options import Options
from lvjax.integrate.runge_kutta import (
    Polynomial,
    change_polynomial,
    diffrax_step,
    runge_kutta_step,
)
from lvjax.integrate.system import (
    Coordinates,
    PerMember,
    System,
    by_kind,
    generic_direction,
    with_trace_of_absent,
)
from lvjax.models import delays_of, rates_given_past, structure_of, timetable_of
from lvjax.models.scenario.timetable import Windows

Scalar = Float[Array, ""]
Rows = Float[Array, " rows"]
Delayed = Float[Array, "layers terms"]
"""The value of each delayed term, and below it the control tangent's, if the system has one."""


class PiecewiseSystem(System):
    """A `System` that is told what it cannot know from the time and the state.

    Attributes:
        windows: The times between which each of the timetable's clocks now runs.
        gone: The species that fell below their extinction threshold.
        delayed: The delayed terms, which `given` sets for one evaluation of the rates.
    """

    windows: Windows
    gone: Bool[Array, " state"]
    delayed: Delayed

    def given(self, delayed: Delayed) -> "PiecewiseSystem":
        return dataclasses.replace(self, delayed=delayed)

    def along_tangent(
        self, function: Callable[[System, Coordinates], Any], y: Coordinates
    ) -> tuple:
        frozen, (w, tangent) = lax.stop_gradient((self, jnp.split(y, 2)))
        value, slope = jax.jvp(
            lambda model, w, delayed: function(frozen.given(delayed).with_model(model), w),
            (frozen.model, w, frozen.delayed[:1]),
            (generic_direction(frozen.model), tangent, frozen.delayed[1:]),
        )
        return value, jnp.where(jnp.isfinite(slope), slope, 0)

    def tolerance(self, y0: Coordinates, y1: Coordinates, options: Options) -> Coordinates:
        allowed = super().tolerance(y0, y1, options)
        free, count = structure_of(self.model).free_count, len(self.model.species)
        rows = len(self.w0)
        if rows == count:
            return allowed
        # An accumulator starts from zero, but need be no more accurate than what it will replace.
        accumulators = jnp.maximum(allowed[count:rows], allowed[free:count])
        return jnp.concatenate([allowed[:count], accumulators, allowed[rows:]])

    def state_rates(self, s: PerMember, w: Coordinates) -> Coordinates:
        model, t, x = self.model, self.t0 + s, self.abundance(w)
        has, timetable = structure_of(model), timetable_of(model, self.windows)
        past = self.delayed[0]

        def rates(method: str, x: Coordinates, past: Array) -> Coordinates:
            return rates_given_past(model, method, t, x, past, timetable)

        if has.delayed:
            rows, lags = np.array(has.delayed_species), delays_of(model)
            past = jnp.where(lags == 0, x[rows], past)
            slope = lax.stop_gradient(jnp.nan_to_num(rates("vector_field", x, past)[rows]))
            past = _at_zero_lag(past, jnp.where(lags == 0, lags, 0), slope)
        changes = by_kind(
            model,
            lambda: rates("per_capita", with_trace_of_absent(model, x, self.scale == 0), past),
            lambda: rates("vector_field", x, past) / self.unit,
        )
        return changes if has.extinction is None else jnp.where(self.gone, 0, changes)


class DenseStep(NamedTuple):
    """The state and the scales after a step, its estimated error, and the state during it."""

    y: Rows
    scale: Float[Array, " state"]
    error: Rows
    path: Polynomial


class DelayEquations(NamedTuple):
    """A system together with the function that gives its delayed terms at any elapsed time."""

    system: PiecewiseSystem
    delayed: Callable[[Scalar], Delayed]

    def rates(self, s: Scalar, y: Rows) -> Rows:
        return self.system.given(self.delayed(s)).rates(s, y)


def dense_step(
    equations: DelayEquations, s: Scalar, y: Rows, h: Scalar, options: Options
) -> DenseStep:
    """Step by `h` from (s, y) with the solver of `options`."""
    system = equations.system
    if isinstance(options.solver, diffrax.AbstractERK):

        def rates(s: Scalar, y: Rows, delayed: Delayed) -> Rows:
            return system.given(delayed).rates(s, y)

        y1, error, stages = runge_kutta_step(rates, s, y, h, options, delayed=equations.delayed)
        change = change_polynomial(stages, h, options)
    else:
        y1, error, polynomial = diffrax_step(equations, s, y, h, options)
        change = polynomial()
    return DenseStep(y1, system.scale, error, jnp.concatenate([change[:1] + y, change[1:]]))


@jax.custom_jvp
def _at_zero_lag(value: Array, zero_lag: Array, slope: Array) -> Array:
    """`value`, with the derivative in a delay that is zero. Only a derivative computes `slope`."""
    return value


@_at_zero_lag.defjvp
def _at_zero_lag_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, zero_lag, slope = primals
    return value - zero_lag * slope, tangents[0] - tangents[1] * slope
