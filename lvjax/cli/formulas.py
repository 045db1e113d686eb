"""Numbers and functions of time that a config gives as text, in the grammar of `Equations`."""

import math
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.models.text.expression import Node

_MOST_HARMONICS = 1000


def read_formula(text: str, place: str, names: Collection[str] = ()) -> "Node":
    """The tree of text that may use `t` and `names`. `place` is its key, for messages."""
    from lvjax.models.text.expression import TIME
    from lvjax.models.text.grammar import Source, parse

    return parse(Source(place, text), [TIME, *names])


def constant(value: Any, place: str) -> Any:
    """`value`, with each text in it, such as "2*pi", worked out."""
    if isinstance(value, list):
        return [constant(item, f"{place}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, str):
        return value
    tree = read_formula(value, place)
    if tree.op != "number":
        raise InputError(f"{place} must be constant, but {value[:60]!r} depends on t.")
    return tree.value


def as_function(tree: "Node") -> Callable[..., Any]:
    """The formula as a function of time and of its other names, by keyword."""
    from lvjax.models.text.expression import TIME, evaluate

    return lambda t, /, **values: evaluate([tree], {TIME: t, **values})[0]


def period_of(tree: "Node") -> float | None:
    """A period, where `t` occurs only in waves of constant, commensurate frequencies."""
    from lvjax.models.text.expression import TIME, evaluate_now
    from lvjax.models.text.functions import WAVES

    frequencies, pending = [], [tree]
    while pending:
        node = pending.pop()
        wave = node.op == "call" and node.value in WAVES and node.names == {TIME}
        if wave and _is_straight(node.args[0]):
            # A long base keeps the digits that a phase would take from the difference.
            ends = evaluate_now(node.args[0], {TIME: np.array([0, 2.0**30])})
            frequencies.append(abs(float(ends[1] - ends[0])) / 2**30)
        elif node.op == "name" and node.value == TIME:
            return None
        else:
            pending += node.args
    if not frequencies or not all(0 < frequency < math.inf for frequency in frequencies):
        return None
    ratios = [frequency / min(frequencies) for frequency in frequencies]
    fractions = [Fraction(ratio).limit_denominator(_MOST_HARMONICS) for ratio in ratios]
    laps = math.lcm(*(fraction.denominator for fraction in fractions))
    if laps > _MOST_HARMONICS or not np.allclose(ratios, np.array(fractions, float), 1e-13, 0):
        return None
    return 2 * math.pi * laps / min(frequencies)


def _is_straight(node: "Node") -> bool:
    """Whether a formula in `t` alone is a constant plus a multiple of it."""
    if node.op == "product":
        varying = [(divides, factor) for divides, factor in node.operands if factor.names]
        return len(varying) == 1 and not varying[0][0] and _is_straight(varying[0][1])
    return node.op in ("number", "name", "sum") and all(map(_is_straight, node.args))


def check_period(tree: "Node", values: Mapping[str, Any], period: float, place: str) -> None:
    """Raise if the formula is seen not to repeat after `period`."""
    from lvjax.models.text.expression import TIME, evaluate_now

    times = period * np.random.default_rng(0).uniform(size=64)
    first, second = (evaluate_now(tree, {**values, TIME: times + lap * period}) for lap in (0, 1))
    if not np.abs(first - second).max() <= 1e-8 * np.abs(first).max():
        raise InputError(
            f"{place}: The formula does not repeat after {period:.10g}. Give the period in full, "
            'as in "2*pi".'
        )
