"""A model from the right-hand sides of its equations."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lvjax.errors import InputError, unknown_name
from lvjax.models.arrays import concrete
from lvjax.models.model import DelayTerms, Model, State, Time, defining_class, refuse_delays
from lvjax.models.parameters import Constraint, ParameterSpec, check_values
from lvjax.models.scenario.coefficient import STEPS_PER_PERIOD
from lvjax.models.text.expression import TIME, ZERO, Delayed, Node, evaluate, evaluate_now, walk
from lvjax.models.text.factoring import Rate, is_affine, per_capita_rate
from lvjax.models.text.functions import WAVES, zero_where_absent
from lvjax.models.text.grammar import Source, name_at, parse

MAX_SPECIES = 1_000
MAX_PARAMETERS = 10_000
MAX_DELAYED_TERMS = 100
MAX_TOTAL_LENGTH = 500_000


@dataclasses.dataclass(frozen=True)
class _Parsed:
    """The static part of a model. The trees follow from the text, so only the text is compared."""

    symbols: tuple[str, ...]
    texts: tuple[str, ...]
    parameters: tuple[str, ...]
    trees: tuple[Node, ...] = dataclasses.field(compare=False, repr=False)
    rates: tuple[Rate | None, ...] = dataclasses.field(compare=False, repr=False)
    delayed: tuple[Delayed, ...] = dataclasses.field(compare=False, repr=False)
    delay_terms: DelayTerms = dataclasses.field(compare=False, repr=False)
    quadratic: bool = dataclasses.field(compare=False, repr=False)
    angles: tuple[Node, ...] = dataclasses.field(compare=False, repr=False)


class Equations(Model):
    """Any system of differential equations, as text.

    Args:
        equations: For each species, its time derivative, such as {"x": "r*x*(1 - x/k)"}.
            `t` is time, and `x(t - tau)` is x a constant delay earlier.
        params: The value of each parameter: a number, one for each member of an ensemble, or a
            function of time.
        constraints: "positive" or "nonnegative" for the parameters that are not just "real";
            or one of those for all.
    """

    # A tuple, because JAX sorts the keys of a dict and the user's order would be lost.
    _values: tuple[Array, ...]
    _parsed: _Parsed = eqx.field(static=True)
    _constraints: tuple[Constraint, ...] = eqx.field(static=True)

    def __init__(
        self,
        equations: Mapping[str, str],
        params: Mapping[str, Any] | None = None,
        *,
        constraints: Mapping[str, Constraint] | Constraint | None = None,
    ) -> None:
        equations = named_mapping(equations, "equations", "species", MAX_SPECIES)
        params = named_mapping(params, "params", "parameter", MAX_PARAMETERS)
        constraints = constraints_by_name(constraints, params)
        if not equations:
            raise InputError('Give at least one equation, such as {"x": "r*x"}.')
        for name, text in equations.items():
            if not isinstance(text, str):
                raise InputError(f"The equation of {name} must be text; got {type(text).__name__}.")
            if name in params:
                raise InputError(f"{name!r} is both a species and a parameter; rename one.")
        for name, constraint in constraints.items():
            if name not in params:
                raise unknown_name("parameter in constraints:", name, params)
            if constraint not in get_args(Constraint):
                raise unknown_name("constraint", constraint, get_args(Constraint))
        check_total_length(sum(map(len, equations.values())))

        self._parsed = _compile(tuple(equations), tuple(equations.values()), tuple(params))
        self._values = tuple(params.values())
        delays = {term.lag.value for term in self._parsed.delayed if term.lag.op == "name"}
        self._constraints = tuple(
            constraints.get(name, "nonnegative" if name in delays else "real") for name in params
        )
        self.species = tuple(equations)

    def per_capita(self, t: Time, x: State) -> State:
        refuse_delays(self)
        return self._rates_given_past("per_capita", t, x, (), None)

    def vector_field(self, t: Time, x: State) -> State:
        refuse_delays(self)
        return self._rates_given_past("vector_field", t, x, (), None)

    def _rates_given_past(self, method: str, t: Time, x: State, past: Any, timetable: Any) -> State:
        x = jnp.asarray(x, dtype=float)
        # JAX clamps an index that is out of range, so a short state would not fail by itself.
        if x.shape[:1] != (len(self.species),):
            raise InputError(f"The model has {len(self.species)} species; got shape {x.shape}.")
        rates, written = self._parsed.rates, self._parsed.trees
        if method == "per_capita":
            return _stack(self._evaluate([r.tree if r else ZERO for r in rates], t, x, past), x)
        trees = [rate.tree if rate else tree for rate, tree in zip(rates, written, strict=True)]
        changes = self._evaluate(trees, t, x, past)
        for i, rate in enumerate(rates):
            if rate:
                change = x[i] * changes[i]
                changes[i] = zero_where_absent(x[i], change) if rate.logarithmic else change
        return _stack(changes, x)

    @property
    def equations(self) -> dict[str, str]:
        """The text of each equation, under the names used in it, whatever `species` now says."""
        return dict(zip(self._parsed.symbols, self._parsed.texts, strict=True))

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each parameter that has one."""
        specs = self.parameter_specs.items()
        return {name: spec.constraint for name, spec in specs if spec.constraint != "real"}

    @property
    def formula(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"{name}' = {text}" for name, text in self.equations.items())

    @property
    def autonomous(self) -> bool:
        """Whether the equations are free of `t`."""
        return not any(TIME in tree.names for tree in self._parsed.trees)

    @property
    def factored(self) -> tuple[bool, ...]:
        return tuple(rate is not None for rate in self._parsed.rates)

    @property
    def quadratic(self) -> bool:
        return self._parsed.quadratic

    @property
    def parameter_specs(self) -> dict[str, ParameterSpec]:
        specs = map(ParameterSpec, self._constraints)
        return dict(zip(self._parsed.parameters, specs, strict=True))

    @property
    def parameters(self) -> dict[str, Array]:
        return dict(zip(self._parsed.parameters, self._values, strict=True))

    def __getattr__(self, name: str) -> Array:
        # Copying and unpickling look up underscored names on an instance that is still empty.
        if not name.startswith("_") and name in self._parsed.parameters:
            return self._values[self._parsed.parameters.index(name)]
        raise AttributeError(f"{type(self).__name__} has no attribute or parameter {name!r}.")

    def __check_init__(self) -> None:
        if defining_class(self) is not Equations:
            raise InputError(
                f"{type(self).__name__} replaces the rates that its text defines. "
                "To write rates in Python, subclass lvjax.Model."
            )

    @classmethod
    def _template(cls, count: int) -> NoReturn:
        raise InputError(f"Pass an instance of {cls.__name__} with its text, not the class.")

    @classmethod
    def _map_parameter_arguments(
        cls, function: Callable[[str, Any], Any], args: tuple, named: dict[str, Any]
    ) -> tuple[tuple, dict[str, Any]]:
        def mapped(params: Any) -> Any:
            if not isinstance(params, Mapping):
                return params
            return {name: function(name, value) for name, value in params.items()}

        if "params" in named:
            return args, named | {"params": mapped(named["params"])}
        return (*args[:1], *map(mapped, args[1:2]), *args[2:]), named

    def _delay_terms(self) -> DelayTerms:
        return self._parsed.delay_terms

    def _delays(self) -> Array:
        lags = evaluate([term.lag for term in self._parsed.delayed], self.parameters)
        return jnp.array(jnp.broadcast_arrays(*lags), float)

    def _longest_step(self, t: Time) -> Array | None:
        if not self._parsed.angles:
            return None

        state = dict.fromkeys([*self._parsed.symbols, *self._parsed.delayed], 1.0)

        def angles(t: Array) -> Array:
            return jnp.stack(evaluate(self._parsed.angles, {**state, **self.parameters, TIME: t}))

        t = jnp.asarray(t, float)
        speeds = jax.jvp(angles, (t,), (jnp.ones_like(t),))[1]
        return 2 * math.pi / STEPS_PER_PERIOD / jnp.abs(speeds).max()

    def _validate(self) -> None:
        super()._validate()
        parameters = self.parameters
        members = {parameters[name].shape for name in self._delay_terms().parameters} - {()}
        if len(members) > 1:
            raise InputError("The parameters of the delays differ in their number of members.")
        for term in self._parsed.delayed:
            values: dict = {name: concrete(parameters[name]) for name in term.lag.names}
            if all(value is not None for value in values.values()):
                lag = evaluate_now(term.lag, values)
                check_values(f"The delay of {term.species}", lag, "nonnegative")

    def _count_species(self) -> int:
        return len(self._parsed.symbols)

    def _store(self, values: Mapping[str, Any]) -> None:
        merged = tuple(values.get(name, old) for name, old in self.parameters.items())
        object.__setattr__(self, "_values", merged)

    def _evaluate(self, trees: Sequence[Node], t: Time, x: State, past: Any) -> list[Any]:
        state = {symbol: x[i] for i, symbol in enumerate(self._parsed.symbols)}
        time = {} if self.autonomous else {TIME: jnp.asarray(t, dtype=x.dtype)}
        earlier = {term: past[i] for i, term in enumerate(self._parsed.delayed)}
        return evaluate(trees, {**self.parameters, **state, **time, **earlier})


def named_mapping(given: Any, argument: str, kind: str, limit: int) -> dict[str, Any]:
    """`given` as a dict whose keys are names that text can use."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict by {kind} name; got {type(given).__name__}.")
    if len(given) > limit:
        raise InputError(f"{argument} has {len(given):,} entries; the limit is {limit:,}.")
    for name in given:
        if not isinstance(name, str) or not name or name_at(name, 0) != name:
            raise InputError(
                f"{name!r} cannot name a {kind}: use letters, digits and '_', and no digit first."
                + " For dx/dt, write just x." * (kind == "species")
            )
        if name == TIME or (name, kind) == ("species", "parameter"):
            meaning = "time" if name == TIME else "the names of the species"
            raise InputError(f"{name!r} stands for {meaning}; give the {kind} another name.")
    return dict(given)


def constraints_by_name(given: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """One constraint stands for every parameter."""
    if isinstance(given, str):
        return dict.fromkeys(params, given)
    return named_mapping(given, "constraints", "parameter", MAX_PARAMETERS)


def check_total_length(length: int) -> None:
    if length > MAX_TOTAL_LENGTH:
        raise InputError(f"The text has {length:,} characters; the limit is {MAX_TOTAL_LENGTH:,}.")


@functools.lru_cache(maxsize=64)
def _compile(
    symbols: tuple[str, ...], texts: tuple[str, ...], parameters: tuple[str, ...]
) -> _Parsed:
    names = dict.fromkeys([*symbols, *parameters, TIME])
    trees = tuple(
        parse(Source(f"the equation of {symbol}", text), names, symbols)
        for symbol, text in zip(symbols, texts, strict=True)
    )
    delayed = tuple(dict.fromkeys(n.value for n in walk(trees) if isinstance(n.value, Delayed)))
    if len(delayed) > MAX_DELAYED_TERMS:
        raise InputError(
            f"The text has {len(delayed)} delayed terms; the limit is {MAX_DELAYED_TERMS}."
        )
    terms = DelayTerms(
        species=tuple(symbols.index(term.species) for term in delayed),
        parameters=frozenset().union(*(term.lag.names for term in delayed)),
    )
    used = terms.parameters.union(*(tree.names for tree in trees))
    for name in parameters:
        if name not in used:
            raise InputError(f"Parameter {name} has no effect on any equation; remove it.")
    rates = tuple(map(per_capita_rate, trees, symbols))
    quadratic = all(rate and is_affine(rate.tree, frozenset(symbols)) for rate in rates)
    waves = [node for node in walk(trees) if node.op == "call" and node.value in WAVES]
    angles = tuple(w.args[0] for w in waves if TIME in w.names)
    return _Parsed(
        symbols, texts, parameters, trees, rates, delayed, terms, quadratic and not delayed, angles
    )


def _stack(entries: list[Any], x: State) -> State:
    """One array of the entries, of which some may be constants."""
    shape = jnp.broadcast_shapes(x.shape[1:], *map(jnp.shape, entries))
    return jnp.stack([jnp.broadcast_to(jnp.asarray(entry, x.dtype), shape) for entry in entries])
