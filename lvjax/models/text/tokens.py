"""Splitting text into tokens, and errors that point at a place in it."""

import re
import unicodedata
from typing import Literal, NamedTuple

from lvjax.errors import InputError

MAX_LENGTH = 50_000
"""Characters in one equation or reaction."""

# Superscript digits count as word characters, but whoever writes them means a power.
_SUPERSCRIPTS = "\u00b2\u00b3\u00b9\u2070\u2074\u2075\u2076\u2077\u2078\u2079"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<symbol>\*\*|[-+*/^(),])|\s+"
)
_ADVICE = {
    **dict.fromkeys("\u2212\u2010\u2011\u2013\u2014", "Write a minus as the plain hyphen '-'."),
    **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "Write a product with '*'."),
    **dict.fromkeys(_SUPERSCRIPTS, "Write a power with '^', as in x^2."),
    **dict.fromkeys("[]{}", "Only round brackets group."),
    "\u00f7": "Write a quotient with '/'.",
    ".": "Functions have no prefix: write exp(x), not np.exp(x).",
    "=": "Give only the right-hand side.",
}
_CONTEXT = 40


class Token(NamedTuple):
    kind: Literal["number", "name", "symbol", "end"]
    text: str
    start: int


class Source(NamedTuple):
    """A user's text, and what to call it in an error, such as "the equation of x"."""

    label: str
    text: str

    def error(self, message: str, position: int) -> InputError:
        """The error `message`, above the text with a caret under `position`."""
        start, stop = max(position - _CONTEXT, 0), position + _CONTEXT
        before = ("..." if start else "") + _printable(self.text[start:position])
        after = _printable(self.text[position:stop]) + ("..." if stop < len(self.text) else "")
        indent = " " * sum(map(_columns, before))
        return InputError(f"In {self.label}: {message}\n    {before}{after}\n    {indent}^")

    def check_length(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise InputError(
                f"In {self.label}: {len(self.text):,} characters; the limit is {MAX_LENGTH:,}."
            )

    def tokens(self, start: int, stop: int) -> list[Token]:
        """The tokens of text[start:stop], and then an "end" token."""
        self.check_length()
        found = []
        while start < stop:
            match = _TOKEN.match(self.text, start, stop)
            if match is None:
                character = self.text[start]
                message = f"Unexpected character {character!r}. {_ADVICE.get(character, '')}"
                raise self.error(message.strip(), start)
            if match.lastgroup:
                found.append(Token(match.lastgroup, match[0], start))  # type: ignore[arg-type]
            start = match.end()
        return [*found, Token("end", "", stop)]


def name_at(text: str, position: int) -> str:
    """The name that starts at `position`; empty where none does."""
    match = _TOKEN.match(text, position)
    return match["name"] or "" if match else ""


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _columns(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
