"""Reverse-mode derivatives of functions of few inputs, computed in forward mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree

from lvjax.integrate.derivatives import instantiate_zeros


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
