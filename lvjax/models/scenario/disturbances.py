"""What changes abundances besides the rates: interventions, noise and extinction."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import as_float_array, concrete, require, require_increasing
from lvjax.models.scenario.part import Part

Effect = tuple[Float[Array, ""] | None, Float[Array, ""] | None]
Species = str | Sequence[str] | None


class Intervention(Part):
    """Changes some species at each of its `times`, just after any value saved at that time."""

    _known: ClassVar = ("times",)
    _ranges: ClassVar = {"fraction": (0, 1), "factor": (1, math.inf)}

    def _schedule(self, species: Species, times: Any, name: str, size: Any, least: Any) -> None:
        names = (species,) if isinstance(species, str) else species
        if names is not None and not (isinstance(names, Sequence) and len(names)):
            raise InputError(f"{self._title('species')} must be a name or names; got {species!r}.")
        self._declare(
            lists={"times": times, name: size},
            constraints={name: least},
            species=None if names is None else tuple(names),
        )
        if missing := {"times", name} - set(self.parameters):
            raise InputError(f"{type(self).__name__} needs its {' and '.join(sorted(missing))}.")
        self._require_one_for_each(name, "times")

    def _validate(self) -> None:
        super()._validate()
        if "times" in self.parameters and self._shape("times"):
            require_increasing(self.times, self._title("times"))

    def _ordered_times(self) -> Array:
        return jnp.atleast_1d(self.times)

    def _size(self, name: str, turn: Int[Array, ""]) -> Array:
        value = self.parameters[name]
        return value.at[turn].get(mode="clip") if self._shape(name) else value

    def effect(self, turn: Int[Array, ""]) -> Effect:
        """The factor that multiplies an abundance, or else the amount added, on a given turn."""
        raise NotImplementedError


class Harvest(Intervention):
    """Removes a `fraction` of each of `species`, or an `amount`, at most all there is.

    Either may be one number, or one for each of `times`. By default every species is harvested.
    """

    def __init__(
        self, species: Species = None, *, times: Any, fraction: Any = None, amount: Any = None
    ) -> None:
        if (fraction is None) == (amount is None):
            raise InputError("Harvest needs either a fraction or an amount, and not both.")
        name, size = ("fraction", fraction) if amount is None else ("amount", amount)
        self._schedule(species, times, name, size, "nonnegative")

    def _validate(self) -> None:
        super()._validate()
        if (fraction := concrete(self.parameters.get("fraction"))) is not None:
            require(fraction <= 1, fraction, self._title("fraction"), "at most 1")

    def effect(self, turn: Int[Array, ""]) -> Effect:
        if "amount" in self.parameters:
            return None, -self._size("amount", turn)
        return 1 - self._size("fraction", turn), None


class Stocking(Intervention):
    """Adds an `amount` of each of `species`: one number, or one for each of `times`."""

    def __init__(self, species: Species = None, *, times: Any, amount: Any) -> None:
        self._schedule(species, times, "amount", amount, "nonnegative")

    def effect(self, turn: Int[Array, ""]) -> Effect:
        return None, self._size("amount", turn)


class Dilution(Intervention):
    """Divides every species by `factor`, 1 or more: one number, or one for each of `times`."""

    def __init__(self, *, times: Any, factor: Any) -> None:
        self._schedule(None, times, "factor", factor, "positive")

    def _validate(self) -> None:
        super()._validate()
        if (factor := concrete(self.parameters.get("factor"))) is not None:
            require(factor >= 1, factor, self._title("factor"), "1 or more (10 keeps a tenth)")

    def effect(self, turn: Int[Array, ""]) -> Effect:
        return 1 / self._size("factor", turn), None


def targets_of(
    intervention: Intervention, species: Sequence[str], free: Sequence[str]
) -> tuple[int, ...]:
    """The positions of an intervention's species, which must be among the `free` ones."""
    for name in intervention.species or species:
        if name not in species:
            raise unknown_name(f"species in {type(intervention).__name__}:", name, species)
        if name not in free:
            raise InputError(
                f"{type(intervention).__name__} cannot act on {name}, which follows from the "
                f"others' past. Use a Harvest or Stocking of {', '.join(free)}."
            )
    return tuple(map(free.index, intervention.species or free))


class PerSpecies(Part):
    """Levels that are one number for all species, a list, or a mapping from some of their names."""

    def _set_levels(self, levels: Mapping[str, Any]) -> None:
        named = {kind: given for kind, given in levels.items() if isinstance(given, Mapping)}
        names: dict[str, Any] = {f"{kind}_of": tuple(given) for kind, given in named.items()}
        self._declare(
            lists={**levels, **{kind: list(given.values()) for kind, given in named.items()}},
            constraints=dict.fromkeys(levels, "nonnegative"),
            **names,
        )

    def _for_species(self, species: Sequence[str]) -> Self:
        """The same, with each mapping made a list in the order of `species`."""
        levels: dict[str, Any] = self.parameters
        for kind, values in levels.items():
            names = dict(self._options).get(f"{kind}_of")
            if names is None and self._shape(kind) not in ((), (len(species),)):
                raise InputError(
                    f"{self._title(kind)} must be one number, or one for each of "
                    f"{', '.join(species[:8])}; got {len(values)}."
                )
            for name in names or ():
                if name not in species:
                    raise unknown_name(f"species in {self._title(kind)}:", name, species)
            if names is not None:
                places = jnp.array([species.index(name) for name in names])
                levels[kind] = as_float_array([0] * len(species), kind).at[places].set(values)
        return type(self)(**levels) if self._options else self


class Noise(PerSpecies):
    """Independent white noises, in Itô's sense, with the given intensities s.

    Each is one number for all species, a list, or a mapping from some species' names.

    Args:
        environmental: Adds s x dW: the per-capita rate fluctuates.
        demographic: Adds s sqrt(x) dW, where s^2 is the sum of per-capita births and deaths.
        additive: Adds s dW while the species is present.
    """

    def __init__(
        self, *, environmental: Any = None, demographic: Any = None, additive: Any = None
    ) -> None:
        if environmental is None and demographic is None and additive is None:
            raise InputError("Noise needs an intensity: environmental, demographic or additive.")
        self._set_levels(
            {"environmental": environmental, "demographic": demographic, "additive": additive}
        )


class Extinction(PerSpecies):
    """The abundance below which a species is gone."""

    _known: ClassVar = ("threshold",)

    def __init__(self, *, threshold: Any) -> None:
        self._set_levels({"threshold": threshold})
