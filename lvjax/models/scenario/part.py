"""The base class of everything that a `Scenario` adds to a model."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lvjax.errors import InputError
from lvjax.models.arrays import as_float_array, format_value
from lvjax.models.parameters import Constraint, check_values

MAX_ENTRIES = 100_000


class Slot(NamedTuple):
    """A parameter of a part, with its shape for one member."""

    name: str
    constraint: Constraint
    shape: tuple[int, ...]


class Part(eqx.Module):
    """Named, traced parameters, and static options. A `Scenario` lists them as "label.name"."""

    _values: tuple[Array, ...]
    _slots: tuple[Slot, ...] = eqx.field(static=True)
    _options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    _known: ClassVar[tuple[str, ...]] = ()
    """Parameters that are usually given by the experiment, and that `fit` holds unless freed."""

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """Limits that are tighter than a parameter's constraint."""

    def _declare(
        self,
        *,
        numbers: Mapping[str, Any] | None = None,
        lists: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        most_axes: int = 1,
        **options: Any,
    ) -> None:
        """Set every field. Several values for one of `numbers` are members; `lists` keep their
        shape. A value of None is left out."""
        slots, values = [], []
        for name, given in {**(numbers or {}), **(lists or {})}.items():
            if given is None:
                continue
            value = as_float_array(given, self._title(name))
            if value.ndim > most_axes or not 0 < value.size <= MAX_ENTRIES:
                raise InputError(
                    f"{self._title(name)} must be a number or a list of 1 to {MAX_ENTRIES:,} "
                    f"numbers; got shape {value.shape}."
                )
            shape = () if name in (numbers or {}) else value.shape
            slots.append(Slot(name, (constraints or {}).get(name, "real"), shape))
            values.append(value)
        vars(self).update(_values=tuple(values), _slots=tuple(slots))
        vars(self).update(_options=tuple(options.items()))
        self._validate()

    @property
    def parameters(self) -> dict[str, Array]:
        """The value of each parameter."""
        return {slot.name: value for slot, value in zip(self._slots, self._values, strict=True)}

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look up underscored names on an instance that is still empty.
        if not name.startswith("_") and name in (known := dict(self._options) | self.parameters):
            return known[name]
        raise AttributeError(f"{type(self).__name__} has no attribute or parameter {name!r}.")

    def __repr__(self) -> str:
        shown = [f"{name}={format_value(value)}" for name, value in self.parameters.items()]
        shown += [
            f"{name}={value!r}" for name, value in self._options if isinstance(value, str | tuple)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        part = object.__new__(type(self))
        merged = tuple(values.get(name, old) for name, old in self.parameters.items())
        vars(part).update(vars(self), _values=merged)
        return part

    def _validate(self) -> None:
        for (name, constraint, shape), value in zip(self._slots, self._values, strict=True):
            if shape not in (value.shape, value.shape[1:]):
                raise InputError(
                    f"{self._title(name)} must have shape {shape}, with one more leading axis "
                    f"for the members of an ensemble; got {value.shape}."
                )
            check_values(self._title(name), value, constraint)

    def _admissible(self) -> Bool[Array, ""]:
        """For one member, what `_validate` cannot check of traced values."""
        values = self.parameters
        within = [
            jnp.all((values[name] >= low) & (values[name] <= high))
            for name, (low, high) in self._ranges.items()
            if name in values
        ]
        return jnp.all(jnp.array([True, *within])) & jnp.all(jnp.diff(self._ordered_times()) > 0)

    def _ordered_times(self) -> Array:
        """Times that must be strictly increasing."""
        return jnp.zeros(1)

    def _shape(self, name: str) -> tuple[int, ...]:
        return next(slot.shape for slot in self._slots if slot.name == name)

    def _require_one_for_each(self, name: str, other: str) -> None:
        if self._shape(name) not in ((), self._shape(other)):
            raise InputError(
                f"{self._title(name)} must be one number, or one for each of {other}; got shape "
                f"{self._shape(name)} beside {self._shape(other)}."
            )

    def _title(self, name: str) -> str:
        return f"{type(self).__name__}'s {name}"
