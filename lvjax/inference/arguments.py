"""Checks of `fit`'s arguments, which turn them into a model and `Settings`."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import numpy as np

from lvjax.data.series import Series
from lvjax.errors import InputError, unknown_name
from lvjax.inference.assignment import column_names
from lvjax.models import (
    GLV,
    Model,
    known_parameters,
    placeholder_member,
    require_single,
    structure_of,
)
from lvjax.models.driven import DrivenGLV
from lvjax.models.layout import Layout
from lvjax.models.parameters import START, Address, parse_address

MAX_UNKNOWNS = 2000


def template_of(model: Any, data: Sequence[Series], species: Any) -> Model:
    """The model itself, or a member of the family with as many species as the data suggest."""
    inputs = len(data[0].inputs)
    if isinstance(model, type) and issubclass(model, Model):
        listed = isinstance(species, Sequence) and not isinstance(species, str)
        count = len(species) if listed else len(column_names(data))
        if model is DrivenGLV and not inputs:
            raise InputError("DrivenGLV needs data with inputs; without them, fit GLV.")
        model = placeholder_member(GLV if model is DrivenGLV else model, count)
    if not isinstance(model, Model):
        raise InputError(f"fit needs a family such as lvjax.Classic, or a model; got {model!r}.")
    require_single(model, "fit")
    if structure_of(model).noisy:
        raise InputError(
            "fit compares the data with one trajectory, so it takes errors of observation but not "
            "noise in the dynamics. Fit the model without its Noise."
        )
    if type(model) is GLV and inputs:
        effects = np.zeros((len(model.species), inputs))
        return DrivenGLV(r=model.r, A=model.A, B=effects, u=np.zeros(inputs), species=model.species)
    return model


def check_model_size(model: Model) -> int:
    """The number of parameter entries, if a fit without a penalty can take so many."""
    entries = sum(np.size(value) for value in model.parameters.values())
    if entries > MAX_UNKNOWNS:
        raise InputError(
            f"The model has {entries:,} parameters; fit takes at most {MAX_UNKNOWNS:,}."
        )
    return entries


def driven_parameters(model: Model, data: Sequence[Series]) -> dict[str, str]:
    """For each input column, the parameter that it sets."""
    names = list(data[0].inputs)
    if any(set(series.inputs) != set(names) for series in data):
        raise InputError("Every series must have the same inputs.")
    if isinstance(model, DrivenGLV) and names:
        if len(names) != len(model.u):
            raise InputError(
                f"The model has {len(model.u)} inputs, but the data have {len(names)}."
            )
        return {name: f"u[{position}]" for position, name in enumerate(names)}
    scalars = [name for name, shape in model.parameter_shapes.items() if not shape]
    for name in names:
        if name not in scalars:
            raise InputError(
                f"The input {name!r} drives nothing: {structure_of(model).family} has no "
                "parameter of "
                "that name. Use it as a parameter in Equations, fit GLV, or leave it out."
            )
    return {name: name for name in names}


def canonical(address: str, model: Model, names: Sequence[str]) -> str:
    """`address` with numbers for indices. A species may go by its column's name or the model's."""
    shapes = model.parameter_shapes | {START: (len(names),)}
    try:
        found: Address = parse_address(address, shapes, names)
    except InputError as error:
        try:
            found = parse_address(address, shapes, model.species)
        except InputError:
            raise error from None
    return str(found)


def fixed_values(fixed: Any, model: Model, guessed: bool) -> dict[str, Any]:
    """`fixed` as a mapping to plain numbers; bare names take the model's values."""
    if isinstance(fixed, Mapping):
        return {address: np.asarray(value).tolist() for address, value in fixed.items()}
    addresses = as_names(fixed)
    if addresses and (not guessed or any(str(a).startswith(START) for a in addresses)):
        raise InputError(
            'fixed needs values here, as in fixed={"e": 1}: there is no model value to keep.'
        )
    return {address: np.asarray(model.get(address)).tolist() for address in addresses}


def known_values(model: Model, free: Any, per_series: Any, bounds: Any) -> dict[str, Any]:
    """The values that are held by default, less those that the user wants estimated."""
    layout, known = Layout(model), known_parameters(model)
    released = np.zeros(layout.size, bool)
    for address in as_names(free):
        if parse_address(address, layout.shapes, model.species).name not in known:
            raise InputError(
                f"{address} is estimated anyway. free releases what is otherwise taken as known: "
                f"{', '.join(known) or 'nothing in this model'}."
            )
        released[layout.locate(address)] = True
    for address in (*as_names(per_series), *(bounds or ())):
        if any(str(address).startswith(name) for name in known):
            released[layout.locate(address)] = True
    held: dict[str, Any] = {}
    for name in known:
        value, kept = np.asarray(model.parameters[name]), ~released[layout.columns[name]]
        entries = [()] if kept.all() else map(tuple, np.argwhere(kept).tolist())
        held |= {str(Address(name, entry)): value[entry].tolist() for entry in entries}
    return held


def as_names(names: Any) -> tuple[str, ...]:
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def solver_name(solver: diffrax.AbstractSolver | str | None) -> str | None:
    """A saved fit names its solver, so the solver must be one of diffrax's at its defaults."""
    if solver is None or isinstance(solver, str):
        return solver
    name = type(solver).__name__
    if getattr(diffrax, name, None) is not type(solver) or not (
        isinstance(solver, diffrax.AbstractRungeKutta) and eqx.tree_equal(solver, type(solver)())
    ):
        raise InputError(
            f"fit takes one of diffrax's Runge-Kutta solvers at its defaults, such as "
            f"diffrax.Kvaerno5(); got {name}."
        )
    return name


def with_weights(data: Sequence[Series], weights: Any) -> tuple[Series, ...]:
    """The series with their weights multiplied: by species or series name, or value by value."""
    if weights is None:
        return tuple(data)
    if not isinstance(weights, Mapping):
        return tuple(
            s.replace(weights=s.weights * s.replace(weights=weights).weights) for s in data
        )
    known = column_names(data) + [series.name for series in data if series.name]
    for name, weight in weights.items():
        if name not in known:
            raise unknown_name("species or series in weights:", name, known)
        if not isinstance(weight, int | float | np.number):
            raise InputError(f"weights[{name!r}] must be a number; got {weight!r}.")
    return tuple(
        s.replace(
            weights=s.weights * weights.get(s.name, 1) * [weights.get(n, 1) for n in s.species]
        )
        for s in data
    )
