"""The recent steps of one member, from which its delayed terms are read.

Both tables are ring buffers, so memory is set by the steps within the longest delay. The second
lists the discontinuities: the steps that begin with a jump in the state or in a low derivative.
Each reaches the equations again one delay later, one derivative higher, and a step must end there.
A term passes them one by one and reads only between two of them, so it is never on the wrong side
of a jump, whatever the rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.integrate.piecewise.equations import Delayed, Scalar
from lvjax.integrate.runge_kutta import Polynomial, interpolate
from lvjax.models import Model, structure_of

Index = Int[Array, ""]
Lags = Float[Array, " terms"]

STATE_JUMPS, RATE_JUMPS, SMOOTH = 0, 1, 99
"""The order of a discontinuity: the lowest derivative that jumps."""

# Sums of many unrelated delays would crowd out all other steps. Error control sees to the rest.
_MOST_BREAKS = 130


class DelayBuffer(NamedTuple):
    """The stored steps, and the discontinuities (jumps) among them.

    Attributes:
        records: For each step and term: its start, its length, the species' scale and its path.
        stored: The number of steps stored so far, and `jump_count` that of jumps.
        jumps: Each jump's step number and order; `jump_times` has its time.
        passed: The jumps that each term has passed, and `floor` the step of the last of them.
        order: That of the jump at the present time, which the next stored step will carry.
    """

    starts: Float[Array, " capacity"]
    records: Float[Array, "capacity terms width"]
    stored: Index
    jump_times: Float[Array, " capacity"]
    jumps: Int[Array, "capacity 2"]
    jump_count: Index
    passed: Int[Array, " terms"]
    floor: Int[Array, " terms"]
    order: Index

    @classmethod
    def empty(cls, capacity: int, terms: int, coefficients: int, order: int) -> "DelayBuffer":
        zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros(terms, jnp.int32)
        return cls(
            starts=jnp.zeros(capacity),
            records=jnp.ones((capacity, terms, 3 + coefficients)),
            stored=zero,
            jump_times=jnp.zeros(capacity),
            jumps=jnp.zeros((capacity, 2), jnp.int32),
            jump_count=zero,
            passed=zeros,
            floor=zeros,
            order=zero + order,
        )

    def next_discontinuities(self, lags: Lags) -> Lags:
        """When the next jump reaches the equations through each term."""
        due = (self.passed < self.jump_count) & (lags > 0)
        return jnp.where(due, self.jump_times[self._place(self.passed)] + lags, jnp.inf)

    def after_passing(self, due: Bool[Array, " terms"]) -> "DelayBuffer":
        """The buffer once the terms in `due` have passed their next jump."""
        step, order = self.jumps[self._place(self.passed)].T
        return self._replace(
            passed=self.passed + due, floor=jnp.where(due, step, self.floor)
        ).with_jump(jnp.where(due, order + 1, SMOOTH).min())

    def with_jump(self, order: Array) -> "DelayBuffer":
        """The buffer with a jump of that order at the present time."""
        return self._replace(order=jnp.minimum(self.order, order).astype(jnp.int32))

    def read(
        self, model: Model, times: Lags, history: Callable[[Lags], Lags], layers: int
    ) -> Delayed:
        """Each term's abundance at its own time, and the control tangent of it."""
        ceiling = jnp.where(
            self.passed < self.jump_count, self.jumps[self._place(self.passed), 0], self.stored
        )
        step = self._search(lax.stop_gradient(times), ceiling)
        record = self.records[self._place(step), np.arange(len(times))].T
        (start, length, scale), paths = record[:3], record[3:].reshape(-1, layers, len(times))
        begun = self.passed > 0
        w, *tangent = interpolate(
            paths, jnp.where(begun, jnp.clip((times - start) / length, -1, 2), 0)
        )
        logarithmic = np.array(model.factored)[np.array(structure_of(model).delayed_species)]
        capped = jnp.minimum(jnp.where(logarithmic, w, 0), math.log(jnp.finfo(w.dtype).max) - 1)
        x = scale * (jnp.where(logarithmic, jnp.exp(capped), w) if logarithmic.any() else w)
        before = history(jnp.where(begun, 0, times))
        slopes = [
            jnp.where(begun, jnp.where(logarithmic, x, scale) * part, before) for part in tangent
        ]
        return jnp.stack([jnp.where(begun, x, before), *slopes])

    def with_step(
        self,
        model: Model,
        s: Scalar,
        h: Scalar,
        scale: Array,
        path: Polynomial,
        keep: Array,
        solver_order: int,
    ) -> "DelayBuffer":
        """The buffer with a step of `h` from `s` added, if `keep`. `scale` held during it."""
        rows, capacity = np.array(structure_of(model).delayed_species), len(self.starts)
        paths = path.reshape(len(path), -1, len(scale))[..., rows]
        head = jnp.stack(jnp.broadcast_arrays(s, h, scale[rows]))
        record = jnp.concatenate([head, paths.reshape(-1, len(rows))]).T
        tracked = keep & (self.order < _first_ignored_order(len(rows), solver_order))
        place = jnp.where(keep, self._place(self.stored), capacity)
        jump_place = jnp.where(tracked, self._place(self.jump_count), capacity)
        return self._replace(
            starts=self.starts.at[place].set(lax.stop_gradient(s), mode="drop"),
            records=self.records.at[place].set(record, mode="drop"),
            stored=self.stored + keep,
            jump_times=self.jump_times.at[jump_place].set(s, mode="drop"),
            jumps=self.jumps.at[jump_place].set(jnp.stack([self.stored, self.order]), mode="drop"),
            jump_count=self.jump_count + tracked,
            order=jnp.where(keep, SMOOTH, self.order),
        )

    def is_full(self, earliest: Scalar) -> Bool[Array, ""]:
        """Whether the next step would overwrite one that is needed from the time `earliest`."""
        second_oldest = self.starts[self._place(self.stored + 1)]
        return (self.stored >= len(self.starts)) & (second_oldest >= earliest)

    def _place(self, number: Array) -> Array:
        return number & (len(self.starts) - 1)

    def _search(self, times: Lags, ceiling: Array) -> Int[Array, " terms"]:
        """The last step that starts by each time, from the term's floor and below `ceiling`."""
        capacity, starts = len(self.starts), lax.stop_gradient(self.starts)

        def halve(turn: Array, found: Array) -> Array:
            further = found + (capacity >> (turn + 1)).astype(jnp.int32)
            fits = (further < ceiling) & (starts[self._place(further)] <= times)
            return jnp.where(fits, further, found)

        first = jnp.maximum(self.floor, self.stored - capacity)
        return lax.fori_loop(0, capacity.bit_length() - 1, halve, first)


def _first_ignored_order(terms: int, solver_order: int) -> int:
    """Jumps below this order are tracked. A solver is blind to those beyond its own."""
    affordable = (
        d for d in range(solver_order, 2, -1) if math.comb(terms + d - 1, terms) <= _MOST_BREAKS
    )
    return next(affordable, 2)
