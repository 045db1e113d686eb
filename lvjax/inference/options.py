"""The options of a fit, each declared once.

`fit` checks its keywords against these declarations, and the flags of `lvjax fit`, the keys of a
config and the settings in a saved fit are all derived from them. A new option needs a field here,
its keyword in `fit`, and its use.

`lvjax fit --help` reads this module, so it must not import NumPy or JAX.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

from lvjax.declarations import Declaration, ValueKind, declarations, declare
from lvjax.errors import unknown_name

Bound = tuple[float | None, float | None] | Literal["positive", "negative"]

NOISE, PROCESS = "noise", "process"
"""The names of the noise level and of the intensity of process noise, where they are unknowns."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that define the problem, with every default made explicit.

    They are saved with the fit.

    Attributes:
        detection_limit: The limit of each species that has censored zeros.
        inputs: For each input column, the parameter that it drives.
        penalty: Empty for maximum likelihood. Otherwise its "kind", the strengths on "A", "r"
            and "B", and whether they apply to "standardised" parameters.
        differences: How a penalised fit's regression took differences, and `refine`, whether
            trajectories were fitted after it. Both are None without a penalty.
    """

    error: str = declare(
        "lognormal",
        ValueKind.TEXT,
        "KIND",
        "lognormal (default), normal, student-t, poisson or negative-binomial.",
    )
    noise: Literal["shared", "species"] = declare(
        "shared",
        ValueKind.TEXT,
        "KIND",
        "One level, shared, or one for each: species.",
        choices=("shared", "species"),
    )
    process: Literal["shared", "species"] | None = declare(
        None,
        ValueKind.TEXT,
        "KIND",
        "The population is itself noisy: one intensity, shared, or one for each: species.",
        choices=("shared", "species"),
        since=2,
    )
    df: float = declare(4.0, ValueKind.NUMBER, "NUMBER", "Degrees of freedom of student-t errors.")
    detection_limit: Mapping[str, float] = declare(
        {}, ValueKind.NUMBER_OR_BY_NAME, "[SPECIES=]LIMIT", "What a zero is below. Repeatable."
    )
    fixed: Mapping[str, Any] = declare(
        {}, ValueKind.ARRAYS_BY_NAME, "NAME=VALUE", "Hold a parameter, entry or x0. Repeatable."
    )
    per_series: tuple[str, ...] = declare(
        (), ValueKind.NAMES, "A,B", "Parameters that each series has for itself."
    )
    shared: tuple[str, ...] = declare(
        (), ValueKind.NAMES, "A,B", "x0 or entries of it, where series start alike."
    )
    bounds: Mapping[str, Bound] = declare(
        {}, ValueKind.BOUNDS, "NAME=LOW:HIGH", "Or NAME=positive, NAME=negative. Repeatable."
    )
    inputs: Mapping[str, str] = declare({}, ValueKind.TEXT_BY_NAME, from_data=True)
    rtol: float | None = declare(
        None, ValueKind.NUMBER, "NUMBER", "The solver's tolerance.", after="max_iterations"
    )
    solver: str | None = declare(
        None, ValueKind.SOLVER, "NAME", "tsit5, dopri5, dopri8, kvaerno3 or kvaerno5.", after="rtol"
    )
    penalty: Mapping[str, Any] = declare(
        {}, ValueKind.PENALTY, "KIND", "For glv: ridge, lasso, 0, or NAME=STRENGTH repeated."
    )
    differences: str | None = declare(
        None,
        ValueKind.TEXT,
        "KIND",
        "A penalised regression's: trapezoid or forward.",
        after="refine",
    )
    refine: bool | None = declare(
        None, ValueKind.SWITCH, help="Go on from regression to trajectories."
    )


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The arguments of `fit` that only steer the search. They are not saved."""

    free: tuple[str, ...] = declare((), ValueKind.NAMES, after="fixed")
    starts: int | None = declare(None, ValueKind.COUNT, "N", "The number of starts.")
    max_iterations: int | None = declare(
        None, ValueKind.COUNT, "N", "The limit of the last descent."
    )
    seed: int = declare(0, ValueKind.SEED, "N", "Seeds the random starts.")


def user_options() -> dict[str, Declaration]:
    """The options that a user can give, in the order of the help."""
    every = declarations(Settings) | declarations(SearchOptions)
    names = [name for name, option in every.items() if not (option.after or option.from_data)]
    for name, option in every.items():
        if option.after:
            names.insert(names.index(option.after) + 1, name)
    return {name: every[name] for name in names}


def check_choices(options: Settings | SearchOptions) -> None:
    """Raise for a value that is not among its option's choices."""
    for name, option in declarations(type(options)).items():
        value = getattr(options, name)
        if option.choices and value not in (*option.choices, option.default):
            raise unknown_name(name, value, option.choices)
