"""Whether a call of `fit` is penalised, and checks of the options that go with that."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lvjax.errors import InputError, unknown_name
from lvjax.inference.options import Settings
from lvjax.models import GLV, Model
from lvjax.models.driven import DrivenGLV

KINDS = ("ridge", "lasso")
DIFFERENCES = ("trapezoid", "forward")
GROUPS = {"A": "interactions", "r": "growth", "B": "susceptibility"}

FEW_SPECIES = 6
"""A larger `GLV` with no guess is penalised by default."""
MAX_SPECIES = 100
_MAX_INPUTS = 100

UNPENALISED = "For the unpenalised search, pass penalty=0."


def with_penalty(settings: Settings, model: Model, guessed: bool) -> tuple[Settings, list[str]]:
    """The settings with the penalty that applies, and a note where none was asked for.

    Strengths that are left to cross-validation are not in it yet.
    """
    penalty: Any = settings.penalty
    refine, differences = settings.refine, settings.differences
    community, count, notes = type(model) in (GLV, DrivenGLV), len(model.species), []
    if penalty is None and community and not guessed and count > FEW_SPECIES:
        penalty = "ridge"
        notes.append(f"With {count} species, a ridge penalty is the default. {UNPENALISED}")
    if penalty is None or (_is_strength(penalty) and penalty == 0):
        for name, value in {"refine": refine, "differences": differences}.items():
            if value is not None:
                raise InputError(f'{name} applies only with a penalty, such as penalty="ridge".')
        return dataclasses.replace(settings, penalty={}), notes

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
        penalty=_parse(penalty, [name for name in GROUPS if name in model.parameters]),
        differences=differences or DIFFERENCES[0],
        refine=refine is None or bool(refine),
    )
    if guessed and not settings.refine:
        raise InputError("A regression has no use for a guess: with refine=False, pass lvjax.GLV.")
    return settings, notes


def _parse(penalty: Any, groups: list[str]) -> dict[str, Any]:
    if isinstance(penalty, str):
        if penalty not in KINDS:
            raise unknown_name("penalty", penalty, KINDS)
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
    if chosen["kind"] not in KINDS:
        raise unknown_name("kind of penalty", chosen["kind"], KINDS)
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
