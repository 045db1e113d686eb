"""Switching on a `System`'s probe only where a derivative is being taken."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp


def probed_when_differentiated(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Supply the `probed` argument of `solve`, whose last positional one is the `Options`."""
    plain, probed = (functools.partial(solve, probed=flag) for flag in (False, True))
    forward = eqx.filter_custom_jvp(lambda *args: plain(*args))
    reverse = eqx.filter_custom_vjp(lambda args: plain(*args))

    @forward.def_jvp
    def push_forward(primals: tuple, tangents: tuple) -> Any:
        return eqx.filter_jvp(probed, primals, tangents)

    @reverse.def_fwd
    def record(perturbed: tuple, args: tuple) -> Any:
        varied, constant = eqx.partition(args, perturbed)

        def floats_and_rest(varied: tuple) -> tuple:
            return eqx.partition(probed(*eqx.combine(varied, constant)), eqx.is_inexact_array)

        recorded: Any = jax.vjp(floats_and_rest, varied, has_aux=True)
        floats, transpose, rest = recorded
        return eqx.combine(floats, rest), (transpose, floats)

    @reverse.def_bwd
    def pull_back(residuals: tuple, cotangents: Any, perturbed: tuple, args: tuple) -> Any:
        transpose, floats = residuals
        return transpose(instantiate_zeros(cotangents, floats))[0]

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
