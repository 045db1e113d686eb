"""Exact derivatives of the vector field, looked up by the name of a parameter."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax import models
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import InputError
from lvjax.integrate.options import check_state
from lvjax.integrate.system import with_trace_of_absent
from lvjax.models import Model, State, Time
from lvjax.models.arrays import as_float_array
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


def jacobian(
    model: Model, x: Any, *, t: Time = 0.0, wrt: str | Sequence[str] | None = None
) -> Array | ByName:
    """The derivative of x' at the state `x`, by automatic differentiation.

    Args:
        wrt: By default the state, which gives the matrix J[i, j] = d x_i' / d x_j. The name of a
            parameter or entry gives an array of shape (species, *parameter). Several names, or
            "parameters" for all of them, give those arrays by name.
    """
    models.require_model(model, "jacobian")
    models.require_single(model, "jacobian")
    models.refuse_delays(model)
    state, time = check_state(model, x, "x"), as_float_array(t, "t")
    if wrt is None:
        return state_jacobian(model, time, state)
    everything = wrt == "parameters" and wrt not in model.parameters
    selection = Selection.of(None if everything else wrt, model.parameters, model.species)
    derivatives = _parameter_jacobian(model, time, state, selection)
    return derivatives[wrt] if isinstance(wrt, str) and not everything else derivatives


def field(model: Model, t: Time, x: State) -> State:
    """The vector field, finite where a per-capita rate such as x/(x + y) has no value at zero."""
    factored = jnp.array(model.factored)
    plain = 0 if all(model.factored) else models.checked_rates(model, "vector_field", t, x)
    if not any(model.factored):
        return jnp.asarray(plain)
    rates = models.checked_rates(model, "per_capita", t, with_trace_of_absent(model, x, x == 0))
    return jnp.where(factored, x * rates, plain)


@jax.jit
def state_jacobian(model: Model, t: Time, x: State) -> Float[Array, "species species"]:
    """`jacobian` in the state, without its checks."""
    matrix = jax.jacfwd(lambda x: field(model, t, x))(x)
    if len(x) > 1 and any(model.factored) and not models.structure_of(model).smooth_at_zero:
        matrix = jnp.where(jnp.diag(_has_no_limit(model, t, x)), jnp.nan, matrix)
    # Where the equations are defined at zero themselves, their derivative there is exact.
    exact = jax.jacfwd(lambda x: models.checked_rates(model, "vector_field", t, x))(x)
    return jnp.where(jnp.isfinite(exact), exact, matrix)


def _has_no_limit(model: Model, t: Time, x: State) -> Bool[Array, " species"]:
    """The absent species whose per-capita rate depends on its ratio to another absent one."""
    model, t, x = jax.lax.stop_gradient((model, t, x))
    trace = with_trace_of_absent(model, x, x == 0) - x
    factors = np.array([1, 1e-3, 1e3])[:, None, None] ** (1 - np.eye(len(x)))
    states = x + trace * factors.astype(x.dtype)
    rates = jax.vmap(jax.vmap(lambda x: models.checked_rates(model, "per_capita", t, x)))(states)
    own = jnp.diagonal(rates, axis1=1, axis2=2)
    precision = jnp.finfo(x.dtype)
    allowed = precision.eps**0.5 * jnp.abs(own[0]) + precision.tiny**0.4
    return (x == 0) & np.array(model.factored) & (jnp.abs(own - own[0]) > allowed).any(axis=0)


@eqx.filter_jit
def _parameter_jacobian(model: Model, t: Time, x: State, selection: Selection) -> ByName:
    def rates(values: dict[str, Array]) -> tuple[State, None]:
        return field(models.with_parameters(model, values), t, x), None

    return selection.differentiate(rates, model.parameters)[0]
