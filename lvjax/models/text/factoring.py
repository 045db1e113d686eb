"""Dividing an equation by its own species symbolically, so that it can be integrated in logs.

Each subexpression is written as x^order * rest, with a `rest` that stays bounded as x -> 0, or
at worst grows as a power of log x. The rewriting is an identity. What needs care is the claim
that `rest` is bounded, which fails where a divisor vanishes, as in x/(1 - cos(x)). So the value
of `rest` at x = 0 is followed too, with arbitrary values for the other names, and nothing whose
value there is zero is divided by. In any doubt the equation is left as it was written.
"""

import math
import zlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lvjax.models.text.expression import (
    ONE,
    TIME,
    ZERO,
    Node,
    add,
    evaluate_now,
    multiply,
    number,
    raise_to,
    walk,
)
from lvjax.models.text.functions import FUNCTIONS, VANISHING

# A value this small beside its inputs may be a zero that rounding has hidden.
_CANCELLED = 1e-9
_MAX_ORDER = 1024
_LOG_SCALES = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


class Rate(NamedTuple):
    """A per-capita rate, and whether it holds a logarithm that is infinite at zero abundance."""

    tree: Node
    logarithmic: bool


def per_capita_rate(equation: Node, species: str) -> Rate | None:
    """`equation` divided by `species`, or None where that is not shown to be a factor."""
    splitter = _Splitter(species)
    try:
        with np.errstate(all="ignore"):
            part = splitter.split(equation)
    except _Undecided:
        return None
    # x' = -x log(x)^2 reaches zero in a finite time; with one logarithm, zero is out of reach.
    if part.order < 1 or (part.order == 1 and part.logs > 1):
        return None
    return Rate(splitter.join(part, 1), part.logs > 0)


def is_affine(tree: Node, species: Collection[str]) -> bool:
    """Whether the tree is, as written, of degree at most 1 in the species and free of time."""
    degrees: dict[int, float] = {}
    for node in walk([tree]):
        args = [degrees[id(arg)] for arg in node.args]
        degree: float
        if node.op == "name":
            degree = math.inf if node.value == TIME else float(node.value in species)
        elif node.op == "sum":
            degree = max(args)
        elif node.op == "product":
            divided = any(d and divides for d, divides in zip(args, node.value, strict=True))
            degree = math.inf if divided else sum(args)
        else:
            degree = math.inf if any(args) else 0
        degrees[id(node)] = degree
    return degrees[id(tree)] <= 1


class _Undecided(Exception):
    """Nothing is known of how an expression behaves at zero."""


class _Leading(NamedTuple):
    """x^order * rest, where rest tends to `limit`, or grows no faster than |log x|^logs."""

    order: int
    rest: Node
    limit: np.float64
    logs: int = 0

    @property
    def invertible(self) -> bool:
        return not self.logs and bool(abs(self.limit) > 0)

    def at_zero(self) -> np.float64:
        """The limit of the whole, which must be known to be finite."""
        if self.order < 0 or self.logs:
            raise _Undecided
        return np.float64(0) if self.order else self.limit


class _Splitter:
    def __init__(self, species: str) -> None:
        self.x = Node("name", species)

    def join(self, part: _Leading, removed: int = 0) -> Node:
        """The tree of `part` over x^removed."""
        order = part.order - removed
        return multiply([(False, part.rest), (order < 0, raise_to(self.x, number(abs(order))))])

    def split(self, node: Node) -> _Leading:
        if node == ZERO:
            return _Leading(1, ZERO, np.float64(0))
        if self.x.value not in node.names:
            value = evaluate_now(node, {name: _arbitrary(name) for name in node.names})
            return _Leading(0, node, value if np.isfinite(value) else _arbitrary(""))
        match node.op:
            case "name":
                return _Leading(1, ONE, np.float64(1))
            case "sum":
                return self.sum(node.operands)
            case "product":
                return _product([(divides, self.split(arg)) for divides, arg in node.operands])
            case "power":
                return self.power(*node.args)
            case _:
                return self.call(node.value, node.args)

    def sum(self, terms: list[tuple[bool, Node]]) -> _Leading:
        parts = [(minus, self.split(term)) for minus, term in self.pair_exponentials(terms)]
        order = min(part.order for _, part in parts)
        leading = [-p.limit if minus else p.limit for minus, p in parts if p.order == order]
        limit = np.sum(leading)
        return _Leading(
            order,
            add((minus, self.join(part, order)) for minus, part in parts),
            limit if abs(limit) > _CANCELLED * np.abs(leading).sum() else np.float64(0),
            max(part.logs for _, part in parts),
        )

    def pair_exponentials(self, terms: list[tuple[bool, Node]]) -> list[tuple[bool, Node]]:
        """Replace each pair of terms c exp(u) - c by c expm1(u)."""
        kept = dict(enumerate(terms))
        places: dict[tuple[bool, Node], list[int]] = {}
        for place, term in kept.items():
            places.setdefault(term, []).append(place)
        for place, (minus, node) in enumerate(terms):
            factors = node.operands if node.op == "product" else [(False, node)]
            found = [
                i
                for i, (divides, f) in enumerate(factors)
                if (divides, f.op, f.value) == (False, "call", "exp") and self.x.value in f.names
            ]
            if len(found) != 1:
                continue
            exponential = factors.pop(found[0])[1]
            # A partner has no such exponential of its own, so it is never rewritten itself.
            if partners := places.get((not minus, multiply(factors))):
                del kept[partners.pop()]
                expm1 = Node("call", "expm1", exponential.args)
                kept[place] = (minus, multiply([*factors, (False, expm1)]))
        return list(kept.values())

    def power(self, base_tree: Node, exponent: Node) -> _Leading:
        base = self.split(base_tree)
        if (whole := exponent.integer) is not None:
            return _integer_power(base, whole)
        if base.at_zero() != 0:
            raised = self.split(exponent)
            limit = _checked(np.power(base.limit, raised.at_zero()))
            return _Leading(0, raise_to(self.join(base), self.join(raised)), limit)
        if self.x.value in exponent.names or not _has_no_minus(exponent):
            raise _Undecided
        whole = 0
        if exponent.op == "number":
            whole = min(math.floor(exponent.value), _MAX_ORDER)
            exponent = number(exponent.value - whole)
        rest = Node("own_power", None, (self.join(base), exponent, self.x))
        fraction = _Leading(0, rest, np.float64(0))
        return _product([(False, _integer_power(base, whole)), (False, fraction)])

    def call(self, name: str, args: tuple[Node, ...]) -> _Leading:
        function = FUNCTIONS[name]
        if function == "sqrt":
            return self.power(args[0], number(0.5))
        if function in _LOG_SCALES and args[0].op == "sum" and (False, ONE) in args[0].operands:
            terms = args[0].operands
            terms.remove((False, ONE))
            scale = self.split(number(_LOG_SCALES[function]))
            return _product([(False, self.call("log1p", (add(terms),))), (True, scale)])

        parts = [self.split(arg) for arg in args]
        first, joined = parts[0], tuple(map(self.join, parts))
        if function in VANISHING and first.order > 0 and not first.logs:
            quotient = Node("over_argument", name, joined)
            return first._replace(rest=multiply([(False, first.rest), (False, quotient)]))
        if function in _LOG_SCALES and first.order and first.invertible:
            return _Leading(0, Node("call", name, joined), np.float64(np.inf), logs=1)

        inputs = [part.at_zero() for part in parts]
        limit = _checked(evaluate_now(Node("call", name, tuple(map(number, inputs))), {}))
        if function == "tan" and abs(limit) > 1 / _CANCELLED:
            raise _Undecided
        if function != "exp" and abs(limit) < _CANCELLED * min(abs(inputs[0]), 1):
            limit = np.float64(0)
        return _Leading(0, Node("call", name, joined), limit)


def _product(factors: list[tuple[bool, _Leading]]) -> _Leading:
    if any(divides and not part.invertible for divides, part in factors):
        raise _Undecided
    return _Leading(
        sum(-part.order if divides else part.order for divides, part in factors),
        multiply((divides, part.rest) for divides, part in factors),
        np.float64(np.prod([1 / p.limit if divides else p.limit for divides, p in factors])),
        sum(part.logs for _, part in factors),
    )


def _integer_power(base: _Leading, exponent: int) -> _Leading:
    if (exponent < 0 and not base.invertible) or abs(base.order * exponent) > _MAX_ORDER:
        raise _Undecided
    rest = raise_to(base.rest, number(exponent))
    return _Leading(base.order * exponent, rest, base.limit**exponent, base.logs * exponent)


def _has_no_minus(exponent: Node) -> bool:
    """Whether the exponent is positive whenever the names in it are."""
    return not any(
        (node.op == "number" and node.value <= 0)
        or (node.op == "sum" and any(node.value))
        or (node.op == "call" and node.value not in ("exp", "sqrt", "abs"))
        for node in walk([exponent])
    )


def _arbitrary(name: str) -> np.float64:
    """A value between 1 and 2 that differs between names and is the same in every run."""
    return np.float64(1 + zlib.crc32(f"{name}?".encode()) / 2**32)


def _checked(limit: np.float64) -> np.float64:
    """An infinity is a pole. NaN only says that the arbitrary values left the domain."""
    if np.isinf(limit):
        raise _Undecided
    return _arbitrary("") if np.isnan(limit) else limit
