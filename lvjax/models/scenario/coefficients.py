"""Functions of time that stand in for a parameter."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import concrete, require_increasing
from lvjax.models.captured import Frozen, capture
from lvjax.models.parameters import Constraint
from lvjax.models.quadrature import integrate_panels
from lvjax.models.scenario.part import Part
from lvjax.models.scenario.waves import cosine, sine

Scalar = Float[Array, ""]
Interpolation = Literal["linear", "step"]

_PANELS = 16
STEPS_PER_PERIOD = 32
"""For a function of unknown shape. A step's stages then notice a hundredth of the period."""


class Coefficient(Part):
    """A function of time. At a jump it has the value that follows."""

    def __call__(self, t: ArrayLike) -> Array:
        """The value at one time, or at each of an array of times."""
        for name, _, shape in self._slots:
            if jnp.ndim(self.parameters[name]) > len(shape):
                raise InputError(f"{self._title(name)} has members, so there is no one value.")
        return _evaluate(self, jnp.asarray(t, float))

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _smooth(self) -> bool:
        """Whether it has no jumps or corners."""
        return False

    @property
    def _period(self) -> Scalar | None:
        return self.parameters.get("period")

    @property
    def _longest_step(self) -> Scalar | None:
        """See `Model._longest_step`. None too where landing on the breaks is enough."""
        return None

    def _at(self, t: Scalar) -> Array:
        raise NotImplementedError

    def _integral(self, start: Scalar, end: Scalar) -> Array:
        return self._accumulated(end) - self._accumulated(start)

    def _accumulated(self, t: Scalar) -> Array:
        """An antiderivative."""
        raise NotImplementedError

    def _breaks(self) -> Float[Array, " breaks"]:
        """The times of its jumps and corners, which repeat if it has a period."""
        raise NotImplementedError

    def _breaks_near(self, t: Scalar) -> Float[Array, " breaks"]:
        """Some of the breaks, among them the first after `t`."""
        return self._breaks()

    def _next_break(self, t: Scalar) -> Scalar:
        """The first jump or corner strictly after `t`; infinity if there is none."""
        breaks, period = self._breaks_near(t), self._period
        if period is not None:
            # Rounding may put the count one out either way.
            laps = lax.stop_gradient(jnp.floor((t - breaks) / period))
            breaks = jnp.concatenate([breaks + (laps + more) * period for more in range(3)])
        later = jnp.where(breaks > t, breaks, jnp.inf)
        return later[jnp.argmin(later)]

    def _check_range(self, address: str, constraint: Constraint) -> None:
        """Raise if some member is seen to leave the range of the parameter that it stands for."""
        values = {name: np.asarray(value) for name, value in self.parameters.items()}
        varying = [name for name, _, shape in self._slots if values[name].ndim > len(shape)]
        # Of many members, those with an extreme parameter are the likely offenders.
        suspects = {
            int(pick(values[name].reshape(len(values[name]), -1).sum(axis=1)))
            for name in varying
            for pick in (np.argmin, np.argmax)
        }
        for member in sorted(suspects) or [0]:
            own = {name: values[name][min(member, len(values[name]) - 1)] for name in varying}
            one = self._with_parameters(own)
            with jax.ensure_compile_time_eval():
                times = one._telling_times()
                found = np.asarray(_evaluate(one, times))
            if not found.size:
                return
            lowest = found.reshape(len(times), -1).min(axis=1)
            rounding = 8 * np.finfo(found.dtype).eps * np.abs(found).max()
            if lowest.min() < -rounding or (constraint == "positive" and lowest.min() <= 0):
                allowed = "positive" if constraint == "positive" else "zero or positive"
                raise InputError(
                    f"Parameter {address} must be {allowed}, but its function of time is "
                    f"{lowest.min():g} at t = {times[lowest.argmin()]:g}. In GLV and Equations, "
                    "rates may take either sign."
                )

    def _telling_times(self) -> np.ndarray:
        """Times at which it comes to, or close to, its least and greatest values."""
        breaks = np.unique(np.asarray(self._breaks()))
        if self._period is not None:
            breaks = np.unique(breaks % float(self._period))
            breaks = np.append(breaks, breaks[0] + float(self._period))
        middles = (breaks[1:] + breaks[:-1]) / 2
        return np.concatenate([breaks, middles, [breaks[0] - 1, breaks[-1] + 1]])


@jax.jit
def _evaluate(coefficient: Coefficient, t: Array) -> Array:
    values = jax.vmap(lambda t: coefficient._at(t))(t.ravel())
    return values.reshape(t.shape + coefficient._value_shape)


class Fourier(Coefficient):
    """mean + the sum over k of sin[k] sin(w_k t) + cos[k] cos(w_k t).

    Args:
        mean: The average.
        sin: The amplitude of the sine, or a list of one for each term; likewise `cos`.
        period: Makes the terms harmonics, w_k = 2 pi (k + 1) / period.
        frequencies: The angular frequencies w_k, in place of a period. They need not be
            commensurate, which gives an almost periodic function.
    """

    _known: ClassVar = ("period", "frequencies")

    def __init__(
        self,
        *,
        mean: Any,
        sin: Any = None,
        cos: Any = None,
        period: Any = None,
        frequencies: Any = None,
    ) -> None:
        if (period is None) == (frequencies is None):
            raise InputError("Fourier needs either a period or frequencies, and not both.")
        if sin is None and cos is None:
            raise InputError("Fourier needs amplitudes: give sin, cos or both.")
        self._declare(
            numbers={"mean": mean, "period": period},
            lists={"sin": sin, "cos": cos, "frequencies": frequencies},
            constraints={"period": "positive", "frequencies": "positive"},
        )
        for name in {"sin", "cos"} & set(self.parameters) if period is None else ():
            if (count := self._count(name)) != self._count("frequencies"):
                raise InputError(
                    f"Fourier has {self._count('frequencies')} frequencies, but {count} "
                    f"amplitudes in {name}."
                )

    @property
    def _smooth(self) -> bool:
        return True

    @property
    def _longest_step(self) -> Scalar:
        return 2 * np.pi / 16 / self._frequencies().max()

    def _count(self, name: str) -> int:
        return math.prod(self._shape(name)) if name in self.parameters else 0

    def _frequencies(self) -> Float[Array, " terms"]:
        if self._period is None:
            return jnp.atleast_1d(self.frequencies)
        return jnp.arange(1, max(map(self._count, ("sin", "cos"))) + 1) * (2 * np.pi / self._period)

    def _sum(self, term: Callable[[Callable[[Array], Array], Array], Array]) -> Scalar:
        """The sum of each amplitude times `term(sine or cosine, frequency)`."""
        frequencies = self._frequencies()
        return sum(  # type: ignore[return-value]
            jnp.sum(self.parameters[name] * term(wave, frequencies[: self._count(name)]))
            for name, wave in [("sin", sine), ("cos", cosine)]
            if name in self.parameters
        )

    def _at(self, t: Scalar) -> Scalar:
        return self.mean + self._sum(lambda wave, w: wave(w * t))

    def _integral(self, start: Scalar, end: Scalar) -> Scalar:
        middle, half = (start + end) / 2, (end - start) / 2
        return 2 * half * self.mean + 2 * self._sum(
            lambda wave, w: wave(w * middle) * sine(w * half) / w
        )

    def _telling_times(self) -> np.ndarray:
        laps = 1 if self._period is not None else 64
        return np.linspace(0, laps * 2 * np.pi / float(self._frequencies().min()), 4097)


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

    def _at(self, t: Scalar) -> Scalar:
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

    def _breaks(self) -> Array:
        return jnp.stack([self.start, self.end])

    def _ordered_times(self) -> Array:
        return self._breaks()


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

    def _at(self, t: Scalar) -> Scalar:
        def passed(edges: Array) -> Array:
            return (
                (t >= edges) * 1.0
                if self._period is None
                else jnp.floor((t - edges) / self._period)
            )

        under_way = passed(self.times) - passed(self.times + self.width)
        return self.base + jnp.sum(self.height * lax.stop_gradient(under_way))

    def _accumulated(self, t: Scalar) -> Scalar:
        since = t - self.times
        if self._period is None:
            return self.base * t + jnp.sum(self.height * jnp.clip(since, 0, self.width))
        laps = jnp.floor(since / self._period)
        always = jnp.floor(self.width / self._period)
        width = self.width - always * self._period
        spent = always * since + laps * width + jnp.minimum(since - laps * self._period, width)
        return self.base * t + jnp.sum(self.height * spent)

    def _breaks(self) -> Array:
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
        times, period = concrete(self.times), concrete(self._period)
        if times is not None and period is not None and np.any(np.ptp(times, axis=-1) >= period):
            raise InputError("The times of a repeating record must span less than its period.")

    def _ordered_times(self) -> Array:
        return self._knots()[0]

    def _knots(self) -> tuple[Array, Array]:
        if self._period is None:
            return self.times, self.values
        again = self.times[0] + self._period
        return jnp.append(self.times, again), jnp.append(self.values, self.values[0])

    def _piece(self, t: Scalar) -> tuple[Array, Array, Array, Array]:
        """The whole periods before `t`, the knot before it, the time since, and the slope."""
        times, values = self._knots()
        laps = jnp.zeros_like(t)
        if self._period is not None:
            laps = jnp.floor((t - times[0]) / self._period)
            t = jnp.where(t - laps * self._period < times[0], times[0], t - laps * self._period)
        passed = jnp.searchsorted(
            times, t, side="right", method="compare_all" if len(times) <= 64 else "scan"
        )
        knot, ahead = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(times) - 1)
        slope = (values[ahead] - values[knot]) / jnp.where(
            ahead > knot, times[ahead] - times[knot], 1
        )
        return laps, knot, t - times[knot], slope * (self.method == "linear")

    def _at(self, t: Scalar) -> Scalar:
        _, knot, since, slope = self._piece(t)
        return self._knots()[1][knot] + slope * since

    def _accumulated(self, t: Scalar) -> Scalar:
        times, values = self._knots()
        heights = (values[1:] + values[:-1]) / 2 if self.method == "linear" else values[:-1]
        areas = jnp.pad(jnp.cumsum(heights * jnp.diff(times)), (1, 0))
        laps, knot, since, slope = self._piece(t)
        return laps * areas[-1] + areas[knot] + since * (values[knot] + slope * since / 2)

    def _breaks(self) -> Array:
        return self.times

    def _breaks_near(self, t: Scalar) -> Array:
        knot, count = self._piece(t)[1], len(self.times)
        return self.times[(knot + jnp.arange(-1, 3)) % count]


class TimeFunction(Coefficient):
    """Your own `function(t, **parameters)`, written with jax.numpy.

    Args:
        function: Gives a number, or a whole array parameter. What it reads from outside its
            arguments is frozen now.
        jumps: The times at which it jumps, has a corner, or begins or ends a brief feature.
        period: Declares that it repeats, and its jumps with it.
        parameters: Numbers or arrays, which can be differentiated and fitted.
    """

    _known: ClassVar = ("jumps", "period")

    def __init__(
        self,
        function: Callable[..., Any],
        /,
        *,
        jumps: Any = None,
        period: Any = None,
        **parameters: Any,
    ) -> None:
        if not callable(function):
            raise InputError(f"TimeFunction needs a function of time; got {function!r}.")
        for name in {"program", "parameters"} & set(parameters):
            raise InputError(f"{name!r} cannot name a parameter of a TimeFunction.")
        layout = {
            "numbers": {"period": period},
            "lists": {**parameters, "jumps": jumps},
            "constraints": {"period": "positive"},
            "most_axes": 2,
        }
        self._declare(**layout)  # type: ignore[arg-type]
        names = [name for name in parameters if name in self.parameters]
        what = "A function of time"
        traced = capture(
            lambda t, *values: function(t, **dict(zip(names, values, strict=True))),
            what,
            (),
            *map(self._shape, names),
        )
        object.__setattr__(self, "_options", (("program", Frozen.of(traced, what)),))

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self.program.function.program.shape

    def _at(self, t: Scalar) -> Array:
        own = [value for name, value in self.parameters.items() if name not in self._known]
        return self.program.function(t, *own)

    def _integral(self, start: Scalar, end: Scalar) -> Array:
        count = 0 if self._smooth else math.prod(self._shape("jumps"))
        breaks = None if self._smooth else self._next_break
        if (period := self._period) is None:
            return integrate_panels(self._at, start, end, _PANELS, count, breaks)
        laps = lax.stop_gradient(jnp.floor((end - start) / period))
        whole, rest = jax.vmap(
            lambda left, right: integrate_panels(self._at, left, right, _PANELS, 2 * count, breaks)
        )(jnp.stack([start, start + laps * period]), jnp.stack([start + period, end]))
        return laps * whole + rest

    @property
    def _smooth(self) -> bool:
        return "jumps" not in self.parameters

    @property
    def _longest_step(self) -> Scalar | None:
        return None if self._period is None else self._period / STEPS_PER_PERIOD

    def _breaks(self) -> Array:
        return jnp.ravel(self.jumps)

    def _telling_times(self) -> np.ndarray:
        # With no period, nothing says on which times the function is meant to be used.
        return np.zeros(0) if self._period is None else np.linspace(0, float(self._period), 1025)


def as_coefficient(function: Callable[..., Any]) -> Coefficient:
    """`function` itself, or a plain function of time made into a `TimeFunction`."""
    return function if isinstance(function, Coefficient) else TimeFunction(function)
