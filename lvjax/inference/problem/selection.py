"""Picking some of a fit's estimates by address, as parameters are picked everywhere else."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lvjax.errors import InputError, unknown_name
from lvjax.inference.problem.arguments import as_names
from lvjax.models import Model
from lvjax.models.layout import Layout


def select(parameters: Any, names: Sequence[str], model: Model | None) -> list[int]:
    """The positions in `names` of some addresses; of all for None.

    An address is a parameter or an entry of `model`, by numbers or species, and may end in
    "@series". Names outside the model, such as "noise", stand for themselves and their entries.
    """
    if parameters is None:
        return list(range(len(names)))
    positions: list[int] = []
    for address in as_names(parameters):
        if not (found := _positions(address, names, model) if isinstance(address, str) else []):
            raise unknown_name("estimate", address, names)
        positions += found
    if not positions:
        raise InputError("parameters is empty.")
    return list(dict.fromkeys(positions))


def _positions(address: str, names: Sequence[str], model: Model | None) -> list[int]:
    if address in names:
        return [names.index(address)]
    entry, at, series = address.partition("@")
    layout = None if model is None else Layout(model)
    if layout is None or not {entry, entry.rpartition("[")[0].strip()} & layout.shapes.keys():
        return [i for i, name in enumerate(names) if name.startswith(f"{address}[")]
    labels = np.array(layout.labels(), object)[np.ravel(layout.locate(entry))]
    exact = {label + at + series for label in labels}
    of_any_series = () if at else tuple(f"{label}@" for label in labels)
    return [i for i, name in enumerate(names) if name in exact or name.startswith(of_any_series)]
