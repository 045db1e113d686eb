"""The options of a fit, each declared once.

`fit` checks its keywords against these declarations, and the flags of `lvjax fit`, the keys of a
config and the settings in a saved fit are all derived from them. A new option needs a field here,
its keyword in `fit`, and its use.

`lvjax fit --help` reads this module, so it must not import NumPy or JAX.
"""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from lvjax.errors import unknown_name

Bound = tuple[float | None, float | None] | Literal["positive", "negative"]


class ValueKind(enum.Enum):
    """What an option takes. The command line, configs and saved fits each know how to read it."""

    TEXT = enum.auto()
    NUMBER = enum.auto()
    COUNT = enum.auto()
    SEED = enum.auto()
    SWITCH = enum.auto()
    NAMES = enum.auto()
    NUMBER_OR_BY_NAME = enum.auto()
    ARRAYS_BY_NAME = enum.auto()
    TEXT_BY_NAME = enum.auto()
    BOUNDS = enum.auto()
    PENALTY = enum.auto()
    SOLVER = enum.auto()


class Declaration(NamedTuple):
    """How an option is given and stored.

    Attributes:
        metavar: What stands for its value in the help, and `help` the sentence there. Without
            help, it has no flag.
        choices: The values that it may take besides its default, if they are few.
        after: The option that it follows in the help, if not the one declared before it.
        since: The first version of the format of saved fits that holds it.
        from_data: Whether the data decide it, so that it is no keyword or key.
    """

    kind: ValueKind
    metavar: str = ""
    help: str = ""
    choices: tuple[str, ...] = ()
    after: str | None = None
    since: int = 1
    from_data: bool = False
    default: Any = None


def _option(default: Any, *declared: Any, **more: Any) -> Any:
    """A field with its `Declaration`."""
    metadata = {"declaration": Declaration(*declared, **more)._replace(default=default)}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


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

    error: str = _option(
        "lognormal",
        ValueKind.TEXT,
        "KIND",
        "lognormal (default), normal, student-t, poisson or negative-binomial.",
    )
    noise: Literal["shared", "species"] = _option(
        "shared",
        ValueKind.TEXT,
        "KIND",
        "One level, shared, or one for each: species.",
        choices=("shared", "species"),
    )
    df: float = _option(4.0, ValueKind.NUMBER, "NUMBER", "Degrees of freedom of student-t errors.")
    detection_limit: Mapping[str, float] = _option(
        {}, ValueKind.NUMBER_OR_BY_NAME, "[SPECIES=]LIMIT", "What a zero is below. Repeatable."
    )
    fixed: Mapping[str, Any] = _option(
        {}, ValueKind.ARRAYS_BY_NAME, "NAME=VALUE", "Hold a parameter, entry or x0. Repeatable."
    )
    per_series: tuple[str, ...] = _option(
        (), ValueKind.NAMES, "A,B", "Parameters that each series has for itself."
    )
    shared: tuple[str, ...] = _option(
        (), ValueKind.NAMES, "A,B", "x0 or entries of it, where series start alike."
    )
    bounds: Mapping[str, Bound] = _option(
        {}, ValueKind.BOUNDS, "NAME=LOW:HIGH", "Or NAME=positive, NAME=negative. Repeatable."
    )
    inputs: Mapping[str, str] = _option({}, ValueKind.TEXT_BY_NAME, from_data=True)
    rtol: float | None = _option(
        None, ValueKind.NUMBER, "NUMBER", "The solver's tolerance.", after="max_iterations"
    )
    solver: str | None = _option(
        None, ValueKind.SOLVER, "NAME", "tsit5, dopri5, dopri8, kvaerno3 or kvaerno5.", after="rtol"
    )
    penalty: Mapping[str, Any] = _option(
        {}, ValueKind.PENALTY, "KIND", "For glv: ridge, lasso, 0, or NAME=STRENGTH repeated."
    )
    differences: str | None = _option(
        None,
        ValueKind.TEXT,
        "KIND",
        "A penalised regression's: trapezoid or forward.",
        after="refine",
    )
    refine: bool | None = _option(
        None, ValueKind.SWITCH, help="Go on from regression to trajectories."
    )


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The arguments of `fit` that only steer the search. They are not saved."""

    free: tuple[str, ...] = _option((), ValueKind.NAMES, after="fixed")
    starts: int | None = _option(None, ValueKind.COUNT, "N", "The number of starts.")
    max_iterations: int | None = _option(
        None, ValueKind.COUNT, "N", "The limit of the last descent."
    )
    seed: int = _option(0, ValueKind.SEED, "N", "Seeds the random starts.")


def declarations(group: type) -> dict[str, Declaration]:
    """The options of `Settings` or `SearchOptions`, in the order of their fields."""
    return {field.name: field.metadata["declaration"] for field in dataclasses.fields(group)}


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
