"""An option declared once, as a dataclass field, for the command line, configs and storage."""

import dataclasses
import enum
from typing import Any, NamedTuple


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


def declare(default: Any, *declared: Any, **more: Any) -> Any:
    """A field with its `Declaration`."""
    metadata = {"declaration": Declaration(*declared, **more)._replace(default=default)}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def declarations(group: type) -> dict[str, Declaration]:
    """The options of a dataclass, in the order of their fields."""
    return {field.name: field.metadata["declaration"] for field in dataclasses.fields(group)}
