"""A user's function, frozen as the program that it computes now.

JAX keys its compilations by a function's identity. A function that reads a variable which has
since changed would reuse the old value, and two equal lambdas would compile twice.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from lvjax.errors import InputError
from lvjax.models.arrays import is_traced


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of arrays, equal to any other that computes the same."""

    digest: str
    shape: tuple[int, ...]
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class Captured(eqx.Module):
    """A `Program` with the arrays that it closed over, which may be differentiated."""

    constants: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: Any) -> Array:
        args = tuple(jnp.asarray(arg, float) for arg in args)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *args)[0]


def capture(function: Callable[..., Any], what: str, *shapes: tuple[int, ...]) -> Captured:
    """Trace `function` on float arrays of the given shapes."""
    try:
        closed = jax.make_jaxpr(lambda *args: jnp.asarray(function(*args), float))(
            *map(jnp.zeros, shapes)
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must compute numbers with jax.numpy, and use jnp.where in place of `if`. "
            f"Calling it failed: {str(error).splitlines()[0]}"
        ) from error
    digest = hashlib.sha256(str(closed.jaxpr).encode())
    for value in _embedded_values(closed.jaxpr):
        digest.update(np.asarray(value).tobytes())
    program = Program(digest.hexdigest(), closed.out_avals[0].shape, closed.jaxpr)
    return Captured(tuple(map(jnp.asarray, closed.consts)), program)


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A `Captured` function as static structure, its constants included."""

    digest: str
    function: Captured = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Captured, what: str) -> "Frozen":
        if is_traced(function):
            raise InputError(
                f"{what} uses a value that JAX is tracing. Make that value a parameter, as in "
                "TimeFunction(lambda t, size: size * jnp.sin(t), size=size)."
            )
        digest = hashlib.sha256(function.program.digest.encode())
        for value in function.constants:
            digest.update(np.asarray(value).tobytes())
        return cls(digest.hexdigest(), function)


def _embedded_values(jaxpr: Any) -> Iterator[Any]:
    """The numbers inside a program, which its printed form may shorten."""
    read = [*jaxpr.outvars, *(value for equation in jaxpr.eqns for value in equation.invars)]
    yield from (value.val for value in read if isinstance(value, core.Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.ClosedJaxpr):
                yield from inner.consts
                yield from _embedded_values(inner.jaxpr)
            elif isinstance(inner, core.Jaxpr):
                yield from _embedded_values(inner)
