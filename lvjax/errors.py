"""The two ways a call can fail: the input is wrong, or the computation did not succeed."""

import contextlib
import difflib
import numbers
from collections.abc import Iterable
from typing import Any

from lvjax.display import listing


class InputError(ValueError):
    """An argument, file or config is wrong. The message names the cause."""


class ComputationError(RuntimeError):
    """Valid input led to no trustworthy answer. The message names the cause and a remedy."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match as a hint."""
    choices = list(known)
    # Matching takes quadratic time, so only the start of a long name takes part.
    by_folded_case = {choice[:100].casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name)[:100].casefold(), by_folded_case, n=1)
    hint = f" Did you mean {by_folded_case[close[0]]!r:.200}?" if close else ""
    listed = listing(choices, 20) or "(none)"
    return InputError(f"Unknown {kind} {name!r:.200}.{hint} Choose from: {listed}.")


def whole_number(value: object, name: str, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number in the range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= (number := int(value)) <= most:  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return number


def check_seed(seed: object) -> int:
    """The seed of a method's own random choices."""
    return whole_number(seed, "seed", 0, 2**63)


def check_level(level: Any) -> float:
    """The level of an interval."""
    with contextlib.suppress(TypeError, ValueError):
        if 0 < level < 1:
            return float(level)
    raise InputError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
