"""From one member's trajectory to the few numbers that a sweep keeps."""

import dataclasses
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.errors import InputError, unknown_name
from lvjax.integrate.options import check_scalar
from lvjax.integrate.solution import Solution
from lvjax.sweeps.fingerprint import calls_python, digest, equations_in

MAX_COLUMNS = 100_000

Reducer = str | Callable[[Solution], Any]


def _time_mean(sol: Solution) -> Array:
    return jnp.trapezoid(sol.xs, sol.ts, axis=0) / (sol.ts[-1] - sol.ts[0])


_BY_SPECIES: dict[str, Callable[[Solution], Array]] = {
    "final": lambda sol: sol.xs[-1],
    "min": lambda sol: sol.xs.min(axis=0),
    "max": lambda sol: sol.xs.max(axis=0),
    "mean": _time_mean,
}
BUILT_IN = (*_BY_SPECIES, "survivors")


@dataclasses.dataclass(frozen=True)
class Output:
    """A named number or array for each member, and the columns that hold it."""

    name: str
    shape: tuple[int, ...]
    columns: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Reduction:
    """The reducers of a sweep. Two are equal if they compute the same, and then compile once.

    Attributes:
        scratch: The bytes of the largest array that reducing one member makes.
    """

    outputs: tuple[Output, ...]
    digest: str
    reducers: tuple[Reducer, ...] = dataclasses.field(compare=False)
    scratch: int = dataclasses.field(compare=False)
    calls_python: bool = dataclasses.field(compare=False)

    def __call__(self, sol: Solution, threshold: Array | None) -> Float[Array, " columns"]:
        values = _apply(self.reducers, sol, threshold).values()
        return jnp.where(sol.ok, jnp.concatenate([value.ravel() for value in values]), jnp.nan)


def check_reducers(reduce: Any, threshold: Any, ts: np.ndarray) -> tuple[tuple, Array | None]:
    """The reducers as a tuple, and the threshold of survival."""
    several = isinstance(reduce, Sequence) and not isinstance(reduce, str)
    reducers = tuple(reduce) if several else (reduce,)
    if not reducers:
        raise InputError('reduce must name at least one reduction, such as "final".')
    for reducer in reducers:
        if not callable(reducer) and not (isinstance(reducer, str) and reducer in BUILT_IN):
            raise unknown_name("reduction", reducer, BUILT_IN)
        if reducer in ("min", "max", "mean") and ts[-1] == ts[0]:
            raise InputError(
                f"{reducer!r} is taken over the saved times, so it needs at least two."
            )
    if "survivors" in reducers and threshold is None:
        raise InputError(
            "To count survivors, give threshold: the final abundance that they exceed."
        )
    if "survivors" not in reducers and threshold is not None:
        raise InputError('threshold would be ignored: it goes with the reduction "survivors".')
    if threshold is None:
        return reducers, None
    return reducers, check_scalar(threshold, "threshold", "positive")


def trace_reduction(reducers: tuple, member: Solution, threshold: Array | None) -> Reduction:
    """Learn what `reducers` give for a `member`, of which only the shapes are needed."""
    shapes: dict[str, tuple[int, ...]] = {}

    # New on every call, so that JAX cannot answer with a trace from before a global changed.
    def reduce(sol: Solution, threshold: Array | None) -> list[Array]:
        values = _apply(reducers, sol, threshold)
        shapes.update({name: value.shape for name, value in values.items()})
        return list(values.values())

    try:
        program = jax.make_jaxpr(reduce)(member, threshold)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "A reduction runs in compiled code: write it with jax.numpy, with jnp.where in place "
            f"of `if` and of boolean indices. JAX says: {str(error).splitlines()[0]}"
        ) from error
    if not 0 < (count := sum(map(math.prod, shapes.values()))) <= MAX_COLUMNS:
        raise InputError(f"A member must reduce to 1 to {MAX_COLUMNS:,} numbers; got {count:,}.")

    def output(name: str, shape: tuple[int, ...]) -> Output:
        by_species = name in _BY_SPECIES and name in reducers
        entries = (
            member.species if by_species else [",".join(map(str, i)) for i in np.ndindex(shape)]
        )
        return Output(name, shape, tuple(f"{name}[{e}]" if shape else name for e in entries))

    opaque = calls_python(program)
    made = [value.aval for step in equations_in(program) for value in step.outvars]
    return Reduction(
        outputs=tuple(output(*item) for item in shapes.items()),
        digest=uuid.uuid4().hex if opaque else digest(program),
        reducers=reducers,
        scratch=8 * max((getattr(array, "size", 0) for array in made), default=0),
        calls_python=opaque,
    )


def _apply(reducers: tuple, sol: Solution, threshold: Any) -> dict[str, Array]:
    values: dict[str, Array] = {}
    for reducer in reducers:
        found: Any
        if reducer == "survivors":
            found = {reducer: jnp.sum(sol.xs[-1] > threshold)}
        elif isinstance(reducer, str):
            found = {reducer: _BY_SPECIES[reducer](sol)}
        elif not isinstance(found := reducer(sol), Mapping):
            name = getattr(reducer, "__name__", "")
            found = {name if name.isidentifier() else "value": found}
        for name, value in found.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"A reduction must name its results with text; got {name!r}.")
            if name in values:
                raise InputError(
                    f"Two reductions are named {name!r}. A function can return a dict of names."
                )
            values[name] = _real(value, name)
    return values


def _real(value: Any, name: str) -> Array:
    leaves = jax.tree.leaves(value)
    numeric = leaves and all(eqx.is_array_like(v) and not jnp.iscomplexobj(v) for v in leaves)
    if not numeric or not (isinstance(value, list | tuple) or eqx.is_array_like(value)):
        raise InputError(
            f"The reduction {name!r} must give a real number or array, or a dict of them; "
            f"got {value!r:.80}."
        )
    return jnp.asarray(value, dtype=float)
