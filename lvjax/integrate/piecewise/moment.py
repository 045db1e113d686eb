"""One member's equations during one step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.integrate.options import Options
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


class Moment(System):
    """A `System` that is told what it cannot know from the time and the state.

    Attributes:
        past: What each delayed term reads, and below it, if probed, the probe's tangent of that.
        windows: The times between which each of the timetable's clocks now runs.
        gone: The species that fell below their threshold.
    """

    past: Float[Array, "layers terms"]
    windows: Windows
    gone: Bool[Array, " state"]

    def reading(self, past: Float[Array, "layers terms"]) -> "Moment":
        return dataclasses.replace(self, past=past)

    def probe_tangent(
        self, function: Callable[[System, Coordinates], Any], y: Coordinates
    ) -> tuple:
        frozen, (w, tangent) = lax.stop_gradient((self, jnp.split(y, 2)))
        value, slope = jax.jvp(
            lambda model, w, past: function(frozen.reading(past).with_model(model), w),
            (frozen.model, w, frozen.past[:1]),
            (generic_direction(frozen.model), tangent, frozen.past[1:]),
        )
        return value, jnp.where(jnp.isfinite(slope), slope, 0)

    def tolerance(self, y0: Coordinates, y1: Coordinates, options: Options) -> Coordinates:
        allowed = super().tolerance(y0, y1, options)
        free, count, rows = (
            structure_of(self.model).free_count,
            len(self.model.species),
            len(self.w0),
        )
        if rows == count:
            return allowed
        # A tally starts from nothing, but need be no more accurate than what it will replace.
        tallies = jnp.maximum(allowed[count:rows], allowed[free:count])
        return jnp.concatenate([allowed[:count], tallies, allowed[rows:]])

    def _state_rates(self, s: PerMember, w: Coordinates) -> Coordinates:
        model, t, x = self.model, self.t0 + s, self.abundance(w)
        timetable, past = timetable_of(model, self.windows), self.past[0]

        def rates(method: str, x: Coordinates, past: Array) -> Coordinates:
            return rates_given_past(model, method, t, x, past, timetable)

        if structure_of(model).delayed:
            rows, lags = np.array(structure_of(model).delayed_species), delays_of(model)
            past = jnp.where(lags == 0, x[rows], past)
            slope = lax.stop_gradient(jnp.nan_to_num(rates("vector_field", x, past)[rows]))
            past = _sliding_back(past, jnp.where(lags == 0, lags, 0), slope)
        changes = by_kind(
            model,
            lambda: rates("per_capita", with_trace_of_absent(model, x, self.scale == 0), past),
            lambda: rates("vector_field", x, past) / self._unit,
        )
        return (
            changes if structure_of(model).extinction is None else jnp.where(self.gone, 0, changes)
        )


@jax.custom_jvp
def _sliding_back(value: Array, zero_lag: Array, slope: Array) -> Array:
    """`value`, with the derivative in a delay that is zero. Only a derivative computes `slope`."""
    return value


@_sliding_back.defjvp
def _sliding_back_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, zero_lag, slope = primals
    return value - zero_lag * slope, tangents[0] - tangents[1] * slope
