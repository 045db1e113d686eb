"""A model on one face of the positive orthant, in log abundance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lvjax.analysis.jacobian import field
from lvjax.analysis.newton import implicit
from lvjax.integrate.system import with_trace_of_absent
from lvjax.models import Model, State, checked_rates
from lvjax.models.arrays import AnyArray

Present = Bool[AnyArray, " species"]


def on_face(logs: State, present: Present) -> State:
    """The abundances: exactly zero for species that are not present."""
    return jnp.where(present, jnp.exp(jnp.where(present, logs, 0)), 0)


def relative_rates(model: Model, x: State) -> State:
    """x'/x. For an absent species, its limit: the invasion rate, unless there is an inflow."""
    absent, rates = x == 0, jnp.zeros_like(x)
    if not all(model.factored):
        plain = field(model, 0.0, x) / jnp.where(absent, 1, x)
        slopes = jnp.diagonal(jax.jacfwd(lambda x: field(model, 0.0, x))(x))
        rates = jnp.where(absent, slopes, plain)
    if any(model.factored):
        factored = checked_rates(model, "per_capita", 0.0, with_trace_of_absent(model, x, absent))
        # What the traces of absent species alone contribute is zero.
        faint = jnp.abs(factored) < jnp.finfo(x.dtype).tiny ** 0.4
        factored -= jax.lax.stop_gradient(jnp.where(faint, factored, 0))
        rates = jnp.where(jnp.array(model.factored), factored, rates)
    return rates


def log_field(model: Model, logs: State, present: Present) -> State:
    """The derivative of the log abundances; zero for absent species."""
    return jnp.where(present, relative_rates(model, on_face(logs, present)), 0)


def face_residual(model: Model, logs: State, present: Present) -> State:
    """Zero at an equilibrium of the face. An absent species' unused logarithm is held at 0."""
    return jnp.where(present, relative_rates(model, on_face(logs, present)), logs)


def inflow_to_absent(model: Model, x: State) -> State:
    """The rate at which each absent species appears. The face holds only where it is zero."""
    return jnp.where(x == 0, field(model, 0.0, x), 0)


def safe_logs(x: State) -> State:
    """The logarithms of the species that are present, and 0 for the others."""
    return jnp.log(jnp.where(x > 0, x, 1))


def differentiable_state(model: Model, x: Float[Array, " species"]) -> State:
    """The equilibrium `x`, with its derivative in the model's parameters."""
    present = x > 0
    logs = implicit(lambda logs: face_residual(model, logs, present), safe_logs(x))
    return on_face(logs, present)
