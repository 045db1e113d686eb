"""How a parameter is declared, checked and addressed by name."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import as_float_array, concrete, require

Constraint = Literal["real", "nonnegative", "positive"]

START = "x0"
"""The name under which results list the start state beside the parameters."""


class ParameterSpec(NamedTuple):
    """The allowed values of a parameter, and a label for each of its axes."""

    constraint: Constraint = "real"
    axes: tuple[str, ...] = ()


def parameter(
    constraint: Constraint = "real", *, axes: Sequence[str] = (), default: Any = dataclasses.MISSING
) -> Any:
    """Declare a keyword-only parameter of a `Model` subclass.

    Args:
        constraint: "real", "nonnegative" or "positive". Construction checks it; `fit` keeps it.
        axes: A label for each axis of an array parameter; none for a scalar. Axes with one
            label have one length, and "species" is the number of species.
        default: The value where none is given.
    """
    if constraint not in get_args(Constraint):
        raise unknown_name("constraint", constraint, get_args(Constraint))
    spec = ParameterSpec(constraint, (axes,) if isinstance(axes, str) else tuple(axes))
    return dataclasses.field(default=default, kw_only=True, metadata={"spec": spec})


def check_values(name: str, value: Any, constraint: Constraint) -> None:
    """Raise unless every entry is finite and meets the constraint. Traced values pass."""
    values = concrete(value)
    if values is None:
        return
    require(np.isfinite(values), values, name, "finite")
    if constraint == "positive":
        require(values > 0, values, name, "positive")
    elif constraint == "nonnegative":
        require(values >= 0, values, name, "zero or positive")


def axis_lengths(
    values: Mapping[str, Any], specs: Mapping[str, ParameterSpec], known: Mapping[str, int]
) -> dict[str, int]:
    """The length of each labelled axis. A parameter may carry one leading member axis."""
    lengths = dict(known)
    for name, (_, axes) in specs.items():
        shape = values[name].shape
        fits = len(shape) - len(axes) in (0, 1) and all(
            lengths.setdefault(axis, length) == length
            for axis, length in zip(axes[::-1], shape[::-1], strict=False)
        )
        if not fits:
            sizes = [f"{lengths[axis]} {axis}" if axis in lengths else axis for axis in axes]
            wanted = f"have shape ({', '.join(sizes)})" if axes else "be a number"
            raise InputError(
                f"Parameter {name} must {wanted}, with one more leading axis for the members "
                f"of an ensemble; got shape {shape}."
            )
        if 0 in shape:
            raise InputError(f"Parameter {name} is empty.")
    return lengths


class Address(NamedTuple):
    """A whole parameter or one of its entries."""

    name: str
    entry: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}[{','.join(map(str, self.entry))}]" if self.entry else self.name


def parse_address(
    address: str, shapes: Mapping[str, tuple[int, ...]], species: Sequence[str]
) -> Address:
    """Resolve "k", "A", "A[0,1]" or "A[hare,lynx]" against the parameters' shapes."""
    # The name of a coefficient's own parameter may hold an entry itself, as "A[0,1].sin" does.
    pattern = r"([^\[]*\[[0-9,]*\]\.\w+|[^\[]*)\[(.*)\]"
    match = re.fullmatch(pattern, address.strip()) if isinstance(address, str) else None
    name = match[1].strip() if match else address
    if not isinstance(name, str) or name not in shapes:
        raise unknown_name("parameter", name, shapes)
    if not match:
        return Address(name)

    shape = shapes[name]
    parts = [match[2]] if len(shape) == 1 else match[2].split(",")
    if len(parts) != len(shape):
        raise InputError(f"{address!r} needs {len(shape)} indices: {name} has shape {shape}.")
    index = []
    for part, length in zip(map(str.strip, parts), shape, strict=True):
        if re.fullmatch(r"[0-9]{1,9}", part):
            index.append(int(part))
        elif length == len(species) and part in species:
            index.append(species.index(part))
        else:
            raise unknown_name(f"index in {address!r}:", part, [f"0 to {length - 1}", *species])
        if index[-1] >= length:
            raise InputError(f"{address!r} is out of range: {name} has shape {shape}.")
    return Address(name, tuple(index))


def holds_function(value: Any, depth: int = 2) -> bool:
    """Whether a parameter's value is a function of time, or a list or matrix with one in it."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return depth > 0 and any(holds_function(item, depth - 1) for item in value)
    return callable(value)


def split_functions(value: Any, name: str) -> tuple[Any, dict[tuple[int, ...], Any]]:
    """A list with 1 in place of each function in it, and those functions by their entries."""
    functions: dict[tuple[int, ...], Any] = {}

    def numbers(item: Any, entry: tuple[int, ...]) -> Any:
        if callable(item):
            functions[entry] = item
            return 1.0
        if holds_function(item):
            return [numbers(inner, (*entry, i)) for i, inner in enumerate(item)]
        return item

    return as_float_array(numbers(value, ()), f"Parameter {name}"), functions
