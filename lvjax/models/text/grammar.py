"""The parser of arithmetic: its tokens, its grammar, and errors that point at a place.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | species "(" "t" "-" sum ")" | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import Literal, NamedTuple

from lvjax.errors import InputError, unknown_name
from lvjax.models.text import expression
from lvjax.models.text.expression import Delayed, Node
from lvjax.models.text.functions import FUNCTIONS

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

MAX_DEPTH = 50
"""Levels of brackets, signs and powers inside one another."""

_CONSTANTS = {"pi": math.pi}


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


def parse(
    source: Source,
    names: Collection[str],
    species: Collection[str] = (),
    span: tuple[int, int] | None = None,
) -> Node:
    """The tree of the text, or of a `span` of it, with its constant parts computed.

    `names` are all the names it may use, and `species` those among them that are species.
    """
    tokens = source.tokens(*(span or (0, len(source.text))))
    parser = _Parser(source, tokens, names, species)
    tree = parser.sum()
    parser.close(None)
    return tree


class _Parser:
    def __init__(
        self, source: Source, tokens: list[Token], names: Collection[str], species: Collection[str]
    ) -> None:
        self.source, self.tokens, self.names, self.species = source, tokens, names, species
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> Token | None:
        """Consume the next token if it is one of `symbols`."""
        token = self.next
        if token.text not in symbols:
            return None
        self.position += 1
        return token

    def error(self, message: str, token: Token) -> InputError:
        return self.source.error(message, token.start)

    def sum(self) -> Node:
        first = self.next
        terms = [(False, self.product())]
        while operator := self.take("+", "-"):
            terms.append((operator.text == "-", self.product()))
        return self.fold(expression.add(terms), first)

    def product(self) -> Node:
        first = self.next
        factors = [(False, self.signed())]
        while operator := self.take("*", "/"):
            factors.append((operator.text == "/", self.signed()))
            if factors[-1] == (True, expression.ZERO):
                raise self.error("Division by zero.", operator)
        return self.fold(expression.multiply(factors), first)

    def signed(self) -> Node:
        first = self.next
        if self.depth > MAX_DEPTH:
            raise self.error(f"Nested more than {MAX_DEPTH} levels deep.", first)
        self.depth += 1
        if self.take("+", "-"):
            node = expression.add([(first.text == "-", self.signed())])
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = expression.raise_to(node, self.signed())
        self.depth -= 1
        return self.fold(node, first)

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            node = self.sum()
            self.close(token)
            return node
        if token.kind not in ("number", "name"):
            found = repr(token.text) if token.text else "the end"
            raise self.error(f"Expected a number, a name or '(', but found {found}.", token)
        self.position += 1
        if token.kind == "number":
            return expression.number(float(token.text))
        return self.call(token) if self.next.text == "(" else self.name(token)

    def name(self, token: Token) -> Node:
        name = token.text
        if name in self.names:
            return Node("name", name)
        if name in _CONSTANTS:
            return expression.number(_CONSTANTS[name])
        if name in FUNCTIONS:
            raise self.error(f"{name} is a function: write {name}(...).", token)
        message = str(unknown_name("name", name, self.names))
        if name == "e":
            message += " For the exponential, write exp(...)."
        elif len(name) > 1 and all(letter in self.names for letter in name):
            message = f"Unknown name {name!r}. Did you mean {'*'.join(name)!r}?"
        elif "Did you mean" not in message:
            message += " A parameter needs a value in params ([model.parameters], or --param)."
        raise self.error(message, token)

    def call(self, token: Token) -> Node:
        name, bracket = token.text, self.next
        self.position += 1
        if name in self.species and (name not in FUNCTIONS or self.next.text == expression.TIME):
            return self.delayed(token, bracket)
        if name not in FUNCTIONS:
            raise self.not_a_function(token, bracket)
        args = [self.sum()]
        while self.take(","):
            args.append(self.sum())
        self.close(bracket)

        if name in ("min", "max"):
            fits, wanted = len(args) >= 2, "two or more arguments"
        elif name == "pow":
            fits, wanted = len(args) == 2, "two arguments"
        else:
            fits, wanted = len(args) == 1, "one argument"
        if not fits:
            raise self.error(f"{name} takes {wanted}; got {len(args)}.", token)
        node = expression.raise_to(*args) if name == "pow" else Node("call", name, tuple(args))
        return self.fold(node, token)

    def delayed(self, token: Token, bracket: Token) -> Node:
        """A species at an earlier time, such as x(t - tau)."""
        name, now = token.text, Node("name", expression.TIME)
        time = self.sum()
        if expression.TIME not in time.names:
            raise self.error(
                f"Missing operator: for a product, write {name}*(...); for a delay, "
                f"{name}(t - tau).",
                bracket,
            )
        self.close(bracket)
        terms = time.operands if time.op == "sum" else [(False, time)]
        if (False, now) in terms:
            terms.remove((False, now))
        lag = expression.add((not subtracted, term) for subtracted, term in terms)
        if any(
            used == expression.TIME or used in self.species or not isinstance(used, str)
            for used in lag.names
        ):
            raise self.error(
                f"A delay must be constant, as in {name}(t - tau), with only numbers and "
                f"parameters after the minus sign. For a product, write {name}*(...).",
                token,
            )
        lag = self.fold(lag, token)
        if lag.op == "number" and lag.value < 0:
            raise self.error(f"This is {name} in the future; a delay cannot be negative.", token)
        return Node("name", name if lag == expression.ZERO else Delayed(name, lag))

    def not_a_function(self, token: Token, bracket: Token) -> InputError:
        name = token.text
        if name in self.names or name in _CONSTANTS:
            return self.error(f"Missing operator: for a product, write {name}*(...).", bracket)
        return self.error(str(unknown_name("function", name, FUNCTIONS)), token)

    def close(self, bracket: Token | None) -> None:
        """Consume what must follow a whole expression: the partner of `bracket`, or the end."""
        token = self.next
        if token.kind == "end":
            if bracket:
                raise self.error("This '(' is never closed.", bracket)
        elif token.text == ",":
            raise self.error("Unexpected ','. Decimals are written with a point.", token)
        elif not self.take(")"):
            raise self.error(f"Missing operator before {token.text!r}; a product needs '*'.", token)
        elif not bracket:
            raise self.error("This ')' closes nothing.", token)

    def fold(self, node: Node, token: Token) -> Node:
        """Compute a constant now, so that x^(4/2) is an exact power and log(0) is an error."""
        if node.op == "name" or any(arg.op != "number" and arg.names for arg in node.args):
            return node
        value = expression.evaluate_now(node, {})
        if not math.isfinite(value):
            raise self.error(f"This constant is not a finite real number ({value}).", token)
        return expression.number(value)
