"""Noise, and the threshold of extinction."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import as_float_array
from lvjax.models.scenario.part import Part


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
