"""Exact derivatives of the vector field."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.by_name import ByName, Selection
from lvjax.integrate.options import check_state
from lvjax.integrate.system import with_trace_of_absent
from lvjax.models import (
    Model,
    State,
    Time,
    checked_rates,
    refuse_delays,
    require_model,
    require_single,
    structure_of,
    with_parameters,
)
from lvjax.models.arrays import as_float_array


def jacobian(
    model: Model, x: Any, *, t: Time = 0.0, wrt: str | Sequence[str] | None = None
) -> Array | ByName:
    """The derivative of x' at the state `x`, by automatic differentiation.

    Args:
        wrt: By default the state, which gives the matrix J[i, j] = d x_i' / d x_j. The name of a
            parameter or entry gives an array of shape (species, *parameter). Several names, or
            "parameters" for all of them, give those arrays by name.
    """
    require_model(model, "jacobian")
    require_single(model, "jacobian")
    refuse_delays(model)
    state, time = check_state(model, x, "x"), as_float_array(t, "t")
    if wrt is None:
        return state_jacobian(model, time, state)
    everything = wrt == "parameters" and wrt not in model.parameters
    selection = Selection.of(None if everything else wrt, model.parameters, model.species)
    derivatives = _parameter_jacobian(model, time, state, selection)
    return derivatives[wrt] if isinstance(wrt, str) and not everything else derivatives


def field(model: Model, t: Time, x: State) -> State:
    """The vector field, finite where a per-capita rate such as x/(x + y) has no value at zero."""
    factored = jnp.array(model.factored)
    plain = 0 if all(model.factored) else checked_rates(model, "vector_field", t, x)
    if not any(model.factored):
        return jnp.asarray(plain)
    rates = checked_rates(model, "per_capita", t, with_trace_of_absent(model, x, x == 0))
    return jnp.where(factored, x * rates, plain)


@jax.jit
def state_jacobian(model: Model, t: Time, x: State) -> Float[Array, "species species"]:
    """`jacobian` in the state, without its checks."""
    matrix = jax.jacfwd(lambda x: field(model, t, x))(x)
    if len(x) > 1 and any(model.factored) and not structure_of(model).smooth_at_zero:
        matrix = jnp.where(jnp.diag(_has_no_limit(model, t, x)), jnp.nan, matrix)
    # Where the equations are defined at zero themselves, their derivative there is exact.
    exact = jax.jacfwd(lambda x: checked_rates(model, "vector_field", t, x))(x)
    return jnp.where(jnp.isfinite(exact), exact, matrix)


def _has_no_limit(model: Model, t: Time, x: State) -> Bool[Array, " species"]:
    """The absent species whose per-capita rate depends on its ratio to another absent one."""
    model, t, x = jax.lax.stop_gradient((model, t, x))
    trace = with_trace_of_absent(model, x, x == 0) - x
    factors = np.array([1, 1e-3, 1e3])[:, None, None] ** (1 - np.eye(len(x)))
    states = x + trace * factors.astype(x.dtype)
    rates = jax.vmap(jax.vmap(lambda x: checked_rates(model, "per_capita", t, x)))(states)
    own = jnp.diagonal(rates, axis1=1, axis2=2)
    precision = jnp.finfo(x.dtype)
    allowed = precision.eps**0.5 * jnp.abs(own[0]) + precision.tiny**0.4
    return (x == 0) & np.array(model.factored) & (jnp.abs(own - own[0]) > allowed).any(axis=0)


@eqx.filter_jit
def _parameter_jacobian(model: Model, t: Time, x: State, selection: Selection) -> ByName:
    def rates(values: dict[str, Array]) -> tuple[State, None]:
        return field(with_parameters(model, values), t, x), None

    return selection.differentiate(rates, model.parameters)[0]
