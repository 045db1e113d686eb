"""Sudden changes of one member's abundances, in the solver's coordinates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.integrate.system import System, by_kind
from lvjax.models import structure_of
from lvjax.models.scenario.interventions import Effect

Vector = Float[Array, " state"]
Mask = Bool[Array, " state"]


def set_abundance(system: System, w: Vector, x: Vector, where: Mask) -> tuple[Vector, Vector]:
    """The coordinates and scales with the abundances `x` put in place; less than zero is zero."""
    x = jnp.where(x < 0, 0, x)
    moved = by_kind(system.model, lambda: jnp.log(jnp.where(x > 0, x, 1)), lambda: x / system._unit)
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


def is_absent(system: System, w: Vector) -> Mask:
    return by_kind(system.model, lambda: system.scale == 0, lambda: w == 0)


def for_every_row(levels: Array, system: System) -> Vector:
    """One level for each free species, and zero for the rows that follow from them."""
    free = structure_of(system.model).free_count
    return jnp.pad(jnp.broadcast_to(levels, free), (0, len(system.scale) - free))


def mask_of(positions: tuple[int, ...], rows: int) -> np.ndarray:
    return np.isin(np.arange(rows), positions)


def _too_rare(system: System, x: Vector) -> Mask:
    return (x == 0) & by_kind(
        system.model, lambda: system.scale > 0, lambda: jnp.zeros(len(x), bool)
    )
