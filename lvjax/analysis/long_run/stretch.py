"""A sampled stretch of a trajectory, from which the next can go on with no loss to underflow."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.integrate.block import BlockRun, integrate_block
from lvjax.integrate.options import Options
from lvjax.integrate.runs import saved_values
from lvjax.integrate.status import Code
from lvjax.integrate.system import System
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

SAMPLES = 1024
_SHORT_OF_FAILURE = 1 - 1e-4


class Stretch(NamedTuple):
    """Even samples, both ends included. After a failure at `stop` they are NaN.

    Attributes:
        first: The solver's own state at the start; `last` is that at the end.
        negative: Whether an abundance fell below zero.
    """

    ts: Float[np.ndarray, " time"]
    logs: Float[np.ndarray, "time species"]
    first: Float[np.ndarray, " species"]
    last: Float[np.ndarray, " species"]
    code: Code
    stop: float
    negative: bool


def next_stretch(
    model: Model, x0: np.ndarray, before: Stretch | None, end: float, options: Options
) -> Stretch:
    """The trajectory from `x0`, between the end of the stretch `before` and the time `end`."""
    begin = 0.0 if before is None else float(before.ts[-1])
    state = np.full_like(x0, np.nan) if before is None else before.last

    def sample(duration: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, BlockRun]:
        times = np.linspace(0, duration, SAMPLES + 1)[:, None]
        return jax.device_get(_sample(model, x0[:, None], state[:, None], times, options))

    xs, logs, first, run = sample(end - begin)
    code, stop = Code(int(run.code[0])), float(run.stop[0])
    seen = xs
    if code in (Code.BLOW_UP, Code.OVERFLOW) and not all(model.factored):
        seen = sample(_SHORT_OF_FAILURE * stop)[0]
    return Stretch(
        np.linspace(begin, end, SAMPLES + 1),
        floored_logs(model, xs[..., 0], logs[..., 0]),
        first[:, 0],
        np.asarray(run.ys[-1, :, 0]),
        code,
        begin + stop,
        bool(goes_negative(seen[..., 0])),
    )


def falls_to_minus_infinity(
    model: Model, starts: Float[np.ndarray, "members species"], stops: np.ndarray, options: Options
) -> Bool[np.ndarray, " members"]:
    """Whether runs that diverge at `stops` do so below zero, as under constant harvesting."""
    times = np.linspace(0, _SHORT_OF_FAILURE, 9)[:, None] * stops
    xs = _sample(model, starts.T, np.full_like(starts.T, np.nan), times, options)[0]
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


@eqx.filter_jit
def _sample(
    model: Model, x0: AnyArray, state: AnyArray, times: AnyArray, options: Options
) -> tuple[Array, Array, Array, BlockRun]:
    """Abundances, their logs and the first state. Where `state` is NaN, the run starts at `x0`."""
    system = System.start(model, x0, jnp.zeros((), x0.dtype))
    system = system.restarted(jnp.where(jnp.isnan(state), system.w0, state), system.scale)
    run = integrate_block(system, times, options)
    return *saved_values(system, run.ys, run.reached), system.w0, run
