"""Digests that tell whether two sweeps compute the same thing.

A function is known by what JAX traces of it: each operation and each constant, also those that it
takes from closures and globals. Its name and its source text play no part.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_CALLBACKS = ("pure_callback", "io_callback")
_LABELS = ("name", "debug_info")


def digest(value: Any) -> str:
    """The SHA-256 of nested arrays, plain values and traced programs."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(len(piece).to_bytes(8, "little") + piece)
    return total.hexdigest()


def sha256_of_json(value: Any) -> str:
    """A digest that other programs can check: that of compact JSON with sorted keys."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def equations_in(program: Any) -> Iterator[Any]:
    """Every operation of a traced program, also those in its loops and calls."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from equations_in(part)
    elif _is_program(program):
        for equation in program.eqns:
            yield equation
            yield from equations_in(list(equation.params.values()))


def calls_python(program: Any) -> bool:
    """Whether a traced program calls back into Python code, which no digest can see."""
    return any(equation.primitive.name in _CALLBACKS for equation in equations_in(program))


def _is_program(value: Any) -> bool:
    return type(value).__name__ in ("Jaxpr", "ClosedJaxpr")


def _pieces(value: Any) -> Iterator[bytes]:
    if _is_program(value):
        yield from _program_pieces(value)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces((str(value.dtype), jax.random.key_data(value)))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.dtype.name}{array.shape}".encode()
        yield array.tobytes()
    elif isinstance(value, Mapping):
        yield from _pieces([(key, value[key]) for key in sorted(value, key=str)])
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(map(digest, value)))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _pieces(item)
    elif callable(value):
        # Within a program these are rules for derivatives, which a sweep does not take.
        yield b"function"
    else:
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", ascii(value)).encode()


def _program_pieces(program: Any) -> Iterator[bytes]:
    yield from _pieces(list(getattr(program, "consts", ())))
    program = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list:
        return [
            (v.val if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)), str(v.aval))
            for v in variables
        ]

    yield from _pieces(named([*program.constvars, *program.invars]))
    for step in program.eqns:
        settings = {key: value for key, value in step.params.items() if key not in _LABELS}
        yield from _pieces((step.primitive.name, named(step.invars), named(step.outvars), settings))
    yield from _pieces(named(program.outvars))
