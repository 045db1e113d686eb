"""Following a trajectory for longer and longer, until it is seen to have settled.

`until_settled` lengthens the run, and a `Trajectory` goes on from where it stopped. What counts as
settled is the caller's test.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.integrate.options import Options
from lvjax.integrate.runs import integrate, saved_values
from lvjax.integrate.solution import Code
from lvjax.integrate.system import System
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

WINDOW_SAMPLES = 1024
"""The intervals into which `even_times` cuts a window."""

Finding = TypeVar("Finding")


class TimeWindow(NamedTuple):
    """A trajectory's abundances over an interval of time. After a failure at `stop` they are NaN.

    Attributes:
        first: The solver's own state at the window's start; `last` is that at its end.
    """

    ts: Float[np.ndarray, " time"]
    xs: Float[np.ndarray, "time species"]
    logs: Float[np.ndarray, "time species"]
    first: Float[np.ndarray, " species"]
    last: Float[np.ndarray, " species"]
    code: Code
    stop: float


class Trajectory:
    """The trajectory from `x0`, sampled one window after another.

    It goes on from the solver's own state, so a species far below the float range is not lost.
    The model's clock starts at 0 in every window. For a forced model, `time_unit` must therefore
    be the period, and the trajectory must move on by whole units.

    Attributes:
        time: How far it has been followed. This and all other times are in `time_unit`s.
    """

    def __init__(
        self, model: Model, x0: np.ndarray, options: Options, time_unit: float = 1.0
    ) -> None:
        self.model, self.options, self.time_unit = model, options, time_unit
        self.time = 0.0
        self._x0, self._state = x0, np.full_like(x0, np.nan)

    def sample(self, elapsed: Float[np.ndarray, " time"]) -> TimeWindow:
        """Look at the times `elapsed` from now, without moving on."""
        x0, state, times = (v[:, None] for v in (self._x0, self._state, self.time_unit * elapsed))
        block = sample_block(self.model, x0, state, times, self.options)
        xs, logs, first, last, code, reached = (np.asarray(part)[..., 0] for part in block)
        stop = self.time + float(reached) / self.time_unit
        return TimeWindow(self.time + elapsed, xs, logs, first, last, Code(int(code)), stop)

    def advance(self, elapsed: Float[np.ndarray, " time"]) -> TimeWindow:
        """`sample`, and move on to the last of the times unless the solver fails before it."""
        window = self.sample(elapsed)
        if window.code == Code.OK:
            self.time, self._state = float(window.ts[-1]), window.last
        return window

    def restart(self, logs: np.ndarray, present: Bool[np.ndarray, " species"]) -> None:
        """Go on from `logs`: log abundances of the `present` species, plain ones of the others."""
        logarithmic = present & np.array(self.model.factored)
        # However rare it is, a species that the solver holds as a logarithm must count as present.
        least = logarithmic * jnp.finfo(jnp.result_type(float)).tiny
        self._x0 = np.where(present, np.maximum(np.exp(logs * present), least), logs)
        self._state = np.where(logarithmic, logs, np.nan)


def until_settled(
    test: Callable[[float], Finding | None],
    first: float,
    limit: float,
    *,
    growth: float = 2,
    trajectory: Trajectory | None = None,
) -> Finding | None:
    """Lengthen a run until `test` finds something. None if it has not by the time `limit`.

    Args:
        test: Follows the run up to the time that it is given, and says what it found, or None.
        first: The least time by which the run is lengthened, and so its first length.
        growth: The factor by which it is lengthened.
        trajectory: What `test` follows, if it may stop short of its time or go past it.
    """
    time = 0.0
    while time < limit:
        end = min(max(growth * time, time + first), limit)
        if (finding := test(end)) is not None:
            return finding
        time = end if trajectory is None else trajectory.time
    return None


def even_times(duration: float) -> Float[np.ndarray, " time"]:
    """The times at which to sample a window, both ends included."""
    return np.linspace(0, duration, WINDOW_SAMPLES + 1)


@eqx.filter_jit
def sample_block(
    model: Model,
    x0: Float[AnyArray, "species members"],
    state: Float[AnyArray, "species members"],
    elapsed: Float[AnyArray, "time members"],
    options: Options,
) -> tuple[Array, ...]:
    """The fields of a `TimeWindow` after `ts`, with members last. A NaN in `state` means `x0`."""
    system = System.start(model, x0, jnp.zeros((), x0.dtype))
    system = system.restarted(jnp.where(jnp.isnan(state), system.w0, state), system.scale)
    run = integrate(system, elapsed, options)
    return *saved_values(system, run.ys, run.reached), system.w0, run.ys[-1], run.code, run.stop
