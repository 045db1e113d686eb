"""The base class of the functions of time that stand in for a parameter."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from lvjax.errors import InputError
from lvjax.models.parameters import Constraint
from lvjax.models.scenario.part import Part

Scalar = Float[Array, ""]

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
    def value_shape(self) -> tuple[int, ...]:
        """The shape of its value at one time."""
        return ()

    @property
    def is_smooth(self) -> bool:
        """Whether it has no jumps or corners."""
        return False

    @property
    def repeat_period(self) -> Scalar | None:
        """The time after which it repeats; None if it declares none."""
        return self.parameters.get("period")

    @property
    def longest_step(self) -> Scalar | None:
        """The longest step that notices what repeats in it; None if its breaks are enough."""
        return None

    def value_at(self, t: Scalar) -> Array:
        """The value at one time, for one member, with no checks."""
        raise NotImplementedError

    def _integral(self, start: Scalar, end: Scalar) -> Array:
        return self._accumulated(end) - self._accumulated(start)

    def _accumulated(self, t: Scalar) -> Array:
        """An antiderivative."""
        raise NotImplementedError

    def break_times(self) -> Float[Array, " breaks"]:
        """The times of its jumps and corners, which repeat if it has a period."""
        raise NotImplementedError

    def _breaks_near(self, t: Scalar) -> Float[Array, " breaks"]:
        """Some of the breaks, among them the first after `t`."""
        return self.break_times()

    def next_break(self, t: Scalar) -> Scalar:
        """The first jump or corner strictly after `t`; infinity if there is none."""
        breaks, period = self._breaks_near(t), self.repeat_period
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
                times = one._times_of_extremes()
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

    def _times_of_extremes(self) -> np.ndarray:
        """Times at which it comes to, or close to, its least and greatest values."""
        breaks = np.unique(np.asarray(self.break_times()))
        if self.repeat_period is not None:
            breaks = np.unique(breaks % float(self.repeat_period))
            breaks = np.append(breaks, breaks[0] + float(self.repeat_period))
        middles = (breaks[1:] + breaks[:-1]) / 2
        return np.concatenate([breaks, middles, [breaks[0] - 1, breaks[-1] + 1]])


@jax.jit
def _evaluate(coefficient: Coefficient, t: Array) -> Array:
    values = jax.vmap(lambda t: coefficient.value_at(t))(t.ravel())
    return values.reshape(t.shape + coefficient.value_shape)


def earliest_break(coefficients: Iterable[Coefficient], t: Scalar) -> Scalar:
    """The first jump or corner of any of them strictly after `t`; infinity if there is none."""
    breaks = [each.next_break(t) for each in coefficients if not each.is_smooth]
    return jnp.array([jnp.inf, *breaks]).min()
