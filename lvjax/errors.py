"""The two ways a call can fail: the input is wrong, or the computation did not succeed."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, file or config is wrong. The message names the cause."""


class ComputationError(RuntimeError):
    """Valid input led to no trustworthy answer. The message names the cause and a remedy."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match as a hint."""
    choices = list(known)
    by_folded_case = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_folded_case, n=1)
    hint = f" Did you mean {by_folded_case[close[0]]!r}?" if close else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or '(none)'}.")


def whole_number(value: object, name: str, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number in the range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= (number := int(value)) <= most:  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return number
