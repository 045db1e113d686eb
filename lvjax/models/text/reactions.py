"""A model from reactions under the law of mass action, which are written out as equations."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lvjax.display import listing
from lvjax.errors import InputError
from lvjax.models.arrays import concrete, require
from lvjax.models.parameters import Constraint
from lvjax.models.text.equations import (
    MAX_PARAMETERS,
    MAX_SPECIES,
    Equations,
    check_total_length,
    constraints_by_name,
    named_mapping,
)
from lvjax.models.text.expression import Node, evaluate_now
from lvjax.models.text.grammar import Source, name_at, parse

MAX_REACTIONS = 5_000

_ARROW = re.compile(r"(?P<reversible><->|<=>|↔|⇌)|->|→")
_NOTHING = ("", "0", "*", "∅")
# No exponent, so that 2E1 is two of the species E1.
_COUNT = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")

_Span = tuple[int, int]


class _Participant(NamedTuple):
    """So many of a species: a number, or the text of an expression in parameters."""

    species: str
    amount: float | str


class _Reaction(NamedTuple):
    """A reaction in one direction."""

    reactants: list[_Participant]
    products: list[_Participant]
    rate: str


class Reactions(Equations):
    """Reactions under mass action: `X + X -> X` at rate k adds -k X^2 to X'.

    Args:
        reactions: A dict from reaction to rate, such as {"X + Y -> 2 Y": "b"}; or lines, in a
            list or one string, such as "X + Y -> 2 Y, b". A rate is an expression in parameters
            or a number; the numbers become parameters k1, k2, ... `<->` takes two rates.
        params: The value of each named parameter.
        species: The order of the species, where not that of their first appearance.
        constraints: "real" or "positive" for the parameters that are not just "nonnegative".
    """

    # The rates and counts that are expressions, whose sign no constraint on a parameter ensures.
    _amounts: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        reactions: Mapping[str, Any] | Sequence[str] | str,
        params: Mapping[str, Any] | None = None,
        *,
        species: Sequence[str] | None = None,
        constraints: Mapping[str, Constraint] | Constraint | None = None,
    ) -> None:
        reader = _Reader(named_mapping(params, "params", "parameter", MAX_PARAMETERS))
        steps = reader.read(_entries(reactions))
        constraints = constraints_by_name(constraints, reader.params)
        super().__init__(
            _mass_action(steps, _order(list(reader.species), species)),
            reader.params,
            constraints={**dict.fromkeys(reader.params, "nonnegative"), **constraints},
        )
        self._amounts = tuple(reader.amounts)

    def _validate(self) -> None:
        super()._validate()
        values: dict[str, Any] = {name: concrete(v) for name, v in self.parameters.items()}
        for text in self._amounts:
            tree = parse(Source("a reaction", text), values)
            shapes = {np.shape(values[name]) for name in tree.names} - {()}
            # Member axes of different lengths are for `ensemble` to report.
            if len(shapes) <= 1 and all(values[name] is not None for name in tree.names):
                amount = np.asarray(evaluate_now(tree, values))
                holds = np.isfinite(amount) & (amount >= 0)
                require(holds, amount, f"The rate or count {text}", "finite and zero or positive")


class _Reader:
    """Parses reactions, and gathers their species, parameters and amounts."""

    def __init__(self, params: dict[str, Any]) -> None:
        self.params = dict(params)
        self.named = params
        self.species: dict[str, None] = {}
        self.amounts: dict[str, None] = {}
        self.spare_names = (
            name
            for name in map("k{}".format, itertools.count(1))
            if name not in self.named and name not in self.species
        )

    def read(self, entries: list[tuple[str, Any]]) -> list[_Reaction]:
        sources = [Source(f"reaction {i}", text) for i, (text, _) in enumerate(entries, 1)]
        # All species come first, so that no rate is given the name of one.
        schemes = [self.scheme(source) for source in sources]
        if len(self.species) > MAX_SPECIES:
            raise InputError(
                f"The reactions have {len(self.species):,} species; the limit is {MAX_SPECIES:,}."
            )
        steps = []
        for source, (directions, spans), (_, given) in zip(sources, schemes, entries, strict=True):
            if spans and given is not None:
                raise source.error("The rate is given twice, here and in the dict.", spans[0][0])
            rates = [self.rate(source, span) for span in spans] or self.given_rates(source, given)
            if len(rates) != len(directions):
                wanted = "one rate, as in 'X -> Y, k'"
                if len(directions) == 2:
                    wanted = "two rates, as in 'X <-> Y, forward, back'"
                raise source.error(f"Expected {wanted}; got {len(rates)}.", len(source.text))
            steps += [
                _Reaction(*sides, rate) for sides, rate in zip(directions, rates, strict=True)
            ]
        return steps

    def scheme(
        self, source: Source
    ) -> tuple[list[tuple[list[_Participant], list[_Participant]]], list[_Span]]:
        """The (reactants, products) of each direction, and where the rates are written."""
        source.check_length()
        (start, stop), *rates = _split(source, (0, len(source.text)), ",")
        arrows = list(_ARROW.finditer(source.text, start, stop))
        if len(arrows) != 1:
            place = arrows[1].start() if arrows else start
            raise source.error("A reaction needs exactly one arrow, '->' or '<->'.", place)
        (arrow,) = arrows
        reversible = bool(arrow["reversible"])
        left = self.side(source, (start, arrow.start()), reacts=True)
        right = self.side(source, (arrow.end(), stop), reacts=reversible)
        if not left and not right:
            raise source.error("Both sides are empty.", arrow.start())
        return [(left, right), (right, left)][: 1 + reversible], rates

    def side(self, source: Source, span: _Span, *, reacts: bool) -> list[_Participant]:
        if source.text[slice(*span)].strip() in _NOTHING:
            return []
        return [self.term(source, part, reacts) for part in _split(source, span, "+")]

    def term(self, source: Source, span: _Span, reacts: bool) -> _Participant:
        """A species after an optional count: X, 2X, 1.5 X, p X, p*X or (1 + p) X."""
        start, stop = span
        text = source.text[:stop]
        count: float | str = 1.0
        end = start
        if written := _COUNT.match(text, start):
            count, end = float(written[0]), written.end()
            if not np.isfinite(count):
                raise source.error("This count is not finite.", start)
        elif text.startswith("(", start) or name_at(text, start) in self.named:
            end = text.rfind(")") + 1 if text[start] == "(" else start + len(name_at(text, start))
            if end == stop and text[start] != "(":
                message = f"{text[start:]!r} is both a species and a parameter; rename one."
                raise source.error(message, start)
            tree = self.expression(source, (start, end))
            count = text[start:end] if tree.names else tree.value
            if reacts and tree.names:
                raise source.error("The count of a reactant must be a number.", start)
        if end > start:
            end = stop - len(text[end:].lstrip().removeprefix("*").lstrip())

        name = name_at(text, end)
        if not name:
            raise source.error("Expected the name of a species.", end)
        if rest := text[end + len(name) :].lstrip():
            raise source.error(
                f"Expected '+', an arrow or ', rate' after the species {name}. "
                "A count goes before its species, and its parameters in params.",
                stop - len(rest),
            )
        self.species[name] = None
        return _Participant(name, count)

    def expression(self, source: Source, span: _Span) -> Node:
        """A rate or a count."""
        for token in source.tokens(*span):
            if token.text in self.species and token.text not in self.named:
                message = f"A rate or count cannot depend on the species {token.text}."
                raise source.error(f"{message} For other rate laws, use Equations.", token.start)
        tree = parse(source, self.named, span=span)
        if tree.names:
            self.amounts[source.text[slice(*span)]] = None
        elif tree.value < 0:
            raise source.error("A rate or count must be zero or positive.", span[0])
        return tree

    def rate(self, source: Source, span: _Span) -> str:
        tree = self.expression(source, span)
        if not tree.names:
            return self.new_parameter(tree.value)
        return tree.value if tree.op == "name" else f"({source.text[slice(*span)]})"

    def given_rates(self, reaction: Source, given: Any) -> list[str]:
        """The rates in the value of a dict."""
        rates = []
        for item in _as_list(given):
            if isinstance(item, str):
                source = Source(f"the rate of {reaction.label}", item)
                source.check_length()
                rates += [self.rate(source, span) for span in _split(source, (0, len(item)), ",")]
            elif item is not None:
                rates.append(self.new_parameter(item))
        return rates

    def new_parameter(self, value: Any) -> str:
        name = next(self.spare_names)
        self.params[name] = value
        return name


def _as_list(rates: Any) -> Sequence[Any]:
    return rates if isinstance(rates, list | tuple) else [rates]


def _entries(reactions: Any) -> list[tuple[str, Any]]:
    """The text of each reaction, with its rate where a dict gives that."""
    if isinstance(reactions, str):
        check_total_length(len(reactions))
        reactions = reactions.splitlines()
    if not isinstance(reactions, Mapping | Sequence) or not all(
        isinstance(text, str) for text in reactions
    ):
        raise InputError(
            'reactions must be a dict such as {"X -> 2 X": "r"}, or lines such as "X -> 2 X, r".'
        )
    length = sum(map(len, reactions))
    check_total_length(length)
    if isinstance(reactions, Mapping):
        entries = list(reactions.items())
        for text, given in entries:
            if len(rates := _as_list(given)) > 2:
                raise InputError(f"{text[:80]!r} takes one rate or two; got {len(rates):,}.")
            check_total_length(length := length + sum(len(r) for r in rates if isinstance(r, str)))
    else:
        lines = (line.partition("#")[0].strip() for text in reactions for line in text.splitlines())
        entries = [(line, None) for line in lines if line]
    if not 1 <= len(entries) <= MAX_REACTIONS:
        raise InputError(f"Give from 1 to {MAX_REACTIONS:,} reactions; got {len(entries):,}.")
    return entries


def _split(source: Source, span: _Span, separator: str) -> Iterator[_Span]:
    """The parts of `span` between separators outside brackets, without their outer spaces."""
    cuts, opened = [span[0] - 1], []
    for position in range(*span):
        character = source.text[position]
        if character == "(":
            opened.append(position)
        elif character == ")":
            if not opened:
                raise source.error("This ')' closes nothing.", position)
            opened.pop()
        elif character == separator and not opened:
            cuts.append(position)
    if opened:
        raise source.error("This '(' is never closed.", opened[-1])
    for before, after in itertools.pairwise([*cuts, span[1]]):
        part = source.text[before + 1 : after].lstrip()
        yield after - len(part), after - len(part) + len(part.rstrip())


def _order(found: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        return found
    order = [wanted] if isinstance(wanted, str) else wanted
    if not isinstance(order, Sequence) or sorted(map(str, order)) != sorted(found):
        raise InputError(
            f"species must list each species of the reactions once ({listing(found)}); "
            f"got {wanted!r}."
        )
    return list(order)


def _mass_action(steps: list[_Reaction], species: list[str]) -> dict[str, str]:
    """The equation of each species: its net count in each step, times the speed of that step."""
    terms: dict[str, list[str]] = {name: [] for name in species}
    length = 0
    for reactants, products, rate in steps:
        orders: dict[str, float] = {}
        for name, count in reactants:
            orders[name] = orders.get(name, 0) + float(count)
        powers = (name if n == 1 else f"{name}^{_numeral(n)}" for name, n in orders.items())
        speed = "*".join([rate, *powers])

        net = {name: -order for name, order in orders.items()}
        symbolic: dict[str, list[str]] = {}
        for name, count in products:
            net.setdefault(name, 0)
            if isinstance(count, str):
                symbolic.setdefault(name, []).append(count)
            else:
                net[name] += count
        changed = [name for name in net if net[name] or name in symbolic]
        # The speed is written once for each species, so a short reaction can make a long text.
        check_total_length(length := length + len(speed) * len(changed or net))
        # A step that changes nothing is kept as a zero term, so that its rate still exists.
        for name in changed or net:
            sign, size = "-" if net[name] < 0 else "+", _numeral(abs(net[name]))
            if name in symbolic:
                offset = f" {sign} {size}" if net[name] else ""
                terms[name].append(f"+ ({' + '.join(symbolic[name])}{offset})*{speed}")
            else:
                terms[name].append(f"{sign} {speed}" if size == "1" else f"{sign} {size}*{speed}")
    sums = {name: " ".join(parts).removeprefix("+ ") for name, parts in terms.items()}
    return {name: re.sub("^- ", "-", text) or "0" for name, text in sums.items()}


def _numeral(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
