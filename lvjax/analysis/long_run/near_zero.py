"""Telling a species in plain abundance that has died out from one that has fallen below zero."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lvjax.analysis.settling import sample_block
from lvjax.integrate.options import Options
from lvjax.models import Model

SHORT_OF_FAILURE = 1 - 1e-4
"""The share of the time to a blow-up at which its sign can be read."""


def falls_to_minus_infinity(
    model: Model, starts: Float[np.ndarray, "members species"], stops: np.ndarray, options: Options
) -> Bool[np.ndarray, " members"]:
    """Whether runs that diverge at `stops` do so below zero, as under constant harvesting."""
    times = np.linspace(0, SHORT_OF_FAILURE, 9)[:, None] * stops
    xs = sample_block(model, starts.T, np.full_like(starts.T, np.nan), times, options)[0]
    return goes_negative(np.moveaxis(np.asarray(xs), -1, 0))


def goes_negative(xs: Float[np.ndarray, "*members time species"]) -> Bool[np.ndarray, "*members"]:
    """Whether any abundance is below zero by more than the noise of one that has died out."""
    return (xs < -np.exp(_floor())).any(axis=(-2, -1))


def floored_logs(model: Model, xs: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """`logs`, constant where a species in plain abundance has decayed to the float range's end."""
    with np.errstate(divide="ignore"):
        return np.where(model.factored, logs, np.maximum(np.log(np.abs(xs)), _floor()))


def is_nil(model: Model, logs: np.ndarray) -> np.ndarray:
    """Which of `floored_logs` stand for zero."""
    return logs <= np.where(model.factored, -np.inf, _floor())


def _floor() -> int:
    return int(0.75 * np.log(jnp.finfo(jnp.result_type(float)).tiny))
