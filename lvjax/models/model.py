"""The base class of every model."""

import dataclasses
import functools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lvjax.errors import InputError
from lvjax.models.arrays import as_float_array, format_value
from lvjax.models.parameters import (
    START,
    Address,
    ParameterSpec,
    axis_lengths,
    check_values,
    holds_function,
    parse_address,
)
from lvjax.models.scenario.time_function import TakesFunctions

Time = Float[ArrayLike, ""]
State = Float[Array, " species"]
AnyModel = TypeVar("AnyModel", bound="Model")

CONVERSIONS: dict[str, Callable[..., Any]] = {}
"""How a model becomes a "glv" or a "scenario". Both are subclasses, which enter themselves here."""


class DelayTerms(NamedTuple):
    """What a family's equations read from the past.

    Attributes:
        species: For each delayed term, the species whose past it reads.
        parameters: The parameters that the delays depend on.
        read_late: Vector parameters whose entry i is also read one delay of term i earlier.
        derived_count: How many species, the last ones, start from the others' history.
    """

    species: tuple[int, ...] = ()
    parameters: frozenset[str] = frozenset()
    read_late: tuple[str, ...] = ()
    derived_count: int = 0


class Model(eqx.Module, metaclass=TakesFunctions):
    """A system of populations. Parameters are traced leaves; everything else is static.

    A subclass names its `species`, declares its parameters and defines one of two methods:
    `per_capita`, where x' = x g(t, x), which is integrated in log abundance; or `vector_field`,
    which is integrated in plain abundance.
    """

    species: tuple[str, ...] = eqx.field(static=True, kw_only=True, default=())

    formula: ClassVar[tuple[str, ...]] = ()
    """The equations, for people to read."""

    roles: ClassVar[tuple[str, ...]] = ()
    """What each species is, such as "prey", for reports."""

    linear_per_capita: ClassVar[bool] = False
    """Declares that this class's `per_capita` is r + A x. It is not inherited by an override."""

    interchangeable_species: ClassVar[bool] = False
    """Declares that relabelling the species gives another member of the family."""

    def per_capita(self, t: Time, x: State) -> State:
        """The growth rates x'/x. Only the entries of `factored` species have a meaning."""
        raise InputError(
            f"{type(self).__name__} has no per-capita rates. "
            "A model defines per_capita(self, t, x) or vector_field(self, t, x)."
        )

    def vector_field(self, t: Time, x: State) -> State:
        """The time derivative of the abundances."""
        x = jnp.atleast_1d(jnp.asarray(x, dtype=float))
        return x * checked_rates(self, "per_capita", t, x)

    @property
    def factored(self) -> tuple[bool, ...]:
        """For each species, whether it is a factor of its own equation."""
        return ("vector_field" not in vars(defining_class(self)),) * len(self.species)

    @property
    def quadratic(self) -> bool:
        """Whether the model is known to have the form of a `GLV`."""
        return vars(defining_class(self)).get("linear_per_capita", False)

    @property
    def autonomous(self) -> bool:
        """Whether the equations make no use of the time."""
        if self.quadratic:
            return True
        shapes = tuple(self.parameter_shapes.items())
        return not _uses_time(jax.tree.structure(self), shapes)

    @property
    def parameter_specs(self) -> dict[str, ParameterSpec]:
        """The constraint and axes of each parameter."""
        return _declared_specs(type(self))

    @property
    def parameters(self) -> dict[str, Array]:
        """The value of each parameter, in the order of declaration."""
        return {name: getattr(self, name) for name in self.parameter_specs}

    @property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter for one member, without any ensemble axis."""
        specs = self.parameter_specs
        return {
            name: jnp.shape(value)[jnp.ndim(value) - len(specs[name].axes) :]
            for name, value in self.parameters.items()
        }

    def get(self, address: str) -> Array:
        """The value of a parameter, or of an entry such as "A[0,1]"."""
        name, index = self._locate(address)
        return self.parameters[name][..., *index]

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A checked copy with new values: `replace(b=0.6)` or `replace({"A[0,1]": -2})`.

        `species=` renames the species. A function of time for a value gives a `Scenario`.
        """
        changes = {**(values or {}), **named}
        if any(map(holds_function, changes.values())):
            return CONVERSIONS["scenario"](self).replace(changes)
        species = changes.pop("species", None)
        parameters = self.parameters
        for address, given in changes.items():
            name, index = self._locate(address)
            value = as_float_array(given, f"Parameter {address}")
            parameters[name] = _set_entry(parameters[name], index, value) if index else value
        model = with_parameters(self, parameters)
        if species is not None:
            object.__setattr__(model, "species", _species_names(species, len(self.species)))
        model._validate()
        return model

    def to_glv(self) -> Any:
        """The same system as a `GLV`. Only `quadratic` models have one."""
        if not self.quadratic:
            raise InputError(
                f"{type(self).__name__} has no GLV form: its per-capita rates are not known to "
                "be linear in the abundances and constant in time."
            )
        require_no_members(self, "to_glv")
        r, A = _linear_coefficients(self)
        return CONVERSIONS["glv"](r=r, A=A, species=self.species)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes each bound method a pytree. Public ones need that to be passed to
            # `jit`; for the rest it would cost more than the calls themselves.
            value = object.__getattribute__(self, name)
            if isinstance(value, types.MethodType) and not name.startswith("_"):
                return super().__getattribute__(name)
            return value

    def __check_init__(self) -> None:
        # Equinox calls this after any __init__, so a subclass with its own is converted too.
        given = self.parameters.items()
        self._store({name: as_float_array(value, f"Parameter {name}") for name, value in given})
        object.__setattr__(self, "species", self._resolve_species())
        self._validate()

    def __repr__(self) -> str:
        return describe(type(self).__name__, self.parameters, self.species)

    # The rest is for the subclasses in this package to override. Other packages go through the
    # functions of `lvjax.models`, so that no name here can collide with a user's parameter.

    def _delay_terms(self) -> DelayTerms:
        return DelayTerms()

    def _delays(self) -> Float[Array, " terms"]:
        """The delay of each term."""
        return jnp.zeros(0)

    def _rates_given_past(
        self, method: str, t: Time, x: State, past: Float[Array, " terms"], timetable: Any
    ) -> State:
        """`per_capita` or `vector_field`, given the abundance that each delayed term reads."""
        return checked_rates(self, method, t, x)

    def _with_derived_start(
        self, x0: State, t0: Array, history: Any, panels: Any, timetable: Any
    ) -> State:
        """`x0`, with the species that follow from the others' `history` filled in."""
        return x0

    def _longest_step(self, t: Time) -> Array | None:
        """The longest step that notices the waves in the equations; None if there are none."""
        return None

    def _check_size(self, verb: str) -> None:
        """Raise if the model is too large for `verb`."""

    @classmethod
    def _map_parameter_arguments(
        cls, function: Callable[[str, Any], Any], args: tuple, named: dict[str, Any]
    ) -> tuple[tuple, dict[str, Any]]:
        """The constructor's arguments, with `function(name, value)` for each parameter's value."""
        own = _declared_specs(cls)
        return args, {name: function(name, v) if name in own else v for name, v in named.items()}

    @classmethod
    def _template(cls, count: int) -> Self:
        """A member with `count` species (where that is free) and placeholder values."""
        lengths = cls._axis_lengths(len(cls.species) or count)
        values: dict[str, Any] = {}
        for name, (_, axes) in _declared_specs(cls).items():
            if not set(axes) <= set(lengths):
                raise InputError(
                    f"The size of {name} does not follow from the number of species: "
                    f"pass a {cls.__name__} instance, not the class."
                )
            values[name] = np.ones([lengths[axis] for axis in axes])
        return cls(**values)

    @classmethod
    def _axis_lengths(cls, count: int) -> dict[str, int]:
        """The axis lengths that follow from the number of species."""
        return {"species": count}

    def _count_species(self) -> int:
        """The number of species that the parameters imply; 0 where they imply none."""
        values = self.parameters
        arrays = {name: spec for name, spec in self.parameter_specs.items() if values[name].ndim}
        return axis_lengths(values, arrays, {}).get("species", 0)

    def _structural_entries(self) -> list[Address]:
        """Entries whose value is part of the family's definition, and so is never fitted."""
        return []

    def _store(self, values: Mapping[str, Any]) -> None:
        """Write parameters in place; only for an instance that nobody else holds yet."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _locate(self, address: str) -> Address:
        return parse_address(address, self.parameter_shapes, self.species)

    def _validate(self) -> None:
        """Bring a new instance's parameters to their full shapes, and check them."""
        values, specs = self.parameters, self.parameter_specs
        if START in specs:
            raise InputError(f"{START!r} names the start state; give the parameter another name.")
        lengths = self._axis_lengths(len(self.species))
        for name, spec in specs.items():
            # One number stands for the same value in every entry of a vector.
            if values[name].ndim == 0 and len(spec.axes) == 1 and spec.axes[0] in lengths:
                values[name] = jnp.broadcast_to(values[name], lengths[spec.axes[0]])
        self._store(values)
        axis_lengths(values, specs, lengths)
        for name, spec in specs.items():
            check_values(f"Parameter {name}", values[name], spec.constraint)

    def _resolve_species(self) -> tuple[str, ...]:
        declared = type(self).species
        count = len((declared,) if isinstance(declared, str) else declared) or self._count_species()
        given = self.species if len(self.species) else declared
        if not len(given) and not count:
            raise InputError(
                f'{type(self).__name__} must name its species, as in species = ("x", "y").'
            )
        return _species_names(given if len(given) else [f"x{i + 1}" for i in range(count)], count)


def defining_class(model: Model) -> type:
    """The most derived class that says what the equations are."""
    return next(
        base for base in type(model).__mro__ if {"per_capita", "vector_field"} & vars(base).keys()
    )


def with_parameters(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """An unchecked copy, for algorithms that pass through forbidden values or add axes."""
    # `copy.copy` would leave equinox holding the copy as a module still being initialised.
    copy = object.__new__(type(model))
    vars(copy).update(vars(model))
    copy._store(values)
    return copy


def checked_rates(model: Model, method: str, t: Time, x: State) -> State:
    """Call `per_capita` or `vector_field`, which a subclass may answer with a list."""
    rates = jnp.atleast_1d(jnp.asarray(getattr(model, method)(t, x), dtype=x.dtype))
    if rates.shape != x.shape:
        raise InputError(
            f"{type(model).__name__}.{method} must return one rate for each of the "
            f"{len(x)} species; it returned shape {rates.shape}."
        )
    return rates


def member_counts(model: Model) -> dict[str, int]:
    """The length of the leading member axis, for each parameter that has one."""
    specs = model.parameter_specs
    return {
        name: len(value)
        for name, value in model.parameters.items()
        if jnp.ndim(value) > len(specs[name].axes)
    }


def require_no_members(model: Model, verb: str) -> None:
    """Raise if any parameter has a member axis."""
    for name, count in member_counts(model).items():
        raise InputError(
            f"{verb} takes one parameter set, but {name} has {count} members. Use ensemble "
            "or jax.vmap; in a subclass, declare an array with lvjax.parameter(axes=...)."
        )


def require_model(model: object, verb: str) -> None:
    """Raise unless `model` is a model with parameter values."""
    if not isinstance(model, Model):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        hint = " Pass its .model." * isinstance(getattr(model, "model", None), Model)
        raise InputError(
            f"{verb} needs a model, such as lvjax.Logistic(r=1, k=10); got {got}.{hint}"
        )


def refuse_delays(model: Model) -> None:
    """Raise if the rates are asked for without the past that they depend on."""
    if model._delay_terms().species:
        raise InputError(
            "This model has delays, so its rates do not follow from the present state alone."
        )


def describe(family: str, values: Mapping[str, Any], species: Sequence[str]) -> str:
    """A model on one line, as the call that makes it."""
    shown = [f"{name}={format_value(value)}" for name, value in values.items()]
    names = species if len(species) <= 8 else f"<{len(species)} names>"
    return f"{family}({', '.join([*shown, f'species={names}'])})"


def _declared_specs(family: type[Model]) -> dict[str, ParameterSpec]:
    fields = [field for field in dataclasses.fields(family) if not field.metadata.get("static")]
    return {field.name: field.metadata.get("spec", ParameterSpec()) for field in fields}


@functools.lru_cache(maxsize=256)
def _uses_time(structure: Any, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> bool:
    blank = structure.unflatten([None] * structure.num_leaves)

    def field(t: Array) -> State:
        model = with_parameters(blank, {name: jnp.ones(shape) for name, shape in shapes})
        return checked_rates(model, "vector_field", t, jnp.ones(len(model.species)))

    traced = jax.make_jaxpr(field)(0.0).jaxpr
    read = [*traced.outvars, *(value for equation in traced.eqns for value in equation.invars)]
    return any(value is traced.invars[0] for value in read)


@jax.jit
def _linear_coefficients(model: Model) -> tuple[Array, Array]:
    def rates(x: State) -> State:
        return checked_rates(model, "per_capita", 0.0, x)

    origin = jnp.zeros(len(model.species))
    return rates(origin), jax.jacfwd(rates)(origin)


def _species_names(given: str | Sequence[str], count: int) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f"Species need distinct, non-empty names; got {names}.")
    if count and len(names) != count:
        raise InputError(f"The model has {count} species; got {len(names)} names: {names}.")
    return tuple(map(str, names))


def _set_entry(array: Array, index: tuple[int, ...], value: Array) -> Array:
    """Set one entry. A vector of values gives the parameter a member axis."""
    members, shape = array.shape[: -len(index)], array.shape[-len(index) :]
    if value.ndim > 1 or (members and value.ndim and value.shape != members):
        raise InputError(f"An entry takes a number, or one for each member; got {value.shape}.")
    return jnp.broadcast_to(array, (members or value.shape) + shape).at[..., *index].set(value)
