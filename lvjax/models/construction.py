"""Functions of time as arguments of any model's constructor."""

from typing import Any

import equinox as eqx
import numpy as np

from lvjax.models.parameters import holds_function, split_functions
from lvjax.models.scenario.time_function import as_coefficient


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
