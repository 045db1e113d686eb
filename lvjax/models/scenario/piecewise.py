"""Functions of time that are straight between their jumps and corners."""

from typing import Any, ClassVar, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import concrete, require_increasing
from lvjax.models.scenario.coefficient import Coefficient, Scalar

Interpolation = Literal["linear", "step"]


class Ramp(Coefficient):
    """`first` until the time `start`, a straight line to `last` at the time `end`, then `last`."""

    _known: ClassVar = ("start", "end")

    def __init__(self, *, first: Any, last: Any, start: Any, end: Any) -> None:
        self._declare(numbers={"first": first, "last": last, "start": start, "end": end})

    def _validate(self) -> None:
        super()._validate()
        start, end = concrete(self.start), concrete(self.end)
        if start is not None and end is not None and np.any(end <= start):
            raise InputError(
                "A Ramp must end after it starts. For a sudden change, use "
                'Interpolated(times=..., values=..., method="step").'
            )

    def value_at(self, t: Scalar) -> Scalar:
        done = (t - self.start) / (self.end - self.start)
        return self.first + (self.last - self.first) * jnp.where(
            t < self.start, 0, jnp.where(t < self.end, done, 1)
        )

    def _accumulated(self, t: Scalar) -> Scalar:
        length, since = self.end - self.start, t - self.start
        rise = jnp.where(
            t < self.end, jnp.maximum(since, 0) ** 2 / (2 * length), since - length / 2
        )
        return self.first * since + (self.last - self.first) * rise

    def break_times(self) -> Array:
        return jnp.stack([self.start, self.end])

    def _ordered_times(self) -> Array:
        return self.break_times()


class Pulses(Coefficient):
    """`base`, plus `height` for a time `width` from each of `times`. Overlapping pulses add up.

    Args:
        height: One number, or one for each pulse; likewise `width`.
        period: Repeats the pulses for all time, in both directions.
    """

    _known: ClassVar = ("times", "width", "period")

    def __init__(
        self, *, base: Any, height: Any, times: Any, width: Any, period: Any = None
    ) -> None:
        self._declare(
            numbers={"base": base, "period": period},
            lists={"height": height, "times": times, "width": width},
            constraints={"width": "positive", "period": "positive"},
        )
        self._require_one_for_each("height", "times")
        self._require_one_for_each("width", "times")

    def _validate(self) -> None:
        super()._validate()
        times, width = concrete(self.times), concrete(self.width)
        if times is None or width is None or np.shape(width) not in ((), np.shape(times)):
            return
        if np.any(np.abs((times + width) - times - width) > 1e-3 * width):
            raise InputError(
                "A pulse is too short for its time: rounding would change its width by more than "
                "0.1%. Count time from the start of the run, or widen the pulse."
            )

    def value_at(self, t: Scalar) -> Scalar:
        def passed(edges: Array) -> Array:
            if self.repeat_period is None:
                return (t >= edges) * 1.0
            return jnp.floor((t - edges) / self.repeat_period)

        under_way = passed(self.times) - passed(self.times + self.width)
        return self.base + jnp.sum(self.height * lax.stop_gradient(under_way))

    def _accumulated(self, t: Scalar) -> Scalar:
        since = t - self.times
        if self.repeat_period is None:
            return self.base * t + jnp.sum(self.height * jnp.clip(since, 0, self.width))
        laps = jnp.floor(since / self.repeat_period)
        always = jnp.floor(self.width / self.repeat_period)
        width = self.width - always * self.repeat_period
        spent = (
            always * since + laps * width + jnp.minimum(since - laps * self.repeat_period, width)
        )
        return self.base * t + jnp.sum(self.height * spent)

    def break_times(self) -> Array:
        return jnp.append(self.times, self.times + self.width)


class Interpolated(Coefficient):
    """Measured `values` at increasing `times`. Outside them, the nearest value holds.

    Args:
        method: "linear", or "step", where each value holds until the next time.
        period: Repeats the record for all time, joining its last value to its first.
    """

    _known: ClassVar = ("times", "values", "period")

    def __init__(
        self, *, times: Any, values: Any, method: Interpolation = "linear", period: Any = None
    ) -> None:
        if method not in get_args(Interpolation):
            raise unknown_name("method", method, get_args(Interpolation))
        self._declare(
            numbers={"period": period},
            lists={"times": times, "values": values},
            constraints={"period": "positive"},
            method=method,
        )

    def _validate(self) -> None:
        super()._validate()
        if self._shape("values") != self._shape("times") or self._shape("times") < (2,):
            raise InputError(
                "Interpolated needs two or more times, and one value for each; got shapes "
                f"{self._shape('times')} and {self._shape('values')}."
            )
        require_increasing(self.times, self._title("times"))
        times, period = concrete(self.times), concrete(self.repeat_period)
        if times is not None and period is not None and np.any(np.ptp(times, axis=-1) >= period):
            raise InputError("The times of a repeating record must span less than its period.")

    def _ordered_times(self) -> Array:
        return self._knots()[0]

    def _knots(self) -> tuple[Array, Array]:
        if self.repeat_period is None:
            return self.times, self.values
        again = self.times[0] + self.repeat_period
        return jnp.append(self.times, again), jnp.append(self.values, self.values[0])

    def _piece(self, t: Scalar) -> tuple[Array, Array, Array, Array]:
        """The whole periods before `t`, the knot before it, the time since, and the slope."""
        times, values = self._knots()
        laps = jnp.zeros_like(t)
        if self.repeat_period is not None:
            laps = jnp.floor((t - times[0]) / self.repeat_period)
            t = jnp.where(
                t - laps * self.repeat_period < times[0], times[0], t - laps * self.repeat_period
            )
        search = "compare_all" if len(times) <= 64 else "scan"
        passed = jnp.searchsorted(times, t, side="right", method=search)
        knot, ahead = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(times) - 1)
        rise = values[ahead] - values[knot]
        slope = rise / jnp.where(ahead > knot, times[ahead] - times[knot], 1)
        return laps, knot, t - times[knot], slope * (self.method == "linear")

    def value_at(self, t: Scalar) -> Scalar:
        _, knot, since, slope = self._piece(t)
        return self._knots()[1][knot] + slope * since

    def _accumulated(self, t: Scalar) -> Scalar:
        times, values = self._knots()
        heights = (values[1:] + values[:-1]) / 2 if self.method == "linear" else values[:-1]
        areas = jnp.pad(jnp.cumsum(heights * jnp.diff(times)), (1, 0))
        laps, knot, since, slope = self._piece(t)
        return laps * areas[-1] + areas[knot] + since * (values[knot] + slope * since / 2)

    def break_times(self) -> Array:
        return self.times

    def _breaks_near(self, t: Scalar) -> Array:
        knot, count = self._piece(t)[1], len(self.times)
        return self.times[(knot + jnp.arange(-1, 3)) % count]
