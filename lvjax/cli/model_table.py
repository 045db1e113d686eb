"""The [model] table, which every study has."""

import dataclasses
import os
from typing import Annotated, Any, Self

import pydantic

import lvjax as lv
from lvjax.cli.schema import (
    Constants,
    Count,
    Names,
    Numbers,
    NumbersOrNamed,
    OneOrMore,
    Seed,
    Table,
    Times,
    by_kind,
)
from lvjax.cli.time_functions import Files, Parameter, PartTable, build_parameter
from lvjax.errors import InputError, unknown_name


class _InterventionTable(PartTable):
    times: Times


class HarvestTable(_InterventionTable):
    """The arguments of `Harvest`."""

    species: OneOrMore | None = None
    fraction: Constants = None
    amount: Constants = None


class StockingTable(_InterventionTable):
    """The arguments of `Stocking`."""

    species: OneOrMore | None = None
    amount: Constants


class DilutionTable(_InterventionTable):
    """The arguments of `Dilution`."""

    factor: Constants


class NoiseTable(Table):
    """The arguments of `Noise`."""

    environmental: NumbersOrNamed = None
    demographic: NumbersOrNamed = None
    additive: NumbersOrNamed = None


_KINDS: dict[str, type[Table]] = {
    "harvest": HarvestTable,
    "stocking": StockingTable,
    "dilution": DilutionTable,
}

Intervention = Annotated[Any, pydantic.AfterValidator(lambda value: by_kind(value, _KINDS))]


class RandomTable(Table):
    """The arguments of `random_community`, with `seed` for its key."""

    size: Count
    seed: Seed = 0
    connectance: float | None = None
    strength: float | None = None
    mix: Any = None
    self_limitation: Numbers = None
    growth: Numbers = None
    equilibrium: Numbers = None
    members: Count | None = None


class ModelTable(Table):
    """A family, equations or reactions with their parameters; a random community; or a saved fit.

    A key of `parameters` such as "A[0,1]" sets one entry, after the whole.
    """

    family: str | None = None
    equations: dict[str, str] | None = None
    reactions: Names | None = None
    random: RandomTable | None = None
    fit: Annotated[str, pydantic.Field(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    parameters: dict[str, Parameter] | None = None
    constraints: dict[str, str] | str | None = None
    species: Names | None = None
    interventions: list[Intervention] | None = None
    noise: NoiseTable | None = None
    extinction_threshold: NumbersOrNamed = None

    @pydantic.model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of("family", "equations", "reactions", "random", "fit")
        if self.constraints is not None and self.given("family", "random", "fit"):
            raise InputError("constraints go only with equations or reactions.")
        if self.random is not None and any("[" not in name for name in self.parameters or ()):
            raise InputError("A random community draws its parameters; leave them out.")
        if self.species is not None and self.equations is not None:
            raise InputError("The keys of equations name the species; leave species out.")
        return self

    @property
    def bare_family(self) -> bool:
        """Whether the table names a family and says nothing more."""
        return set(self.given(*type(self).model_fields)) == {"family"}

    def build(self, files: Files) -> "lv.Model":
        """The model. Only a random community can have members."""
        from lvjax.models import member_counts

        values = {
            name: build_parameter(value, f"model.parameters.{name}", files)
            for name, value in (self.parameters or {}).items()
        }
        entries = {name: values.pop(name) for name in list(values) if "[" in name}
        model = self._build_equations(values, files)
        drawn = {} if self.random is None else member_counts(model)
        model = model.replace(entries) if entries else model
        for name in member_counts(model).keys() - drawn:
            shape = model.parameter_shapes[name]
            raise InputError(
                f"model.parameters.{name} must {f'have shape {shape}' if shape else 'be a number'}"
                f"; got shape {model.parameters[name].shape}. To try many values, use a grid."
            )
        parts = self.given("extinction_threshold")
        if self.interventions:
            parts["interventions"] = [
                table.build(f"model.interventions[{i}]", files)
                for i, table in enumerate(self.interventions)
            ]
        if self.noise is not None:
            parts["noise"] = lv.Noise(**self.noise.model_dump())
        return lv.Scenario(model, **parts) if parts else model

    def _build_equations(self, values: dict[str, Any], files: Files) -> "lv.Model":
        if self.fit is not None:
            saved = lv.load_fit(files.base / os.path.expanduser(self.fit))
            return saved.model.replace(values | self.given("species"))
        if self.random is not None:
            options = self.random.model_dump(exclude_none=True)
            community = lv.random_community(key=options.pop("seed"), **options)
            return community.replace(species=self.species)
        if self.equations is not None:
            return lv.Equations(self.equations, values, **self.given("constraints"))
        if self.reactions is not None:
            return lv.Reactions(self.reactions, values, **self.given("constraints", "species"))
        return self._build_family(values)

    def _build_family(self, values: dict[str, Any]) -> "lv.Model":
        from lvjax.models.catalogue import find_family

        family = find_family(self.family or "")
        defaults = {
            field.name: field.default
            for field in dataclasses.fields(family)
            if not field.metadata.get("static")
        }
        for name in values:
            if name not in defaults:
                cause = unknown_name("parameter", name, defaults)
                raise InputError(f"model.parameters.{name}: {cause}")
        required = [name for name, default in defaults.items() if default is dataclasses.MISSING]
        if missing := [name for name in required if name not in values]:
            raise InputError(f"model.parameters: {self.family} needs {', '.join(missing)}.")
        return family(**values, **self.given("species"))
