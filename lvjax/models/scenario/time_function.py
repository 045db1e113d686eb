"""A user's own function of time, and functions as arguments of any model's constructor."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lvjax.errors import InputError
from lvjax.models.captured import Frozen, capture
from lvjax.models.parameters import holds_function, split_functions
from lvjax.models.quadrature import integrate_panels
from lvjax.models.scenario.coefficient import STEPS_PER_PERIOD, Coefficient, Scalar

_PANELS = 16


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
        self._declare(
            numbers={"period": period},
            lists={**parameters, "jumps": jumps},
            constraints={"period": "positive"},
            most_axes=2,
        )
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
    def value_shape(self) -> tuple[int, ...]:
        return self.program.function.program.shape

    def value_at(self, t: Scalar) -> Array:
        own = [value for name, value in self.parameters.items() if name not in self._known]
        return self.program.function(t, *own)

    def _integral(self, start: Scalar, end: Scalar) -> Array:
        count = 0 if self.is_smooth else math.prod(self._shape("jumps"))
        breaks = None if self.is_smooth else self.next_break
        if (period := self.repeat_period) is None:
            return integrate_panels(self.value_at, start, end, _PANELS, count, breaks)
        laps = lax.stop_gradient(jnp.floor((end - start) / period))
        whole, rest = jax.vmap(
            lambda left, right: integrate_panels(
                self.value_at, left, right, _PANELS, 2 * count, breaks
            )
        )(jnp.stack([start, start + laps * period]), jnp.stack([start + period, end]))
        return laps * whole + rest

    @property
    def is_smooth(self) -> bool:
        return "jumps" not in self.parameters

    @property
    def longest_step(self) -> Scalar | None:
        return None if self.repeat_period is None else self.repeat_period / STEPS_PER_PERIOD

    def break_times(self) -> Array:
        return jnp.ravel(self.jumps)

    def _times_of_extremes(self) -> np.ndarray:
        # With no period, nothing says on which times the function is meant to be used.
        if self.repeat_period is None:
            return np.zeros(0)
        return np.linspace(0, float(self.repeat_period), 1025)


def as_coefficient(function: Callable[..., Any]) -> Coefficient:
    """`function` itself, or a plain function of time made into a `TimeFunction`."""
    return function if isinstance(function, Coefficient) else TimeFunction(function)


class TakesFunctions(type(eqx.Module)):  # type: ignore[misc]
    """Lets a constructor take a function of time for any parameter, and return a `Scenario`."""

    def __call__(cls, *args: Any, **named: Any) -> Any:
        varying: dict[str, Any] = {}

        def stand_in(name: str, value: Any) -> Any:
            if not holds_function(value):
                return value
            if callable(value):
                varying[name] = as_coefficient(value)
                return np.ones(varying[name].value_shape)
            varying[name] = value
            return split_functions(value, name)[0]

        args, named = cls._map_parameter_arguments(stand_in, args, named)
        model = super().__call__(*args, **named)
        return model.replace(varying) if varying else model
