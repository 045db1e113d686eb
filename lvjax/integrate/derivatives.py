"""How a run is differentiated: with its derivatives under error control, in the cheaper mode.

A `System` carries its control tangent only where a derivative is being taken. And a batch whose
members have few inputs gets its gradient from each member's Jacobian by forward mode. That is many
times quicker than a reverse pass, which must keep every lane fixed and compute each step again.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lvjax.integrate.options import Mode


def with_tangent_when_differentiated(
    solve: Callable[..., Any], most_tangents: Callable[..., int] = lambda *args: 0
) -> Callable[..., Any]:
    """Supply the `with_tangent` argument of `solve`, whose last positional one is the `Options`.

    A `solve` whose first argument is a batch of independent members may give `most_tangents`: for
    its arguments, up to how many inputs of a member a gradient is better taken by forward mode.
    """
    plain, with_tangent = (partial(solve, with_tangent=flag) for flag in (False, True))
    forward = eqx.filter_custom_jvp(lambda *args: plain(*args))
    reverse = eqx.filter_custom_vjp(lambda args: plain(*args))

    @forward.def_jvp
    def push_forward(primals: tuple, tangents: tuple) -> Any:
        return eqx.filter_jvp(with_tangent, primals, tangents)

    @reverse.def_fwd
    def record(perturbed: tuple, args: tuple) -> Any:
        varied, constant = eqx.partition(args, perturbed)

        def floats_and_rest(mode: Mode, pair: tuple) -> tuple:
            *inputs, options = eqx.combine((pair[0], *pair[1]), constant)
            result = with_tangent(*inputs, dataclasses.replace(options, mode=mode))
            return eqx.partition(result, eqx.is_inexact_array)

        pair, most = (varied[0], varied[1:]), most_tangents(*args)
        if most and 0 < _count_inputs(*pair) <= most:
            recorded: Any = _vjp_by_tangents(partial(floats_and_rest, "forward"), *pair)
        else:
            recorded = jax.vjp(partial(floats_and_rest, "reverse"), pair, has_aux=True)
        floats, transpose, rest = recorded
        return eqx.combine(floats, rest), (transpose, floats)

    @reverse.def_bwd
    def pull_back(residuals: tuple, cotangents: Any, perturbed: tuple, args: tuple) -> Any:
        transpose, floats = residuals
        first, others = transpose(instantiate_zeros(cotangents, floats))[0]
        return (first, *others)

    def switch(*args: Any) -> Any:
        return forward(*args) if args[-1].mode == "forward" else reverse(args)

    switch.__name__, switch.__doc__ = solve.__name__, solve.__doc__
    return switch


def instantiate_zeros(cotangents: Any, floats: Any) -> Any:
    """Arrays of zeros wherever equinox marks the cotangent of one of `floats` with None."""
    return jax.tree.map(
        lambda bar, value: None if value is None else jnp.zeros_like(value) if bar is None else bar,
        cotangents,
        floats,
        is_leaf=lambda bar: bar is None,
    )


def _count_inputs(own: Any, shared: Any) -> int:
    """The numbers that one member depends on. The leaves of `own` have a leading member axis."""
    return sum(map(math.prod, _shapes(own, shared)))


def _vjp_by_tangents(function: Callable[[tuple], tuple], own: Any, shared: Any) -> tuple:
    """As `jax.vjp(function, (own, shared), has_aux=True)`, where members are independent.

    Every result has a leading member axis. One that is not finite has no derivative.
    """
    leaves, tree = jax.tree.flatten((own, shared))
    shapes = _shapes(own, shared)

    def along(direction: Array) -> tuple:
        parts = zip(_split(direction, shapes), leaves, strict=True)
        tangents = [jnp.broadcast_to(part, leaf.shape).astype(leaf.dtype) for part, leaf in parts]
        return jax.jvp(
            function, ((own, shared),), (jax.tree.unflatten(tree, tangents),), has_aux=True
        )

    basis = jnp.eye(_count_inputs(own, shared))
    values, slopes, rest = jax.vmap(along, out_axes=(None, 0, None))(basis)
    return values, jax.tree_util.Partial(_pull_back, own, shared, values, slopes), rest


def _pull_back(own: Any, shared: Any, values: Any, slopes: Any, bars: Any) -> tuple:
    def weighted(value: Array, slope: Array, bar: Array) -> Array:
        bar = jnp.where(jnp.isfinite(value), bar, 0)
        slope = jnp.where(jnp.isfinite(slope) | (bar != 0), slope, 0)
        return (slope * bar).sum(axis=range(2, slope.ndim)).T

    total: Any = sum(jax.tree.leaves(jax.tree.map(weighted, values, slopes, bars)))
    leaves, tree = jax.tree.flatten((own, shared))
    parts = jax.vmap(partial(_split, shapes=_shapes(own, shared)))(total)
    gradients = [
        (part if part.ndim == leaf.ndim else part.sum(axis=0)).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return (jax.tree.unflatten(tree, gradients),)


def _shapes(own: Any, shared: Any) -> list[tuple[int, ...]]:
    each = [leaf.shape[1:] for leaf in jax.tree.leaves(own)]
    return each + [leaf.shape for leaf in jax.tree.leaves(shared)]


def _split(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def by_forward_mode(function: Callable[[Any, Any], Any], inputs: Any, constants: Any) -> Any:
    """`function(inputs, constants)`, whose whole Jacobian in `inputs` comes from `jax.jacfwd`.

    `jax.grad` then works with no reversal of the solver's loops, which is quicker to compile.
    """
    wrapped = eqx.filter_custom_jvp(lambda inputs, constants: function(inputs, constants))

    @wrapped.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        flat, rebuild = ravel_pytree(primals[0])
        slopes, value = jax.jacfwd(
            lambda flat: (function(rebuild(flat), primals[1]),) * 2, has_aux=True
        )(flat)
        direction = ravel_pytree(instantiate_zeros(tangents[0], primals[0]))[0]
        return value, jax.tree.map(lambda slope: slope @ direction, slopes)

    return wrapped(inputs, constants)


def with_forward_gradient(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`by_forward_mode` for a function of one argument, such as a loss that a library minimises."""
    return lambda inputs: by_forward_mode(lambda inputs, _: function(inputs), inputs, None)
