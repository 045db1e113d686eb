"""The [model] table, which every study has."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import pydantic

from lvjax.cli.schema import Count, Names, Numbers, Seed, Table
from lvjax.errors import InputError, unknown_name

if TYPE_CHECKING:
    from lvjax.models.model import Model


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
    """A family, equations or reactions with their parameters; or a random community."""

    family: str | None = None
    equations: dict[str, str] | None = None
    reactions: Names | None = None
    random: RandomTable | None = None
    parameters: dict[str, Numbers] | None = None
    constraints: dict[str, str] | None = None
    species: Names | None = None

    @pydantic.model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of("family", "equations", "reactions", "random")
        if self.constraints is not None and self.given("family", "random"):
            raise InputError("constraints go only with equations or reactions.")
        if self.parameters is not None and self.random is not None:
            raise InputError("A random community draws its parameters; leave them out.")
        if self.species is not None and self.equations is not None:
            raise InputError("The keys of equations name the species; leave species out.")
        return self

    def build(self) -> "Model":
        """The model. Only a random community can have members."""
        import lvjax as lv

        if self.random is not None:
            options = self.random.model_dump(exclude_none=True)
            community = lv.random_community(key=options.pop("seed"), **options)
            return community.replace(species=self.species)

        model: Model
        if self.equations is not None:
            model = lv.Equations(self.equations, self.parameters, **self.given("constraints"))
        elif self.reactions is not None:
            options = self.given("constraints", "species")
            model = lv.Reactions(self.reactions, self.parameters, **options)
        else:
            model = self._build_family()
        for name in model._member_counts():
            shape = model.parameter_shapes[name]
            raise InputError(
                f"model.parameters.{name} must {f'have shape {shape}' if shape else 'be a number'}"
                f"; got shape {model.parameters[name].shape}. To try many values, use a grid."
            )
        return model

    def _build_family(self) -> "Model":
        from lvjax.models.catalogue import find_family

        family, values = find_family(self.family or ""), self.parameters or {}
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
        return family(**values).replace(species=self.species)
