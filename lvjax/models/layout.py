"""A model's parameters and state as one flat row of numbers."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from lvjax.models.access import parameter_ranges
from lvjax.models.model import Model, with_parameters
from lvjax.models.parameters import START, Address, parse_address


class Layout:
    """The places of a model's parameters and start in a flat row."""

    def __init__(self, model: Model) -> None:
        self.species = model.species
        self.shapes = model.parameter_shapes | {START: (len(model.species),)}
        self.ranges = parameter_ranges(model)
        self.columns: dict[str, np.ndarray] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.columns[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)
        kinds = {name: spec.constraint for name, spec in model.parameter_specs.items()}
        self.constraints = np.array(
            [kind for name, kind in kinds.items() for _ in range(self.columns[name].size)]
            + ["positive" if factored else "nonnegative" for factored in model.factored]
        )

    def locate(self, address: str) -> Int[np.ndarray, "..."]:
        """The columns of a parameter or entry, in its own shape."""
        name, entry = parse_address(address, self.shapes, self.species)
        return self.columns[name][entry]

    def labels(self) -> list[str]:
        """The address of each column."""
        parameters = [
            str(Address(name, entry))
            for name, shape in self.shapes.items()
            if name != START
            for entry in np.ndindex(shape)
        ]
        return parameters + [f"{START}[{name}]" for name in self.species]

    def flatten(self, model: Model, x0: Any) -> Float[np.ndarray, " columns"]:
        return np.concatenate([np.ravel(np.asarray(v)) for v in [*model.parameters.values(), x0]])

    def split(self, rows: Any) -> dict[str, Any]:
        """The values by name, from rows that lie along the last axis."""
        return {name: rows[..., columns] for name, columns in self.columns.items()}

    def unpack(self, model: Model, block: Float[Array, "columns members"]) -> tuple[Model, Array]:
        """The members-last model and start of a block of rows."""
        values, first = {}, 0
        for name, shape in self.shapes.items():
            values[name] = block[first : first + math.prod(shape)].reshape(*shape, -1)
            first += math.prod(shape)
        x0 = values.pop(START)
        return with_parameters(model, values), x0
