"""Random communities."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lvjax.errors import InputError, unknown_name, whole_number
from lvjax.models.arrays import as_float_array, concrete, require, single_key
from lvjax.models.families.communities import GLV
from lvjax.models.parameters import Constraint, check_values

MAX_ENTRIES = 100_000_000
"""Entries of A over all members."""

_PAIR_SIGNS = {
    "competition": (-1, -1),
    "mutualism": (1, 1),
    "predation": (1, -1),
    "commensalism": (1, 0),
    "amensalism": (-1, 0),
}


def random_community(
    size: int,
    *,
    key: int | PRNGKeyArray,
    connectance: ArrayLike = 1.0,
    strength: ArrayLike = 0.1,
    mix: str | Mapping[str, float] | None = None,
    self_limitation: Any = 1.0,
    growth: Any = None,
    equilibrium: Any = None,
    members: int | None = None,
) -> GLV:
    """A `GLV` with a random interaction matrix.

    Without `mix`, each entry off the diagonal is independently Normal(0, strength^2) with
    probability `connectance`, and otherwise zero. With `mix`, each pair of species is linked
    with that probability and given a type; a fair coin decides which of the two takes which
    sign, and the sizes are independent |Normal(0, strength^2)|.

    Args:
        size: The number of species.
        key: A whole number or a JAX key.
        connectance: The probability of a link.
        strength: The root mean square of the interactions that are not zero.
        mix: One of "competition", "mutualism", "predation", "commensalism" and "amensalism",
            or a dict of their relative weights.
        self_limitation: Minus the diagonal of A: a number, or one for each species.
        growth: The growth rates r, likewise; 1 unless this or `equilibrium` is given.
        equilibrium: Positive abundances, likewise, to make an equilibrium by setting r = -A x.
            It need not be stable.
        members: Draw this many communities, along a leading axis of r and A.
    """
    size = whole_number(size, "size", 1, MAX_ENTRIES)
    count = 1 if members is None else whole_number(members, "members", 1, MAX_ENTRIES)
    if count * size**2 > MAX_ENTRIES:
        raise InputError(f"A would have {count * size**2:,} entries; the limit is {MAX_ENTRIES:,}.")
    if growth is not None and equilibrium is not None:
        raise InputError("Give growth or equilibrium, not both: an equilibrium sets the growth.")
    connectance = _number(connectance, "connectance", "nonnegative")
    if (value := concrete(connectance)) is not None:
        require(value <= 1, value, "connectance", "at most 1")
    strength = _number(strength, "strength", "nonnegative")
    diagonal = -_number(self_limitation, "self_limitation", "nonnegative", size)
    r = _number(1.0 if growth is None else growth, "growth", "real", size)
    if equilibrium is not None:
        equilibrium = _number(equilibrium, "equilibrium", "positive", size)

    matrices = _draw(single_key(key), connectance, strength, _shares(mix), diagonal, count)
    rates = jnp.broadcast_to(r, (count, size)) if equilibrium is None else -matrices @ equilibrium
    return GLV(r=rates[0], A=matrices[0]) if members is None else GLV(r=rates, A=matrices)


@functools.partial(jax.jit, static_argnames="count")
def _draw(
    key: PRNGKeyArray,
    connectance: Array,
    strength: Array,
    shares: Array | None,
    diagonal: Float[Array, " species"],
    count: int,
) -> Float[Array, "member species species"]:
    shape = (len(diagonal), len(diagonal))

    def draw_member(index: Array) -> Array:
        # Folding in the index makes a member the same however many others are drawn.
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, index))
        normal = strength * jax.random.normal(normal_key, shape)
        link, kind, coin = jax.random.uniform(uniform_key, (3, *shape))
        if shares is None:
            matrix = jnp.where(link < connectance, normal, 0.0)
        else:
            bounds = jnp.cumsum(shares)
            types = jnp.sum(kind[..., None] * bounds[-1] >= bounds[:-1], axis=-1)
            signs = jnp.array(list(_PAIR_SIGNS.values()), dtype=float)
            side = (coin < 0.5).astype(int)
            linked = jnp.triu(link < connectance, 1)
            upper = jnp.where(linked, signs[types, side], 0.0)
            lower = jnp.where(linked, signs[types, 1 - side], 0.0)
            matrix = (upper + lower.T) * jnp.abs(normal)
        return jnp.fill_diagonal(matrix, diagonal, inplace=False)

    return jax.vmap(draw_member)(jnp.arange(count))


def _number(value: Any, name: str, constraint: Constraint, size: int | None = None) -> Array:
    """A checked number; given `size`, a vector with one for each species."""
    array = as_float_array(value, name)
    if array.shape not in ((), (size,)):
        alternative = f", or one for each of the {size} species" if size else ""
        raise InputError(f"{name} must be a number{alternative}; got shape {array.shape}.")
    check_values(name, array, constraint)
    return jnp.broadcast_to(array, size) if size else array


def _shares(mix: Any) -> Array | None:
    """The weight of each type of pair, in the order of `_PAIR_SIGNS`."""
    if mix is None:
        return None
    weights = {mix: 1.0} if isinstance(mix, str) else mix
    if not isinstance(weights, Mapping):
        raise InputError(f"mix must be a type of interaction, or a dict of weights; got {mix!r}.")
    for name in weights:
        if name not in _PAIR_SIGNS:
            raise unknown_name("type of interaction", name, _PAIR_SIGNS)
    shares = [
        _number(weights.get(name, 0.0), f"The weight of {name}", "nonnegative")
        for name in _PAIR_SIGNS
    ]
    if all(concrete(share) == 0 for share in shares):
        raise InputError("mix needs at least one positive weight.")
    return jnp.stack(shares)
