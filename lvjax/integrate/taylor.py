"""Taylor series of the log abundances w of a quadratic model, and a diffrax solver made of them.

With w' = r + A x and x' = x w', each further term of both series costs one product with A and
one convolution. Time is in units of a trial step, which keeps every term within range.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lvjax.errors import whole_number
from lvjax.fusion import row_max, stored
from lvjax.integrate.system import Coordinates, PerMember, System

Series = list[Coordinates]


class Expansion(NamedTuple):
    """The series of the rates, and of the control tangent's if the system has one.

    Term k multiplies the k-th power of time, measured in `unit`s.
    """

    groups: list[Series]
    unit: PerMember

    @classmethod
    def of(
        cls, system: System, y: Coordinates, x: Coordinates, unit: PerMember, order: int
    ) -> "Expansion":
        """The expansion about the solver's state `y`, whose abundances are `x`."""
        groups = [_rate_series(system, x, unit, order)]
        if system.with_tangent:
            _, tangent = system.along_tangent(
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


class _SeriesInterpolant(diffrax.AbstractLocalInterpolation):
    """`terms[k]` multiplies the k-th power of the fraction of the step."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    terms: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        fraction = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda terms: power_series(list(terms), fraction), self.terms)


class Taylor(diffrax.AbstractAdaptiveSolver):
    """Taylor series of any order for quadratic equations that do not depend on time.

    It serves as `solver=` for the quadratic families, where it works in log abundance. It also
    serves `diffrax.diffeqsolve`, for any `ODETerm` that is a polynomial of degree two in the
    state. The series is its dense output. The error is estimated from the equations' defect at the
    end of the step, so other equations get very short steps, and soon use up `max_steps`.

    Args:
        degree: The degree of the series, from 3 to 30. High degrees suit tight tolerances.
    """

    degree: int = eqx.field(static=True, default=10)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _SeriesInterpolant]] = _SeriesInterpolant

    def __check_init__(self) -> None:
        whole_number(self.degree, "The degree of Taylor", 3, 30)

    def order(self, terms: Any) -> int:
        return self.degree

    def error_order(self, terms: Any) -> int:
        return self.degree + 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        start, unravel = ravel_pytree(y0)
        h = terms.contr(t0, t1)

        def rates(t: Any, y: Array) -> Array:
            return ravel_pytree(terms.vf(t, unravel(y), args))[0]

        if isinstance(args, System):
            expansion = Expansion.of(args, start, args.abundance(start), h, self.degree)
            slopes = [jnp.concatenate(parts) for parts in zip(*expansion.groups, strict=True)]
        else:
            slopes = _quadratic_series(lambda y: rates(t0, y), start, h, self.degree)
        series = jnp.stack([start, *(h * slope / k for k, slope in enumerate(slopes, 1))])
        end = series[::-1].sum(axis=0)
        defect = rates(t1, end) - jnp.stack(slopes).sum(axis=0)
        # A series cut short by other equations leaves more than a term of the next degree would.
        error = h * defect / 2
        dense = {"terms": jax.vmap(unravel)(series)}
        return unravel(end), unravel(error), dense, None, diffrax.RESULTS.successful


def _quadratic_series(
    field: Callable[[Array], Array], y: Float[Array, " state"], h: Any, count: int
) -> list[Float[Array, " state"]]:
    """The first terms of field(y(t)) in powers of t/h. A quadratic has no third derivative."""
    first, linear = jax.linearize(field, y)

    def bilinear(u: Array, v: Array) -> Array:
        return jax.jvp(lambda y: jax.jvp(field, (y,), (u,))[1], (y,), (v,))[1]

    slopes, changes = [first], []
    for k in range(1, count):
        changes.append(h * slopes[-1] / k)
        slope = linear(changes[-1])
        if k > 1:
            lower = jnp.stack(changes[:-1])
            slope += jax.vmap(bilinear)(lower, lower[::-1]).sum(axis=0) / 2
        slopes.append(slope)
    return slopes
