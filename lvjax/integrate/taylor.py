"""Taylor series of the log abundances w of a quadratic model.

With w' = r + A x and x' = x w', each further term of both series costs one product with A and
one convolution. Time is in units of a trial step, which keeps every term within range.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lvjax.integrate.fusion import row_max, stored
from lvjax.integrate.system import Coordinates, PerMember, System

_ORDER = 8


class Expansion(NamedTuple):
    """The series of the rates: `rates[k]` multiplies the k-th power of time in `unit`s."""

    rates: list[Coordinates]
    unit: PerMember

    @classmethod
    def of(cls, system: System, y: Coordinates, x: Coordinates, unit: PerMember) -> "Expansion":
        """The expansion about the solver's state `y`, whose abundances are `x`."""
        rates = _rate_series(system, x, unit)
        if system.probed:
            _, probe = system.probe_tangent(
                lambda at, w: _rate_series(at, at.abundance(w), unit), y
            )
            rates = [jnp.concatenate(pair) for pair in zip(rates, probe, strict=True)]
        return cls(rates, unit)

    def change(self, h: PerMember) -> Coordinates:
        """How much the state changes over the time `h`."""
        return stored(h * self._sum([rate * (1 / k) for k, rate in enumerate(self.rates, 1)], h))

    def remainder(self, rates: Coordinates, h: PerMember) -> Coordinates:
        """What `change(h)` leaves out, estimated from the true `rates` at the step's end."""
        return stored(h * (rates - self._sum(self.rates, h)) * (1 / (len(self.rates) + 1)))

    def trusted_step(self, tolerance: Coordinates) -> PerMember:
        """The step, at most the unit, over which the last terms stay within the tolerance."""
        order = len(self.rates)
        # Two terms, because one alone may pass through zero.
        last = jnp.maximum(jnp.abs(self.rates[-1]), 0.15 * jnp.abs(self.rates[-2]))
        excess = jnp.maximum(row_max(last / tolerance) * self.unit * (1 / order), 1)
        fraction = jnp.exp(-jnp.log(excess.astype(jnp.float32)) / order)
        return lax.stop_gradient(
            self.unit * jnp.where(fraction > 1e-3, fraction, 1e-3).astype(excess.dtype)
        )

    def _sum(self, terms: list[Coordinates], h: PerMember) -> Coordinates:
        u = h / self.unit
        return functools.reduce(lambda total, term: term + u * total, reversed(terms))


def _rate_series(system: System, x: Coordinates, unit: PerMember) -> list[Coordinates]:
    first, interact = jax.linearize(system.per_capita, x)
    abundances, rates = [x], [first]
    for order in range(1, _ORDER):
        products = [a * g for a, g in zip(abundances, reversed(rates), strict=True)]
        abundances.append(stored(sum(products[1:], start=products[0]) * (unit * (1 / order))))
        rates.append(interact(abundances[-1]))
    return rates
