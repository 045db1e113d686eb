"""A model together with what happens to it."""

import dataclasses
import functools
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.errors import InputError
from lvjax.models.arrays import is_traced
from lvjax.models.model import (
    CONVERSIONS,
    DelayTerms,
    Model,
    State,
    Time,
    describe,
    require_model,
    require_no_members,
    with_parameters,
)
from lvjax.models.parameters import (
    Address,
    ParameterSpec,
    holds_function,
    parse_address,
    split_functions,
)
from lvjax.models.scenario.coefficient import Coefficient
from lvjax.models.scenario.disturbances import Extinction, Intervention, Noise, targets_of
from lvjax.models.scenario.part import Part
from lvjax.models.scenario.time_function import as_coefficient
from lvjax.models.scenario.timetable import Timetable, Windows

MAX_PARTS = 500


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where each part of a scenario acts, which is the same for every member.

    Attributes:
        addresses: For each coefficient, the parameter or entry that it stands for.
        shapes: For each coefficient, the shape of that whole parameter.
        targets: For each intervention, the positions of its species.
    """

    addresses: tuple[Address, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    targets: tuple[tuple[int, ...], ...] = ()

    @property
    def shapes_by_name(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that varies, as a whole or in some entries."""
        return {name: shape for (name, _), shape in zip(self.addresses, self.shapes, strict=True)}

    @functools.cached_property
    def replaced(self) -> frozenset[str]:
        """The parameters that have no constant entry left."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes_by_name.items()}
        covered: Counter[str] = Counter()
        for name, entry in self.addresses:
            covered[name] += 1 if entry else sizes[name]
        return frozenset(name for name, count in covered.items() if count == sizes[name])

    def with_coefficient(self, address: Address, shape: tuple[int, ...]) -> "Plan":
        """The plan with one more coefficient, at the end."""
        return Plan((*self.addresses, address), (*self.shapes, shape), self.targets)

    def with_only(self, kept: Sequence[int]) -> "Plan":
        """The plan with only the coefficients at the positions `kept`."""
        addresses = tuple(self.addresses[k] for k in kept)
        return Plan(addresses, tuple(self.shapes[k] for k in kept), self.targets)


class Scenario(Model):
    """A model under interventions, noise or a threshold of extinction. It is a model itself.

    Giving any model a function of time for a parameter also makes one. The parts' own parameters
    have names such as "r.mean", "harvest.fraction", "noise.additive" and "extinction.threshold".

    Args:
        model: Any model.
        interventions: A `Harvest`, `Stocking` or `Dilution`, or several. Those at one time act in
            the order given.
        noise: A `Noise`.
        extinction_threshold: The abundance below which a species is gone, until it is stocked:
            one number, a list, or a mapping from some species' names.
    """

    _base: Model
    _coefficients: tuple[Coefficient, ...]
    _interventions: tuple[Intervention, ...]
    _noise: Noise | None
    _extinction: Extinction | None
    _plan: Plan = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        interventions: Intervention | Sequence[Intervention] = (),
        noise: Noise | None = None,
        extinction_threshold: Any = None,
    ) -> None:
        require_model(model, "Scenario")
        inner = as_scenario(model)
        added = [interventions] if isinstance(interventions, Part) else interventions
        if not isinstance(added, Sequence) or not all(isinstance(i, Intervention) for i in added):
            raise InputError(
                f"interventions must be Harvest, Stocking or Dilution objects; got {added!r}."
            )
        if not isinstance(noise, Noise | None):
            raise InputError(
                f"noise must be a Noise, such as Noise(environmental=0.1); got {noise!r}."
            )
        if not added and noise is None and extinction_threshold is None:
            raise InputError("A Scenario needs interventions, noise or an extinction_threshold.")
        free = model.species[: len(model.species) - model._delay_terms().derived_count]
        targets = tuple(targets_of(intervention, model.species, free) for intervention in added)
        self.species = model.species
        self._base, self._coefficients = inner._base, inner._coefficients
        self._interventions = (*inner._interventions, *added)
        self._plan = dataclasses.replace(inner._plan, targets=inner._plan.targets + targets)
        self._noise = inner._noise if noise is None else noise._for_species(free)
        self._extinction = inner._extinction
        if extinction_threshold is not None:
            self._extinction = Extinction(threshold=extinction_threshold)._for_species(free)

    def per_capita(self, t: Time, x: State) -> State:
        return self._at(t).per_capita(t, x)

    def vector_field(self, t: Time, x: State) -> State:
        return self._at(t).vector_field(t, x)

    def at(self, t: Time) -> Model:
        """The underlying model, with every coefficient frozen at its value at the time `t`."""
        require_no_members(self, "at")
        model = self._at(t)
        object.__setattr__(model, "species", self.species)
        return model

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """The function of time that stands for each varying parameter or entry."""
        return dict(zip(map(str, self._plan.addresses), self._coefficients, strict=True))

    @property
    def formula(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._base.formula

    @property
    def roles(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._base.roles

    @property
    def factored(self) -> tuple[bool, ...]:
        return self._base.factored

    @property
    def autonomous(self) -> bool:
        return not self._coefficients and not self._interventions and self._base.autonomous

    @property
    def parameter_specs(self) -> dict[str, ParameterSpec]:
        replaced = self._plan.replaced
        specs = {n: spec for n, spec in self._base.parameter_specs.items() if n not in replaced}
        for label, part in self._parts().items():
            for name, constraint, shape in part._slots:
                axes = tuple(f"{label}.{name}:{axis}" for axis in range(len(shape)))
                specs[f"{label}.{name}"] = ParameterSpec(constraint, axes)
        return specs

    @property
    def parameters(self) -> dict[str, Array]:
        replaced = self._plan.replaced
        values = {n: value for n, value in self._base.parameters.items() if n not in replaced}
        for label, part in self._parts().items():
            values |= {f"{label}.{name}": value for name, value in part.parameters.items()}
        return values

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        """As for any model. A number for a varying parameter makes it constant again."""
        changes, model = {**(values or {}), **named}, self
        for given, value in list(changes.items()):
            if holds_function(value) and given != "species":
                model = model._with_coefficient(given, changes.pop(given))
            elif given in model._plan.replaced or model._resolved(given) in model._plan.addresses:
                model = model._without_coefficient(model._resolved(given))
        model = Model.replace(model, changes)
        model._validate_ranges()
        return model if model._parts() else model.at(0.0)

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look up underscored names on an instance that is still empty.
        if not name.startswith("_") and name in (known := self.parameters | self.coefficients):
            return known[name]
        raise AttributeError(f"This Scenario has no attribute or constant parameter {name!r}.")

    def __repr__(self) -> str:
        lines = [f"  {label}: {part!r}" for label, part in self._parts().items()]
        shown = {n: v for n, v in self._base.parameters.items() if n not in self._plan.replaced}
        for name, entry in self._plan.addresses:
            if name in shown:
                shown[name] = jnp.asarray(shown[name]).at[..., *entry].set(jnp.nan)
        base = describe(type(self._base).__name__, shown, self.species)
        base = re.sub(r"(?<=[\[ ])nan(?=[,\]])", "f(t)", base)
        return "\n".join([f"{base} with", *lines])

    def _delay_terms(self) -> DelayTerms:
        return self._base._delay_terms()

    def _timetable(self, windows: Windows | None = None) -> Timetable:
        plan = self._plan
        return Timetable(self._base, plan.addresses, self._coefficients, plan.shapes, windows)

    def _at(self, t: Time) -> Model:
        return self._timetable().model_at(jnp.asarray(t, float))

    def _parts(self) -> dict[str, Part]:
        """Every part by its label. The second harvest is "harvest2"."""
        parts: dict[str, Part] = dict(self.coefficients)
        seen: Counter[str] = Counter()
        for part in (*self._interventions, self._noise, self._extinction):
            if part is not None:
                kind = type(part).__name__.lower()
                seen[kind] += 1
                while (label := kind + str(seen[kind]) * (seen[kind] > 1)) in parts:
                    seen[kind] += 1
                parts[label] = part
        return parts

    def _base_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = self.parameter_shapes | self._plan.shapes_by_name
        return {name: shapes[name] for name in self._base.parameter_specs}

    def _resolved(self, address: str) -> Address:
        if address == "species":
            return Address(address)
        return parse_address(address, self._base_shapes() | self.parameter_shapes, self.species)

    def _locate(self, address: str) -> Address:
        found = self._resolved(address)
        for varying, coefficient in zip(self._plan.addresses, self._coefficients, strict=True):
            replaced = varying.name == found.name and found.name in self._plan.replaced
            if varying == found or replaced:
                own = ", ".join(f"{varying}.{name}" for name in coefficient.parameters)
                raise InputError(
                    f"{varying} is a function of time. Its parameters: {own or 'none'}."
                )
        return found

    def _with_coefficient(self, given: str, value: Any) -> "Scenario":
        """A copy in which a function, or a list with functions in it, stands for `given`."""
        name, entry = address = self._resolved(given)
        shapes = self._base_shapes()
        if name not in shapes or name in self._delay_terms().parameters:
            raise InputError(
                f"{name} cannot vary in time: delays and a part's own parameters are constant."
            )
        wanted = shapes[name][len(entry) :]
        if not callable(value):
            numbers, functions = split_functions(value, given)
            model = self._without_coefficient(address)
            constant = Model.replace(model, {given: numbers}).parameters[name]
            model = with_parameters(model, {name: constant})
            if np.shape(numbers) != wanted:
                raise InputError(f"{given} must have shape {wanted}; got {np.shape(numbers)}.")
            for place, function in functions.items():
                model = model._with_coefficient(str(Address(name, place)), function)
            return model
        if address in self._base._structural_entries():
            raise InputError(f"{address} is fixed by the family's definition, and cannot vary.")
        coefficient = as_coefficient(value)
        if coefficient.value_shape not in (wanted, () if len(wanted) == 1 else wanted):
            raise InputError(
                f"The function of time for {address} must give shape {wanted}; it gives "
                f"{coefficient.value_shape}. Single entries can vary too, as in A[0,1]."
            )
        model = self._without_coefficient(address)
        plan = model._plan.with_coefficient(address, shapes[name])
        model = model._with(_plan=plan, _coefficients=(*model._coefficients, coefficient))
        # A value that nothing reads must not stay behind as a leaf.
        return model._with(_base=with_parameters(model._base, dict.fromkeys(model._plan.replaced)))

    def _without_coefficient(self, address: Address) -> "Scenario":
        """A copy with no coefficient at `address`, whose value there is still to be set."""
        name, entry = address
        if entry and Address(name) in self._plan.addresses:
            raise InputError(f"All of {name} is one function of time; replace it as a whole.")
        kept = [
            k
            for k, other in enumerate(self._plan.addresses)
            if other.name != name or (entry and other.entry != entry)
        ]
        blank = {name: jnp.ones(self._base_shapes()[name])} if name in self._plan.replaced else {}
        return self._with(
            _base=with_parameters(self._base, blank),
            _coefficients=tuple(self._coefficients[k] for k in kept),
            _plan=self._plan.with_only(kept),
        )

    def _with(self, **fields: Any) -> "Scenario":
        model = object.__new__(Scenario)
        vars(model).update(vars(self), **fields)
        return model

    def _store(self, values: Mapping[str, Any]) -> None:
        own: dict[str, dict[str, Any]] = {}
        for address, value in values.items():
            label, _, name = address.rpartition(".")
            own.setdefault(label, {})[name] = value
        parts = [p._with_parameters(own.get(label, {})) for label, p in self._parts().items()]

        def take(count: int) -> tuple:
            return tuple(parts.pop(0) for _ in range(count))

        vars(self).update(
            _base=with_parameters(self._base, own.get("", {})),
            _coefficients=take(len(self._coefficients)),
            _interventions=take(len(self._interventions)),
            _noise=None if self._noise is None else parts.pop(0),
            _extinction=None if self._extinction is None else parts.pop(0),
        )

    def _validate(self) -> None:
        parts = self._parts()
        if len(parts) > MAX_PARTS:
            raise InputError(
                f"A model takes at most {MAX_PARTS} coefficients and interventions; got "
                f"{len(parts)}. One TimeFunction can give a whole array."
            )
        for part in parts.values():
            part._validate()
        base = self._filled_base()
        base._validate()
        vars(self).update(_base=with_parameters(base, dict.fromkeys(self._plan.replaced)))

    def _filled_base(self) -> Model:
        """The underlying model, with 1 wherever a function of time stands."""
        shapes = self._base_shapes()
        return with_parameters(self._base, {n: np.ones(shapes[n]) for n in self._plan.replaced})

    def _validate_ranges(self) -> None:
        specs = self._base.parameter_specs
        for address, coefficient in zip(self._plan.addresses, self._coefficients, strict=True):
            constraint = specs[address.name].constraint
            if constraint != "real" and not is_traced(coefficient):
                coefficient._check_range(str(address), constraint)

    def _structural_entries(self) -> list[Address]:
        replaced = self._plan.replaced
        unused = [address for address in self._plan.addresses if address.entry]
        return [a for a in [*self._base._structural_entries(), *unused] if a.name not in replaced]

    def _count_species(self) -> int:
        return len(self._base.species)

    @classmethod
    def _template(cls, count: int) -> NoReturn:
        raise InputError("Pass a Scenario made from a model, not the class.")


def as_scenario(model: Model) -> Scenario:
    """`model` itself, or a scenario in which nothing happens to it."""
    if isinstance(model, Scenario):
        return model
    scenario = object.__new__(Scenario)
    vars(scenario).update(
        species=model.species,
        _base=model,
        _coefficients=(),
        _interventions=(),
        _noise=None,
        _extinction=None,
        _plan=Plan(),
    )
    return scenario


CONVERSIONS["scenario"] = as_scenario
