"""Taylor series of the log abundances w of a quadratic model.

With w' = r + A x and x' = x w', each further term of both series costs one product with A and
one convolution. Time is in units of a trial step, which keeps every term within range.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvjax.integrate.system import Coordinates, PerMember, System

_ORDER = 10

# Up to this many species, each is an array of its own: XLA then vectorises over the members.
_FEW_SPECIES = 4


class Expansion(NamedTuple):
    """The series of the rates in the fraction u of `unit`: `rates[part][k]` multiplies u^k.

    The parts, joined, are the rows of the solver's state.
    """

    rates: list[list[Array]]
    unit: PerMember

    @classmethod
    def of(cls, system: System, y: Coordinates, x: Coordinates, unit: PerMember) -> "Expansion":
        """The expansion about the state `y`, whose abundances are `x`."""
        rates = _rate_series(system, x, unit)
        if system.probed:
            rates += system.probe_tangent(lambda at, w: _rate_series(at, at.abundance(w), unit), y)[
                1
            ]
        return cls(rates, unit)

    def change(self, h: PerMember) -> Coordinates:
        """How much the state changes over the time `h`."""
        return self._join(
            [h * self._sum([g * (1 / k) for k, g in enumerate(part, 1)], h) for part in self.rates]
        )

    def slope(self, h: PerMember) -> Coordinates:
        """The rates after the time `h`."""
        return self._join([self._sum(part, h) for part in self.rates])

    def defect_error(self, rates: Coordinates, h: PerMember) -> Coordinates:
        """The error of a step `h`, given the true `rates` at its end."""
        return h * (rates - self.slope(h)) * (1 / (len(self.rates[0]) + 1))

    def trusted_step(self, tolerance: Coordinates) -> PerMember:
        """The step, at most the unit, over which the last terms stay within the tolerance."""
        order, first, excesses = len(self.rates[0]), 0, []
        for part in self.rates:
            rows = 1 if part[0].ndim == self.unit.ndim else len(part[0])
            # Two terms, because one alone may pass through zero.
            last = jnp.maximum(jnp.abs(part[-1]), 0.15 * jnp.abs(part[-2]))
            excesses.append(jnp.max(last / tolerance[first : first + rows], axis=0))
            first += rows
        excess = functools.reduce(jnp.maximum, excesses) * self.unit * (1 / order)
        fraction = jnp.exp(-jnp.log(jnp.maximum(excess, 1).astype(jnp.float32)) / order)
        return lax.stop_gradient(
            self.unit * jnp.where(fraction > 1e-3, fraction, 1e-3).astype(self.unit.dtype)
        )

    def _sum(self, terms: list[Array], h: PerMember) -> Array:
        u = h / self.unit
        return functools.reduce(lambda total, term: term + u * total, reversed(terms))

    def _join(self, parts: list[Array]) -> Coordinates:
        return jnp.stack(parts) if parts[0].ndim == self.unit.ndim else jnp.concatenate(parts)


def _rate_series(system: System, x: Coordinates, unit: PerMember) -> list[list[Array]]:
    few = len(x) <= _FEW_SPECIES

    def split(array: Coordinates) -> list[Array]:
        return [array[i] for i in range(len(array))] if few else [array]

    first, interact = jax.linearize(system.per_capita, x)
    abundances, rates = [[part] for part in split(x)], [[part] for part in split(first)]
    pace = 1 / unit
    for order in range(1, _ORDER):
        for xs, gs in zip(abundances, rates, strict=True):
            products = [a * g for a, g in zip(xs, reversed(gs), strict=True)]
            # XLA stores a quotient, whereas it would recompute a product for every later term.
            xs.append(sum(products[1:], start=products[0]) / (order * pace))
        latest = [xs[-1] for xs in abundances]
        for gs, part in zip(
            rates, split(interact(jnp.stack(latest) if few else latest[0])), strict=True
        ):
            gs.append(part)
    return rates
