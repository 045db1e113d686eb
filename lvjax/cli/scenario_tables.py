"""The tables of interventions and noise in [model]."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from lvjax.cli.schema import Constants, Names, NumbersOrNamed, Table, Times, by_kind
from lvjax.cli.time_functions import PartTable

_Species = Annotated[Names, BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class _InterventionTable(PartTable):
    times: Times

    def build(self, place: str) -> Any:
        keys = [key for key in type(self).model_fields if key not in ("kind", "species")]
        species = [self.species] if hasattr(self, "species") else []
        return self.make(place, *species, **self.numbers(place, *keys))


class HarvestTable(_InterventionTable):
    """The arguments of `Harvest`."""

    species: _Species | None = None
    fraction: Constants = None
    amount: Constants = None


class StockingTable(_InterventionTable):
    """The arguments of `Stocking`."""

    species: _Species | None = None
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

Intervention = Annotated[Any, AfterValidator(lambda value: by_kind(value, _KINDS))]
