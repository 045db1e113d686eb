"""Taylor series of the log abundances w of a quadratic model.

With w' = r + A x and x' = x w', each further term of both series costs one product with A and
one convolution. Time is in units of a trial step, which keeps every term within range.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvjax.fusion import row_max, stored
from lvjax.integrate.system import Coordinates, PerMember, System

Series = list[Coordinates]


class Expansion(NamedTuple):
    """The series of the rates, and of a probe's: term k multiplies the k-th power of time in
    `unit`s."""

    groups: list[Series]
    unit: PerMember

    @classmethod
    def of(
        cls, system: System, y: Coordinates, x: Coordinates, unit: PerMember, order: int
    ) -> "Expansion":
        """The expansion about the solver's state `y`, whose abundances are `x`."""
        groups = [_rate_series(system, x, unit, order)]
        if system.probed:
            _, tangent = system.probe_tangent(
                lambda at, w: _rate_series(at, at.abundance(w), unit, order), y
            )
            groups.append(tangent)
        return cls(groups, unit)

    @property
    def order(self) -> int:
        return len(self.groups[0])

    def change(self, h: PerMember) -> Coordinates:
        """How much the state changes over the time `h`."""
        integrals = [[term * (1 / k) for k, term in enumerate(group, 1)] for group in self.groups]
        return h * self._sum(integrals, h)

    def remainder(self, rates: Coordinates, h: PerMember) -> Coordinates:
        """What `change(h)` leaves out, estimated from the true `rates` at the step's end."""
        return stored(h * (rates - self._sum(self.groups, h)) * (1 / (self.order + 1)))

    def trusted_step(self, tolerance: Coordinates) -> PerMember:
        """The step, at most the unit, over which the last terms stay within the tolerance."""
        # Two terms, because one alone may pass through zero.
        last = [jnp.maximum(jnp.abs(g[-1]), 0.15 * jnp.abs(g[-2])) for g in self.groups]
        worst = row_max(jnp.concatenate(last) / tolerance)
        excess = jnp.maximum(worst * self.unit * (1 / self.order), 1)
        fraction = jnp.exp(-jnp.log(excess.astype(jnp.float32)) / self.order)
        return lax.stop_gradient(
            self.unit * jnp.where(fraction > 1e-3, fraction, 1e-3).astype(excess.dtype)
        )

    def _sum(self, groups: Sequence[Series], h: PerMember) -> Coordinates:
        return jnp.concatenate([power_series(group, h / self.unit) for group in groups])


def power_series(terms: Sequence[Array], u: Array) -> Array:
    """The sum of terms[k] u^k."""
    return functools.reduce(lambda total, term: term + u * total, reversed(terms))


def _rate_series(system: System, x: Coordinates, unit: PerMember, order: int) -> Series:
    first, interact = jax.linearize(system.per_capita, x)
    abundances, rates = [x], [first]
    for k in range(1, order):
        products = [a * g for a, g in zip(abundances, reversed(rates), strict=True)]
        abundances.append(stored(sum(products[1:], start=products[0]) * (unit * (1 / k))))
        rates.append(interact(abundances[-1]))
    return rates
