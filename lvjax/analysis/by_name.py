"""Derivatives that are looked up by the name of a parameter."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import InputError
from lvjax.models.parameters import Address, parse_address


class ByName(eqx.Module):
    """One array a parameter, with that parameter's axes last. "A[0,1]" picks an entry."""

    _arrays: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, address: str) -> Array:
        name, entry = wanted = parse_address(address, dict(self._shapes), self.species)
        if str(wanted) in self.names:
            return self._arrays[self.names.index(str(wanted))]
        if name not in self.names:
            raise InputError(f"No derivative in {address} was asked for: add it to wrt.")
        return self._arrays[self.names.index(name)][..., *entry]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        return self.names

    def items(self) -> Iterator[tuple[str, Array]]:
        return zip(self.names, self._arrays, strict=True)

    def _entries(self) -> dict[str, Any]:
        """The array of every single entry, by its address."""
        return {
            str(Address(name, entry)): np.asarray(array)[..., *entry]
            for name, array in self.items()
            for entry in np.ndindex(dict(self._shapes).get(name, ()))
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each parameter entry, and a row for each species where there are such."""
        columns = self._entries()
        by_species = next(iter(columns.values())).ndim
        return pd.DataFrame(columns, pd.Index(self.species, name="species") if by_species else [0])

    def __repr__(self) -> str:
        rows = [
            (name, np.array2string(array, precision=6)) for name, array in self._entries().items()
        ]
        return format_table(["in", "derivative"], rows[:30]) + "\n..." * (len(rows) > 30)


class Selection(eqx.Module):
    """Some parameters, or entries of them, as the inputs of a derivative."""

    addresses: tuple[Address, ...] = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, wrt: Any, values: Mapping[str, Array], species: tuple[str, ...]) -> "Selection":
        """Resolve one address or several; None selects all of `values`."""
        shapes = {name: jnp.shape(value) for name, value in values.items()}
        given = list(values) if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
        addresses = tuple(dict.fromkeys(parse_address(name, shapes, species) for name in given))
        if not addresses:
            raise InputError("There is no parameter to differentiate in.")
        return cls(addresses, tuple(shapes.items()), species)

    @property
    def size(self) -> int:
        """The number of scalar inputs."""
        shapes = dict(self.shapes)
        return sum(1 if entry else math.prod(shapes[name]) for name, entry in self.addresses)

    def differentiate(
        self,
        function: Callable[[dict[str, Array]], tuple[Array, Any]],
        values: Mapping[str, Array],
        *,
        relative: bool = False,
        reverse: bool = False,
    ) -> tuple["ByName", Any]:
        """Derivatives of `function(values)[0]`, and its second result as it is.

        With `relative`, the derivatives are in the logarithm of each input.
        """

        def shifted(changes: tuple[Array, ...]) -> tuple[Array, Any]:
            moved = dict(values)
            for (name, entry), change in zip(self.addresses, changes, strict=True):
                moved[name] = (
                    moved[name].at[entry].add(change * (values[name][entry] if relative else 1))
                )
            return function(moved)

        zeros = tuple(jnp.zeros_like(values[name][entry]) for name, entry in self.addresses)
        arrays, extra = (jax.jacrev if reverse else jax.jacfwd)(shifted, has_aux=True)(zeros)
        return ByName(arrays, tuple(map(str, self.addresses)), self.shapes, self.species), extra
