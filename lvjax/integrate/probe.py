"""Switching on a `System`'s probe only where a derivative is being taken."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from lvjax.integrate.options import Mode
from lvjax.integrate.tangents import count_inputs, vjp_by_tangents


def probed_when_differentiated(
    solve: Callable[..., Any], most_tangents: Callable[..., int] = lambda *args: 0
) -> Callable[..., Any]:
    """Supply the `probed` argument of `solve`, whose last positional one is the `Options`.

    A `solve` whose first argument is a batch of independent members may give `most_tangents`: for
    its arguments, up to how many inputs of a member a gradient is better taken by forward mode.
    """
    plain, probed = (partial(solve, probed=flag) for flag in (False, True))
    forward = eqx.filter_custom_jvp(lambda *args: plain(*args))
    reverse = eqx.filter_custom_vjp(lambda args: plain(*args))

    @forward.def_jvp
    def push_forward(primals: tuple, tangents: tuple) -> Any:
        return eqx.filter_jvp(probed, primals, tangents)

    @reverse.def_fwd
    def record(perturbed: tuple, args: tuple) -> Any:
        varied, constant = eqx.partition(args, perturbed)

        def floats_and_rest(mode: Mode, pair: tuple) -> tuple:
            *inputs, options = eqx.combine((pair[0], *pair[1]), constant)
            result = probed(*inputs, dataclasses.replace(options, mode=mode))
            return eqx.partition(result, eqx.is_inexact_array)

        pair, most = (varied[0], varied[1:]), most_tangents(*args)
        if most and 0 < count_inputs(*pair) <= most:
            recorded: Any = vjp_by_tangents(partial(floats_and_rest, "forward"), *pair)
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
