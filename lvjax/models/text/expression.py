"""Expression trees and their evaluation.

Sums and products are flat, so the depth of a tree follows its brackets and not its length.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from lvjax.models.text.functions import FUNCTIONS, over_argument, own_power, power

TIME = "t"

_MAX_INTEGER_POWER = 1024


@dataclasses.dataclass(frozen=True)
class Node:
    """One operation and its operands.

    `value` is the number, the name, the function's name, or for a sum or product a flag for
    each operand that is subtracted or divided by. Factoring adds the last two operations.
    """

    op: Literal["number", "name", "sum", "product", "power", "call", "over_argument", "own_power"]
    value: Any = None
    args: tuple["Node", ...] = ()

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The species, parameters and time that the expression uses."""
        # Operands that know their names are not entered, or each level would walk all below it.
        found, seen, pending = set(), set(), [self]
        while pending:
            node = pending.pop()
            if node.op == "name":
                found.add(node.value)
            elif "names" in vars(node):
                found |= node.names
            elif id(node) not in seen:
                seen.add(id(node))
                pending += node.args
        return frozenset(found)

    @property
    def operands(self) -> list[tuple[bool, "Node"]]:
        """The operands of a sum or product, each after its flag."""
        return list(zip(self.value, self.args, strict=True))

    @property
    def integer(self) -> int | None:
        """The value, if this is a whole number small enough to be an exact power."""
        whole = self.op == "number" and self.value.is_integer()
        return int(self.value) if whole and abs(self.value) <= _MAX_INTEGER_POWER else None


@dataclasses.dataclass(frozen=True)
class Delayed:
    """The name of a species' abundance a constant `lag` ago."""

    species: str
    lag: Node


def number(value: float) -> Node:
    return Node("number", float(value))


ZERO, ONE = number(0), number(1)


def add(terms: Iterable[tuple[bool, Node]]) -> Node:
    """The sum of (subtracted, term) pairs."""
    signed = [_unsigned(subtracted, term) for subtracted, term in terms]
    if len(signed) == 1 and not signed[0][0]:
        return signed[0][1]
    return Node("sum", *zip(*signed, strict=True)) if signed else ZERO


def multiply(factors: Iterable[tuple[bool, Node]]) -> Node:
    """The product of (divided by, factor) pairs, with any minus signs moved to the front."""
    negative, kept = False, []
    for divides, factor in factors:
        negative, factor = _unsigned(negative, factor)
        if factor != ONE:
            kept.append((divides, factor))
    if len(kept) == 1 and not kept[0][0]:
        return add([(negative, kept[0][1])])
    return add([(negative, Node("product", *zip(*kept, strict=True)) if kept else ONE)])


def raise_to(base: Node, exponent: Node) -> Node:
    if exponent == ZERO or base == ONE:
        return ONE
    return base if exponent == ONE else Node("power", None, (base, exponent))


def walk(roots: Sequence[Node]) -> Iterator[Node]:
    """Every node once, operands first. Factored trees share nodes and can be deep."""
    seen = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def evaluate(roots: Sequence[Node], values: Mapping[Any, Any], xp: ModuleType = jnp) -> list[Any]:
    """The value of each tree, given the value of each name, computed by the array module `xp`."""
    known: dict[int, Any] = {}
    for node in walk(roots):
        args = [known[id(arg)] for arg in node.args]
        known[id(node)] = values[node.value] if node.op == "name" else _apply(node, args, xp)
    return [known[id(root)] for root in roots]


def evaluate_now(root: Node, values: Mapping[str, Any]) -> Any:
    """The value of a parsed tree in NumPy, with inf or NaN where it has none."""
    with np.errstate(all="ignore"):
        return evaluate([root], values, np)[0]


def _unsigned(negative: bool, node: Node) -> tuple[bool, Node]:
    if node.op == "sum" and node.value == (True,):
        return not negative, node.args[0]
    if node.op == "number" and node.value < 0:
        return not negative, number(-node.value)
    return negative, node


def _apply(node: Node, args: list[Any], xp: ModuleType) -> Any:
    match node.op:
        case "number":
            # A Python float takes on the precision of whatever it meets in JAX.
            return np.float64(node.value) if xp is np else node.value
        case "sum":
            total = -args[0] if node.value[0] else args[0]
            for subtracted, term in zip(node.value[1:], args[1:], strict=True):
                total = total - term if subtracted else total + term
            return total
        case "product":
            total = xp.divide(1.0, args[0]) if node.value[0] else args[0]
            for divides, factor in zip(node.value[1:], args[1:], strict=True):
                total = xp.divide(total, factor) if divides else total * factor
            return total
        case "power":
            if (whole := node.args[1].integer) is not None:
                return xp.asarray(args[0]) ** whole
            return power(*args) if xp is jnp else xp.power(*args)
        case "call":
            function = getattr(xp, FUNCTIONS[node.value])
            return function(*args) if len(args) == 1 else functools.reduce(function, args)
        case "over_argument":
            return over_argument(FUNCTIONS[node.value], *args)
        case _:
            return own_power(*args)
