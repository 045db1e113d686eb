"""Checks of `fit`'s arguments, which turn them into a model, its series and `Settings`."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import numpy as np

from lvjax import models
from lvjax.data.series import Series
from lvjax.declarations import ValueKind, declarations
from lvjax.errors import InputError, unknown_name
from lvjax.inference.observation.errors import make_error_model
from lvjax.inference.observation.values import absent_species, check_values, detection_limits
from lvjax.inference.options import NOISE, SearchOptions, Settings, check_choices
from lvjax.inference.problem.data import (
    Assignment,
    align,
    column_names,
    series_names,
    species_names,
)
from lvjax.models import Model
from lvjax.models.driven import DrivenGLV
from lvjax.models.layout import Layout
from lvjax.models.parameters import START, Address, parse_address

MAX_UNKNOWNS = 2000

_Group = TypeVar("_Group", Settings, SearchOptions)

PENALTIES = ("ridge", "lasso")
DIFFERENCES = ("trapezoid", "forward")
GROUPS = {"A": "interactions", "r": "growth", "B": "susceptibility"}

FEW_SPECIES = 6
"""A larger `GLV` with no guess is penalised by default."""
MAX_SPECIES = 100
_MAX_INPUTS = 100

UNPENALISED = "For the unpenalised search, pass penalty=0."


def template_of(model: Any, data: Sequence[Series], species: Any) -> Model:
    """The model itself, or a member of the family with as many species as the data suggest."""
    inputs = len(data[0].inputs)
    if isinstance(model, type) and issubclass(model, Model):
        listed = isinstance(species, Sequence) and not isinstance(species, str)
        count = len(species) if listed else len(column_names(data))
        if model is DrivenGLV and not inputs:
            raise InputError("DrivenGLV needs data with inputs; without them, fit GLV.")
        model = models.placeholder_member(models.GLV if model is DrivenGLV else model, count)
    if not isinstance(model, Model):
        raise InputError(f"fit needs a family such as lvjax.Classic, or a model; got {model!r}.")
    models.require_single(model, "fit")
    if type(model) is models.GLV and inputs:
        effects = np.zeros((len(model.species), inputs))
        return DrivenGLV(r=model.r, A=model.A, B=effects, u=np.zeros(inputs), species=model.species)
    return model


def has_process_noise(model: Model, settings: Settings) -> bool:
    """Whether the population itself is taken to be noisy."""
    return settings.process is not None or models.structure_of(model).noisy


def with_process(model: Model, process: Any) -> Model:
    """The model with its own environmental noise, if it has any, in the shape `process` asks."""
    noise = models.structure_of(model).noise
    if noise is None or "environmental" not in noise.parameters or process is None:
        return model
    guess = np.broadcast_to(noise.environmental, len(model.species))
    shaped = guess if process == "species" else guess.mean()
    return models.with_noise(model, noise.parameters | {"environmental": shaped})


def check_process(model: Model, settings: Settings) -> None:
    """Refuse what a fit with process noise cannot take."""
    if not has_process_noise(model, settings):
        return
    if models.structure_of(model).delayed:
        raise InputError(
            "A fit with process noise does not take delays: its filter would have to carry the "
            "whole past. Fit without process noise, or replace the delay by a chain of stages."
        )
    if any(str(address).partition("[")[0] == NOISE for address in settings.per_series):
        raise InputError("Series share their noise levels. For other precisions, give weights.")


def read_options(
    keywords: Mapping[str, Any], model: Model, guessed: bool, data: Sequence[Series]
) -> tuple[Settings, SearchOptions]:
    """The declared options among `fit`'s keywords.

    The penalty is still as it was given, for `with_penalty`; so are the detection limits and the
    addresses, which depend on the names of the species, for `assign_columns`.
    """
    error, df = keywords["error"], keywords["df"]
    if df is not None and not (
        error == "student-t" and isinstance(df, int | float) and 0 < df < 1e6
    ):
        raise InputError(f"df must be a positive number, and needs student-t errors; got {df!r}.")
    settings, search = _from_keywords(Settings, keywords), _from_keywords(SearchOptions, keywords)
    if settings.noise == "species" and error == "poisson":
        raise InputError("Poisson errors have no noise level; negative-binomial errors do.")
    check_process(model, settings)
    fixed = _known_values(model, search.free, settings) | _quiet_species(model, settings)
    fixed |= _fixed(settings.fixed, model, guessed)
    inputs = _driven_parameters(model, data)
    return dataclasses.replace(settings, fixed=fixed, inputs=inputs), search


def assign_columns(
    template: Model, given: Sequence[Series], order: Assignment, settings: Settings
) -> tuple[Model, tuple[Series, ...], Settings, list[str]]:
    """The model, data, settings and notes under one assignment of columns to species."""
    names = species_names(template, order, given)
    model = template if names == template.species else template.replace(species=names)
    data = align(given, order, names)
    for name, series in zip(series_names(data), data, strict=True):
        if series.ts[0] == series.ts[-1]:
            raise InputError(f"Series {name} has one time only; a fit needs at least two.")
    errors = make_error_model(settings.error, settings.df)
    check_values(data, errors, settings.error)
    limits, notes = detection_limits(
        data, absent_species(data, model.factored), errors, settings.detection_limit
    )

    def resolve(address: str) -> str:
        return _canonical(address, template, names)

    settings = dataclasses.replace(
        settings,
        detection_limit=limits,
        fixed={resolve(address): value for address, value in settings.fixed.items()},
        bounds={resolve(address): value for address, value in settings.bounds.items()},
        per_series=tuple(map(resolve, settings.per_series)),
        shared=tuple(map(resolve, settings.shared)),
    )
    return model, data, settings, notes


def check_model_size(model: Model) -> int:
    """The number of parameter entries, if a fit without a penalty can take so many."""
    entries = sum(np.size(value) for value in model.parameters.values())
    if entries > MAX_UNKNOWNS:
        raise InputError(
            f"The model has {entries:,} parameters; fit takes at most {MAX_UNKNOWNS:,}."
        )
    return entries


def as_names(names: Any) -> tuple[str, ...]:
    """One name or several, or None for none, as a tuple."""
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def _from_keywords(group: type[_Group], keywords: Mapping[str, Any]) -> _Group:
    values = {}
    for name, option in declarations(group).items():
        if option.from_data:
            continue
        value = keywords[name]
        match option.kind:
            case ValueKind.NUMBER:
                value = option.default if value is None else float(value)
            case ValueKind.NAMES:
                value = as_names(value)
            case ValueKind.SOLVER:
                value = _solver_name(value)
            case ValueKind.BOUNDS:
                value = _bounds(value)
        values[name] = value
    check_choices(options := group(**values))
    return options


def _bounds(bounds: Any) -> dict[str, Any]:
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds must map names to limits, as in bounds={"k": (10, 100)}.')
    return dict(bounds or {})


def _driven_parameters(model: Model, data: Sequence[Series]) -> dict[str, str]:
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
                f"The input {name!r} drives nothing: {models.structure_of(model).family} has no "
                "parameter of that name. Use it as a parameter in Equations, fit GLV, or leave it "
                "out."
            )
    return {name: name for name in names}


def _canonical(address: str, model: Model, names: Sequence[str]) -> str:
    """`address` with numbers for indices. A species may go by its column's name or the model's.

    Any other address is left to the problem, which may have more unknowns, or else refuses it.
    """
    shapes = model.parameter_shapes | {START: (len(names),)}
    for species in names, model.species:
        with contextlib.suppress(InputError):
            return str(parse_address(address, shapes, species))
    return address


def _fixed(fixed: Any, model: Model, guessed: bool) -> dict[str, Any]:
    """`fixed` as a mapping to plain numbers; bare names take the model's values."""
    if isinstance(fixed, Mapping):
        return {address: np.asarray(value).tolist() for address, value in fixed.items()}
    addresses = as_names(fixed)
    if addresses and (not guessed or any(str(a).startswith(START) for a in addresses)):
        raise InputError(
            'fixed needs values here, as in fixed={"e": 1}: there is no model value to keep.'
        )
    return {address: np.asarray(model.get(address)).tolist() for address in addresses}


def _known_values(model: Model, free: Sequence[str], settings: Settings) -> dict[str, Any]:
    """The values that are held by default, less those that the user wants estimated."""
    layout, known = Layout(model), models.known_parameters(model)
    released = np.zeros(layout.size, bool)
    for address in free:
        if parse_address(address, layout.shapes, model.species).name not in known:
            raise InputError(
                f"{address} is estimated anyway. free releases what is otherwise taken as known: "
                f"{', '.join(known) or 'nothing in this model'}."
            )
        released[layout.locate(address)] = True
    for address in (*settings.per_series, *settings.bounds):
        if any(str(address).startswith(name) for name in known):
            released[layout.locate(address)] = True
    held: dict[str, Any] = {}
    for name in known:
        value, kept = np.asarray(model.parameters[name]), ~released[layout.columns[name]]
        entries = [()] if kept.all() else map(tuple, np.argwhere(kept).tolist())
        held |= {str(Address(name, entry)): value[entry].tolist() for entry in entries}
    return held


def _quiet_species(model: Model, settings: Settings) -> dict[str, float]:
    """The intensities that stay at zero: those of species which a `Noise` leaves out."""
    noise = models.structure_of(model).noise
    held: dict[str, float] = {}
    for kind, sizes in {} if noise is None else noise.parameters.items():
        if np.ndim(sizes) and np.any(sizes) and not (kind == "environmental" and settings.process):
            held |= {f"noise.{kind}[{i}]": 0.0 for i in np.flatnonzero(np.asarray(sizes) == 0)}
    return held


def _solver_name(solver: diffrax.AbstractSolver | str | None) -> str | None:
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


def with_penalty(settings: Settings, model: Model, guessed: bool) -> tuple[Settings, list[str]]:
    """The settings with the penalty that applies, and a note where none was asked for.

    Strengths that are left to cross-validation are not in it yet.
    """
    penalty: Any = settings.penalty
    refine, differences = settings.refine, settings.differences
    community, count, notes = type(model) in (models.GLV, DrivenGLV), len(model.species), []
    noisy = has_process_noise(model, settings)
    if penalty is None and community and not guessed and count > FEW_SPECIES and not noisy:
        penalty = "ridge"
        notes.append(f"With {count} species, a ridge penalty is the default. {UNPENALISED}")
    if penalty is None or (_is_strength(penalty) and penalty == 0):
        for name, value in {"refine": refine, "differences": differences}.items():
            if value is not None:
                raise InputError(f'{name} applies only with a penalty, such as penalty="ridge".')
        return dataclasses.replace(settings, penalty={}), notes

    if noisy:
        raise InputError("A penalty does not go with process noise: give one or the other.")
    if not community:
        raise InputError(f"A penalty applies only to GLV; got {type(model).__name__}.")
    if count > MAX_SPECIES or len(settings.inputs) > _MAX_INPUTS:
        raise InputError(
            f"A penalised fit takes at most {MAX_SPECIES} species and {_MAX_INPUTS} inputs; "
            f"got {count} and {len(settings.inputs)}."
        )
    if type(model) is DrivenGLV and not settings.inputs:
        raise InputError("DrivenGLV needs data with inputs; without them, fit GLV.")
    if not isinstance(refine, bool | np.bool_ | None):
        raise InputError(f"refine must be True or False; got {refine!r}.")
    if differences is not None and differences not in DIFFERENCES:
        raise unknown_name("differences", differences, DIFFERENCES)
    settings = dataclasses.replace(
        settings,
        penalty=_parse_penalty(penalty, [name for name in GROUPS if name in model.parameters]),
        differences=differences or DIFFERENCES[0],
        refine=refine is None or bool(refine),
    )
    if guessed and not settings.refine:
        raise InputError("A regression has no use for a guess: with refine=False, pass lvjax.GLV.")
    return settings, notes


def _parse_penalty(penalty: Any, groups: list[str]) -> dict[str, Any]:
    if isinstance(penalty, str):
        if penalty not in PENALTIES:
            raise unknown_name("penalty", penalty, PENALTIES)
        return {"kind": penalty, "standardised": True}
    if not isinstance(penalty, Mapping):
        if not _is_strength(penalty):
            raise InputError(
                'penalty must be "ridge", "lasso", a number of zero or more, or strengths such as '
                f'{{"A": 2, "r": 9}}; got {penalty!r}.'
            )
        penalty = dict.fromkeys(groups, penalty)
    chosen = {"kind": "ridge", "standardised": False, **penalty}
    for key in chosen:
        if key not in (known := [*groups, "kind", "standardised"]):
            raise unknown_name("key in penalty:", key, known)
    if chosen["kind"] not in PENALTIES:
        raise unknown_name("kind of penalty", chosen["kind"], PENALTIES)
    if not isinstance(chosen["standardised"], bool):
        raise InputError('penalty["standardised"] must be True or False.')
    for name in groups:
        if not _is_strength(chosen.get(name)):
            raise InputError(
                f"penalty needs a strength of zero or more for each of {', '.join(groups)}; "
                f"got {chosen.get(name)!r} for {name}."
            )
    return chosen | {name: float(chosen[name]) for name in groups}


def _is_strength(value: Any) -> bool:
    number = isinstance(value, int | float | np.integer | np.floating)
    return number and not isinstance(value, bool) and bool(0 <= value < math.inf)
