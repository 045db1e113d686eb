"""Reading formulas out of a JAX program, by running it on symbols.

One mechanism then serves every family, text, and the functions and models that users write.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lvjax.theory.seasonal.signals.intervals import RULES
from lvjax.theory.seasonal.signals.signal import Choice, Sampled, Signal

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "tile"),
    *("concatenate", "stack", "unstack", "split", "pad", "copy"),
}
# For operations that also take indices, the operands that hold the data.
_INDEXED = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}
_BATCH = 4096


class NotAffine(Exception):
    """The program is not, as written, of degree one in the species."""


class Affine:
    """A signal, plus a signal times each of some species."""

    def __init__(self, offset: Signal, slopes: dict[int, Signal] | None = None) -> None:
        self.offset, self.slopes = offset, slopes or {}

    @property
    def signal(self) -> Signal:
        if self.slopes:
            raise NotAffine
        return self.offset

    def __add__(self, other: "Affine") -> "Affine":
        slopes = dict(self.slopes)
        for species, slope in other.slopes.items():
            slopes[species] = slopes[species] + slope if species in slopes else slope
        return Affine(self.offset + other.offset, slopes)

    def __mul__(self, other: "Affine") -> "Affine":
        linear, factor = (other, self.signal) if other.slopes else (self, other.signal)
        slopes = {species: slope * factor for species, slope in linear.slopes.items()}
        return Affine(linear.offset * factor, {k: s for k, s in slopes.items() if s != Signal()})


def symbols(entries: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """An array of `Affine`, from a flat list of them."""
    return np.array(list(entries), object).reshape(shape)


def run(function: Callable[..., Any], *arguments: np.ndarray) -> list[np.ndarray]:
    """The arrays that `function` returns, as symbols, for arrays of symbols."""
    blanks = [np.zeros(a.shape, jnp.result_type(float)) for a in arguments]
    closed = jax.make_jaxpr(function)(*blanks)
    return [_as_symbols(value) for value in _evaluate(closed, arguments)]


def _evaluate(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Any:
        value = variable.val if isinstance(variable, core.Literal) else known[variable]
        return value if _is_symbolic(value) else np.asarray(value, variable.aval.dtype)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        known |= dict(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        results = _evaluate(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], inputs)
        before, after = _entries(inputs), _entries(results)
        # One black box is far quicker to evaluate than a chain of them.
        whole = name in ("jit", "pjit") and not any(entry.slopes for entry in before)
        if whole and _is_sampled(after) and not _is_sampled(before):
            return _sampled(equation, inputs)
        return results
    symbolic = {k for k, value in enumerate(inputs) if _is_symbolic(value)}
    if not symbolic:
        return _bind(equation, *inputs)
    data = range(len(inputs)) if name in _MOVES else _INDEXED.get(name, ())
    if symbolic <= set(data):
        return _moved(equation, inputs, data)
    if name == "select_n" and 0 not in symbolic:
        return [np.asarray(np.choose(inputs[0].astype(int), list(map(_as_symbols, inputs[1:]))))]
    if name == "scatter-add" and 1 not in symbolic:
        return [_scattered(equation, *inputs)]
    if (rule := _rule(equation)) is None:
        return _sampled(equation, inputs)
    return [np.asarray(rule(*map(_as_symbols, inputs)))]


def _rule(equation: Any) -> Callable[..., Any] | None:
    """The operation on arrays of symbols, if it has a formula."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    real = jnp.issubdtype(result.dtype, jnp.floating)
    if name == "reduce_sum" and real:
        return lambda x: x.sum(axis=tuple(params["axes"]), initial=Affine(Signal()))
    if name == "dot_general" and real and not params["dimension_numbers"][1][0]:
        return lambda x, y: np.tensordot(x, y, params["dimension_numbers"][0])
    widened = real or equation.invars[0].aval.dtype == bool
    if name in ("convert_element_type", "stop_gradient") and widened:
        return lambda x: x
    if name in _LINEAR and real:
        return _entrywise(_LINEAR[name])
    if name == "integer_pow" and params["y"] == 1:
        return lambda x: x
    formula = _FORMULAS.get(name) if real else _LOGIC.get(name) if result.dtype == bool else None
    if name == "integer_pow" and real:
        formula = operator.methodcaller("__pow__", params["y"])
    if name == "select_n" and len(equation.invars) == 3:
        formula = _select
    if formula is None:
        return None
    return _entrywise(lambda *args: Affine(formula(*(arg.signal for arg in args))))


def _entrywise(function: Callable[..., Affine]) -> Callable[..., Any]:
    return np.errstate(all="ignore")(np.vectorize(function, otypes=[object]))


def _bind(equation: Any, *inputs: Any) -> list[Any]:
    result = equation.primitive.bind(*inputs, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def _moved(equation: Any, inputs: list[Any], data: Sequence[int]) -> list[np.ndarray]:
    """An operation that only rearranges entries is run on their serial numbers."""
    pool, numbered = [Affine(Signal(np.nan))], list(inputs)
    for k in data:
        serials = len(pool) + np.arange(inputs[k].size, dtype=jnp.result_type(float))
        numbered[k] = serials.reshape(inputs[k].shape)
        pool += list(_as_symbols(inputs[k]).flat)
    places = [np.nan_to_num(result).astype(int) for result in _bind(equation, *numbered)]
    return [symbols((pool[k] for k in place.flat), place.shape) for place in places]


def _scattered(equation: Any, base: Any, indices: np.ndarray, updates: Any) -> np.ndarray:
    """Adding at indices. Its transpose tells where each update goes."""
    blank, dtype = np.zeros(base.shape, equation.outvars[0].aval.dtype), jnp.result_type(float)
    _, pull_back = jax.vjp(
        lambda u: _bind(equation, blank, indices, u)[0], jnp.zeros(updates.shape)
    )
    (places,) = pull_back(1 + np.arange(base.size, dtype=dtype).reshape(base.shape))
    total = [Affine(Signal()), *_as_symbols(base).flat]
    for place, update in zip(np.asarray(places, int).flat, _as_symbols(updates).flat, strict=True):
        total[place] += update
    return symbols(total[1:], base.shape)


def _sampled(equation: Any, inputs: list[Any]) -> list[np.ndarray]:
    """An operation with no formula, as a black box."""
    symbolic = [k for k, value in enumerate(inputs) if _is_symbolic(value)]
    arguments = [entry.signal for k in symbolic for entry in inputs[k].flat]

    @jax.jit
    @jax.vmap
    def at_times(row: Any) -> list[Any]:
        filled = list(inputs)
        parts = jnp.split(row, np.cumsum([inputs[k].size for k in symbolic])[:-1])
        for k, part in zip(symbolic, parts, strict=True):
            filled[k] = part.reshape(inputs[k].shape).astype(equation.invars[k].aval.dtype)
        return [result.ravel() for result in _bind(equation, *filled)]

    def read(output: int, entry: int, *columns: np.ndarray) -> np.ndarray:
        count = len(columns[0])
        rows = np.pad(np.column_stack(columns), [(0, -count % _BATCH), (0, 0)], "edge")
        batches = rows.reshape(-1, _BATCH, len(columns))
        found = [np.asarray(at_times(batch)[output], float)[:, entry] for batch in batches]
        return np.concatenate(found)[:count]

    def black_box(output: int, entry: int) -> Affine:
        return Affine(Signal.of(Sampled(functools.partial(read, output, entry), arguments)))

    shapes = [variable.aval.shape for variable in equation.outvars]
    return [
        symbols((black_box(output, entry) for entry in range(math.prod(shape))), shape)
        for output, shape in enumerate(shapes)
    ]


def _entries(values: list[Any]) -> list[Affine]:
    return [entry for value in values if _is_symbolic(value) for entry in value.flat]


def _is_sampled(entries: list[Affine]) -> bool:
    return any(entry.offset.terms and entry.offset.timing.sampled for entry in entries)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _as_symbols(value: Any) -> np.ndarray:
    if _is_symbolic(value):
        return value
    numbers = np.asarray(value, float).ravel().tolist()
    return symbols((Affine(Signal(number)) for number in numbers), value.shape)


def _power(base: Signal, exponent: Signal) -> Signal:
    if exponent.is_constant:
        return base**exponent.constant
    return (base.through("log") * exponent).through("exp")


def _select(flag: Signal, otherwise: Signal, chosen: Signal) -> Signal:
    if flag.is_constant:
        return chosen if flag.constant else otherwise
    return Signal.of(Choice(flag, otherwise, chosen))


def _above(x: Signal, y: Signal) -> Signal:
    return (x - y).through("step")


def _larger(x: Signal, y: Signal) -> Signal:
    if x.is_constant or y.is_constant:
        level, other = (x, y) if x.is_constant else (y, x)
        return level + (other - level).through("ramp")
    return _select(_above(y, x), x, y)


_MINUS = Affine(Signal(-1.0))
_LINEAR: dict[str, Callable[..., Affine]] = {
    "add": operator.add,
    "add_any": operator.add,
    "mul": operator.mul,
    "neg": lambda x: x * _MINUS,
    "sub": lambda x, y: x + y * _MINUS,
    "div": lambda x, y: x * Affine(y.signal**-1),
}
_FORMULAS: dict[str, Callable[..., Signal]] = {
    **{name: functools.partial(Signal.through, function=name) for name in RULES},
    "pow": _power,
    "square": lambda x: x**2,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "tan": lambda x: x.through("sin") * x.through("cos") ** -1,
    "acos": lambda x: -x.through("asin") + np.pi / 2,
    "expm1": lambda x: x.through("exp") - 1,
    "log1p": lambda x: (x + 1).through("log"),
    "logistic": lambda x: ((x * 0.5).through("tanh") + 1) * 0.5,
    "ceil": lambda x: -(-x).through("floor"),
    "rem": lambda x, y: x - y * (x * y**-1).through("trunc"),
    "max": _larger,
    "min": lambda x, y: -_larger(-x, -y),
}
_LOGIC: dict[str, Callable[..., Signal]] = {
    "gt": _above,
    "lt": lambda x, y: _above(y, x),
    "ge": lambda x, y: -_above(y, x) + 1,
    "le": lambda x, y: -_above(x, y) + 1,
    "ne": lambda x, y: _above(x, y) + _above(y, x),
    "eq": lambda x, y: -_above(x, y) - _above(y, x) + 1,
    "not": lambda x: -x + 1,
    "and": operator.mul,
    "or": lambda x, y: -((-x + 1) * (-y + 1)) + 1,
}
