"""Exact derivatives of the vector field."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvjax.analysis.by_name import ByName, Selection
from lvjax.integrate.options import check_state
from lvjax.integrate.system import with_trace_of_absent
from lvjax.models.arrays import as_float_array
from lvjax.models.model import Model, State, Time, refuse_delays, require_model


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
    model._require_single("jacobian")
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
    plain = 0 if all(model.factored) else model._checked_rates("vector_field", t, x)
    if not any(model.factored):
        return jnp.asarray(plain)
    rates = model._checked_rates("per_capita", t, with_trace_of_absent(model, x, x == 0))
    return jnp.where(factored, x * rates, plain)


@jax.jit
def state_jacobian(model: Model, t: Time, x: State) -> Float[Array, "species species"]:
    """`jacobian` in the state, without its checks."""
    matrix = jax.jacfwd(lambda x: field(model, t, x))(x)
    # Where the equations are defined at zero themselves, their derivative there is exact.
    exact = jax.jacfwd(lambda x: model._checked_rates("vector_field", t, x))(x)
    return jnp.where(jnp.isfinite(exact), exact, matrix)


@eqx.filter_jit
def _parameter_jacobian(model: Model, t: Time, x: State, selection: Selection) -> ByName:
    def rates(values: dict[str, Array]) -> tuple[State, None]:
        return field(model._with_parameters(values), t, x), None

    return selection.differentiate(rates, model.parameters)[0]
