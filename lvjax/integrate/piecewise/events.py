"""Events in one member's run: where in a step one happens, and how it changes the abundances."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.integrate.runge_kutta import Polynomial, interpolate
from lvjax.integrate.system import System, by_kind
from lvjax.models import structure_of
from lvjax.models.scenario.disturbances import Effect

Vector = Float[Array, " state"]
Mask = Bool[Array, " state"]

_SAMPLES = np.linspace(0, 1, 9)


def set_abundance(system: System, w: Vector, x: Vector, where: Mask) -> tuple[Vector, Vector]:
    """The coordinates and scales with the abundances `x` put in place; less than zero is zero."""
    x = jnp.where(x < 0, 0, x)
    moved = by_kind(system.model, lambda: jnp.log(jnp.where(x > 0, x, 1)), lambda: x / system.unit)
    scale = by_kind(system.model, lambda: jnp.where(x > 0, 1, x), lambda: system.scale)
    return jnp.where(where, moved, w), jnp.where(where, scale, system.scale)


def intervene(system: System, w: Vector, effect: Effect, where: Mask) -> tuple[Vector, Vector]:
    """The coordinates and scales after an intervention on the species `where`."""
    factor, amount = effect
    x = system.abundance(w)
    if amount is not None:
        # Adding nothing must not lose a species that is too rare for plain abundance.
        return set_abundance(system, w, x + amount, where & ~((amount == 0) & _too_rare(system, x)))
    assert factor is not None
    # In logarithms, so that a very rare species stays present.
    shifts = (
        where
        & (factor > 0)
        & by_kind(system.model, lambda: system.scale > 0, lambda: jnp.zeros_like(where))
    )
    moved, scale = set_abundance(system, w, x * factor, where & ~shifts)
    return moved + jnp.where(shifts, jnp.log(jnp.where(factor > 0, factor, 1)), 0), scale


def log_slopes(system: System, w: Vector, effect: Effect, where: Mask) -> Vector:
    """The derivative of each log abundance after an intervention in its value before."""
    factor, amount = effect
    if amount is None:
        assert factor is not None
        return jnp.where(where & (factor <= 0), 0, jnp.ones_like(w))
    x = system.abundance(w)
    left = x + amount > 0
    return jnp.where(where & (amount != 0), left * x / jnp.where(left, x + amount, 1), 1)


def is_absent(system: System, w: Vector) -> Mask:
    return by_kind(system.model, lambda: system.scale == 0, lambda: w == 0)


def for_every_row(levels: Array, system: System) -> Vector:
    """One level for each free species, and zero for the rows that follow from them."""
    free = structure_of(system.model).free_count
    return jnp.pad(jnp.broadcast_to(levels, free), (0, len(system.scale) - free))


def _too_rare(system: System, x: Vector) -> Mask:
    return (x == 0) & by_kind(
        system.model, lambda: system.scale > 0, lambda: jnp.zeros(len(x), bool)
    )


def first_crossing(margins: Polynomial, watched: Mask) -> tuple[Float[Array, ""], Mask]:
    """The fraction of the step at which a margin first turns negative, and whose it is, if any."""
    fixed = lax.stop_gradient(margins)
    samples = jnp.asarray(_SAMPLES[:, None], fixed.dtype)
    values = interpolate(fixed[:, None], samples)
    # A trough may dip below the threshold between two samples.
    trough = samples[jnp.argmin(values, axis=0), 0]
    for _ in range(2):
        slope, bend = jax.jvp(lambda u: _slope(fixed, u), (trough,), (jnp.ones_like(trough),))
        trough = jnp.clip(trough - slope / jnp.where(bend > 0, bend, jnp.inf), 0, 1)
    below = jnp.minimum(
        jnp.where(values < 0, samples, jnp.inf).min(axis=0),
        jnp.where(interpolate(fixed, trough) < 0, trough, jnp.inf),
    )
    crosses = watched & (below < jnp.inf)
    fractions = _bisect(fixed, jnp.where(crosses, below, 0))
    first = crosses & (jnp.arange(len(crosses)) == jnp.argmin(jnp.where(crosses, fractions, 2)))

    # The implicit function theorem gives the derivative, unless the step began below.
    slope, value = _slope(fixed, fractions), interpolate(margins, fractions)
    moving = first & (fractions > 0) & (slope < 0)
    shift = (lax.stop_gradient(value) - value) / jnp.where(moving, slope, 1)
    return jnp.where(first, fractions + jnp.where(moving, shift, 0), 0).sum(), first


def _slope(path: Polynomial, fraction: Array) -> Array:
    return jax.jvp(lambda u: interpolate(path, u), (fraction,), (jnp.ones_like(fraction),))[1]


def _bisect(margins: Polynomial, below: Vector) -> Vector:
    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        under = interpolate(margins, middle) < 0
        return jnp.where(under, bracket[0], middle), jnp.where(under, middle, bracket[1])

    resolution = 4 * jnp.finfo(below.dtype).eps
    above = jnp.maximum(below - float(_SAMPLES[1]), 0)
    return lax.while_loop(lambda b: jnp.any(b[1] - b[0] > resolution), halve, (above, below))[1]
