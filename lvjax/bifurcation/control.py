"""Ways to vary parameters by one coordinate that has no units."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lvjax import models
from lvjax.errors import InputError
from lvjax.models import Model
from lvjax.models.arrays import AnyArray, is_traced
from lvjax.models.parameters import Address, check_values

MAX_STRIDE = 0.02
"""The default for the longest step of a continuation, as a share of the range."""

# A positive range wider than this factor is covered evenly in its logarithm.
_WIDE = 100.0
_E_FOLDS = 8.0


def scalar_address(model: Model, parameter: str) -> Address:
    """The address of one number that may be varied."""
    address = models.locate_parameter(model, parameter)
    shape = model.parameter_shapes[address.name]
    if len(address.entry) != len(shape):
        example = Address(address.name, (0,) * len(shape))
        raise InputError(f'{parameter} is an array: name one entry, such as "{example}".')
    if address in models.structural_entries(model):
        raise InputError(f"{parameter} is fixed by the definition of {type(model).__name__}.")
    return address


def value_of(model: Model, address: Address, xp: Any = jnp) -> Any:
    """One number of a model, by `jax.numpy` or `numpy`."""
    return xp.asarray(model.parameters[address.name])[address.entry]


def same_values(model: Model, other: Model) -> bool:
    """Whether two models have the same parameters, to rounding."""
    ours, theirs = model.parameters, other.parameters
    return ours.keys() == theirs.keys() and all(
        np.shape(value) == np.shape(theirs[name])
        and np.allclose(value, theirs[name], rtol=1e-6, atol=0)
        for name, value in ours.items()
    )


def with_value(model: Model, address: Address, value: Any) -> Model:
    """An unchecked copy with one number changed."""
    name, entry = address
    traceable = isinstance(value, jax.Array)
    if not entry:
        whole = value if traceable else np.asarray(value)
    elif traceable:
        whole = jnp.asarray(model.parameters[name]).at[entry].set(value)
    else:
        whole = np.array(model.parameters[name])
        whole[entry] = value
    return models.with_parameters(model, {name: whole})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Control:
    """A parameter whose range is covered as the coordinate u runs from 0 to 1.

    Its value is low + width * u, or low * exp(growth * u) for a wide range.
    """

    low: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    growth: Float[AnyArray, ""]
    address: Address = dataclasses.field(metadata={"static": True})

    @classmethod
    def over(cls, model: Model, parameter: str, span: Any) -> "Control":
        """Check the user's parameter and range."""
        address = scalar_address(model, parameter)
        try:
            low, high = sorted(map(float, span))
        except (TypeError, ValueError):
            raise InputError(
                f"The range of {parameter} must be two numbers; got {span!r}."
            ) from None
        constraint = model.parameter_specs[address.name].constraint
        growth = math.log(high / low) if 0 < _WIDE * low < high else 0.0
        if constraint == "positive" and low == 0:
            low = 1e-6 * high
        check_values(f"The range of {parameter}", np.array([low, high]), constraint)
        if not high - low > 1e-10 * abs(high):
            raise InputError(f"The range of {parameter} is empty: {span!r}.")
        width = 0.0 if growth else high - low
        return cls(np.array(low), np.array(width), np.array(growth), address)

    def value(self, u: Any) -> Any:
        xp: Any = jnp if isinstance(u, jax.Array) else np
        return self.low * xp.exp(self.growth * u) + self.width * u

    @property
    def addresses(self) -> tuple[Address, ...]:
        return (self.address,)

    def coordinate(self, value: float) -> float:
        if self.growth:
            return math.log(value / self.low) / float(self.growth) if value > 0 else -math.inf
        return float((value - self.low) / self.width)

    def apply(self, model: Model, u: Any) -> Model:
        """The model at coordinate `u`."""
        return with_value(model, self.address, self.value(u))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeParameter:
    """A parameter with no range: scale * exp(8 u), or scale * sinh(8 u) to let it pass zero."""

    scale: Float[AnyArray, ""]
    logarithmic: Bool[AnyArray, ""]
    address: Address = dataclasses.field(metadata={"static": True})

    @classmethod
    def around(
        cls, model: Model, address: Address, *, to_zero: bool = False
    ) -> tuple["FreeParameter", Any]:
        """The parameter, scaled by the model's own value, and the coordinate of that value."""
        value = jax.lax.stop_gradient(value_of(model, address))
        constraint = model.parameter_specs[address.name].constraint
        stays_positive = constraint == "positive" or (constraint != "real" and not to_zero)
        logarithmic = (value > 0) & stays_positive
        scale = jnp.where(logarithmic, value, jnp.where(value == 0, 0.1, 0.1 * jnp.abs(value)))
        u = jnp.where(logarithmic, 0, jnp.arcsinh(value / scale) / _E_FOLDS)
        return cls(scale, logarithmic, address), u

    def value(self, u: Any) -> Any:
        xp: Any = jnp if isinstance(u, jax.Array) else np
        return self.scale * xp.where(self.logarithmic, xp.exp(_E_FOLDS * u), xp.sinh(_E_FOLDS * u))

    def apply(self, model: Model, u: Any) -> Model:
        return with_value(model, self.address, self.value(u))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ray:
    """Several parameters, each multiplied by exp(u * its entry of `logs`)."""

    logs: Float[AnyArray, " parameters"]
    addresses: tuple[Address, ...] = dataclasses.field(metadata={"static": True})

    def apply(self, model: Model, u: Any) -> Model:
        xp: Any = jnp if isinstance(u, jax.Array) else np
        for address, factor in zip(self.addresses, xp.exp(u * self.logs), strict=True):
            model = with_value(model, address, value_of(model, address, xp) * factor)
        return model


def checked_control(model: Model, parameter: str, span: Any, verb: str) -> Control:
    """Check the model, parameter and range of a continuation, and return its `Control`."""
    models.require_autonomous(model, verb)
    if is_traced(model):
        raise InputError(f"{verb} cannot run under jit, vmap or grad; find_hopf and find_fold can.")
    return Control.over(model, parameter, span)


def own_coordinate(model: Model, control: Control) -> float:
    """The coordinate of the model's own value, which must lie in the range."""
    value = float(value_of(model, control.address, np))
    if not -1e-12 <= (u := control.coordinate(value)) <= 1 + 1e-12:
        raise InputError(
            f"The model's own {control.address}, {value:g}, must lie in the range "
            f"({control.value(0.0):g}, {control.value(1.0):g})."
        )
    return float(np.clip(u, 0, 1))


def checked_step(max_stride: float) -> float:
    if not isinstance(max_stride, int | float) or not 1e-4 <= max_stride <= 0.2:
        raise InputError(f"max_stride must lie between 0.0001 and 0.2; got {max_stride!r}.")
    return float(max_stride)
