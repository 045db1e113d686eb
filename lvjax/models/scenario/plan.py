"""The static part of a `Scenario`: which parameters vary, and which species each event changes."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Sequence

from lvjax.errors import InputError, unknown_name
from lvjax.models.parameters import Address
from lvjax.models.scenario.interventions import Intervention


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where each part of a scenario acts.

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
