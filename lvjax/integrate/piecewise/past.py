"""The recent steps of one member, from which its delayed terms are read.

Both tables are rings, so memory is set by the steps within the longest delay. The second holds
the marks: the steps that begin with a jump in the state or in a low derivative. A mark reaches the
equations again one delay later, one derivative higher, and the solver must land there. Each term
passes the marks one by one and reads only between two of them, so it is never on the wrong side
of a jump, whatever the rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.integrate.piecewise.dense import Scalar, Step, along
from lvjax.models import Model, structure_of

Index = Int[Array, ""]
Lags = Float[Array, " terms"]

STATE_JUMPS, RATE_JUMPS, SMOOTH = 0, 1, 99
"""The lowest derivative that jumps at some time."""

# Sums of many unrelated delays would crowd out all other steps. Error control sees to the rest.
_MOST_LANDINGS = 130


class Past(NamedTuple):
    """The stored steps and marks.

    Attributes:
        records: For each step and term: its start, its length, the species' scale and its path.
        stored: The steps stored so far, and `marked` the marks.
        marks: Each mark's step number and level; `mark_times` has its time.
        passed: The marks that each term has passed, and `floor` the step of the last of them.
        level: The level of the present time, which the next stored step will carry.
    """

    starts: Float[Array, " capacity"]
    records: Float[Array, "capacity terms width"]
    stored: Index
    mark_times: Float[Array, " capacity"]
    marks: Int[Array, "capacity 2"]
    marked: Index
    passed: Int[Array, " terms"]
    floor: Int[Array, " terms"]
    level: Index

    @classmethod
    def empty(cls, capacity: int, terms: int, coefficients: int, level: int) -> "Past":
        zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros(terms, jnp.int32)
        return cls(
            starts=jnp.zeros(capacity),
            records=jnp.ones((capacity, terms, 3 + coefficients)),
            stored=zero,
            mark_times=jnp.zeros(capacity),
            marks=jnp.zeros((capacity, 2), jnp.int32),
            marked=zero,
            passed=zeros,
            floor=zeros,
            level=zero + level,
        )

    def next_landings(self, lags: Lags) -> Lags:
        """When each term meets its next mark."""
        due = (self.passed < self.marked) & (lags > 0)
        return jnp.where(due, self.mark_times[self._place(self.passed)] + lags, jnp.inf)

    def passing(self, landed: Bool[Array, " terms"]) -> "Past":
        """The past once the terms in `landed` have met their next mark."""
        step, level = self.marks[self._place(self.passed)].T
        return self._replace(
            passed=self.passed + landed, floor=jnp.where(landed, step, self.floor)
        ).noting(jnp.where(landed, level + 1, SMOOTH).min())

    def noting(self, level: Array) -> "Past":
        """The past with a jump of that level at the present time."""
        return self._replace(level=jnp.minimum(self.level, level).astype(jnp.int32))

    def read(
        self, model: Model, times: Lags, history: Callable[[Lags], Lags], layers: int
    ) -> Float[Array, "layers terms"]:
        """Each term's abundance at its own time, and the probe's tangent of it."""
        ceiling = jnp.where(
            self.passed < self.marked, self.marks[self._place(self.passed), 0], self.stored
        )
        step = self._search(lax.stop_gradient(times), ceiling)
        record = self.records[self._place(step), np.arange(len(times))].T
        (start, length, scale), paths = record[:3], record[3:].reshape(-1, layers, len(times))
        begun = self.passed > 0
        w, *tangent = along(paths, jnp.where(begun, jnp.clip((times - start) / length, -1, 2), 0))
        logarithmic = np.array(model.factored)[np.array(structure_of(model).delayed_species)]
        capped = jnp.minimum(jnp.where(logarithmic, w, 0), math.log(jnp.finfo(w.dtype).max) - 1)
        x = scale * (jnp.where(logarithmic, jnp.exp(capped), w) if logarithmic.any() else w)
        before = history(jnp.where(begun, 0, times))
        slopes = [
            jnp.where(begun, jnp.where(logarithmic, x, scale) * part, before) for part in tangent
        ]
        return jnp.stack([jnp.where(begun, x, before), *slopes])

    def storing(
        self, model: Model, s: Scalar, h: Scalar, step: Step, keep: Array, order: int
    ) -> "Past":
        """The past with a step from `s` added, if `keep`. `step.scale` held during it."""
        rows, capacity = np.array(structure_of(model).delayed_species), len(self.starts)
        paths = step.path.reshape(len(step.path), -1, len(step.scale))[..., rows]
        head = jnp.stack(jnp.broadcast_arrays(s, h, step.scale[rows]))
        record = jnp.concatenate([head, paths.reshape(-1, len(rows))]).T
        mark = keep & (self.level < _deepest_level(len(rows), order))
        place = jnp.where(keep, self._place(self.stored), capacity)
        mark_place = jnp.where(mark, self._place(self.marked), capacity)
        return self._replace(
            starts=self.starts.at[place].set(lax.stop_gradient(s), mode="drop"),
            records=self.records.at[place].set(record, mode="drop"),
            stored=self.stored + keep,
            mark_times=self.mark_times.at[mark_place].set(s, mode="drop"),
            marks=self.marks.at[mark_place].set(jnp.stack([self.stored, self.level]), mode="drop"),
            marked=self.marked + mark,
            level=jnp.where(keep, SMOOTH, self.level),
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


def _deepest_level(terms: int, order: int) -> int:
    """Jumps below this level are marked. A solver is blind to those beyond its order."""
    affordable = (
        d for d in range(order, 2, -1) if math.comb(terms + d - 1, terms) <= _MOST_LANDINGS
    )
    return next(affordable, 2)
