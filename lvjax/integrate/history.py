"""The abundances before the start of a run with delays."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvjax.errors import InputError, unknown_name
from lvjax.integrate.options import check_state
from lvjax.models import Coefficient, Model, earliest_break, structure_of
from lvjax.models.captured import Captured, capture
from lvjax.models.scenario.coefficient import Scalar


class History(eqx.Module):
    """Constants and functions of time, which side by side give every free species."""

    parts: tuple[Coefficient | Captured | Array, ...]

    def __call__(self, t: Scalar) -> Float[Array, " free"]:
        return jnp.concatenate([jnp.atleast_1d(p(t) if callable(p) else p) for p in self.parts])

    @property
    def varies(self) -> bool:
        return any(map(callable, self.parts))

    @property
    def longest_step(self) -> Scalar:
        """The longest step that is sure to notice what repeats in it."""
        steps = [part.longest_step for part in self._coefficients]
        return jnp.array([jnp.inf, *(step for step in steps if step is not None)]).min()

    @property
    def next_break(self) -> Callable[[Scalar], Scalar] | None:
        """Gives the first jump or corner after a time. None if there are no declared ones."""
        if all(part.is_smooth for part in self._coefficients):
            return None
        return lambda t: earliest_break(self._coefficients, t)

    @property
    def _coefficients(self) -> list[Coefficient]:
        return [part for part in self.parts if isinstance(part, Coefficient)]


def as_history(given: Any, model: Model) -> History:
    """Constants, one function for all species, or a number or a function for each.

    Functions are frozen: `jit` knows one only by its identity, and would miss a changed closure.
    """
    names = model.species[: structure_of(model).free_count]
    if isinstance(given, History):
        return given
    entries = list(given.values()) if isinstance(given, Mapping) else given
    if callable(given):
        parts = [_frozen(given)]
    elif not isinstance(entries, list | tuple) or not any(map(callable, entries)):
        return History((check_state(model, given, "history")[: len(names)],))
    else:
        if isinstance(given, Mapping):
            entries = order_history(given, model)
            if missing := [name for name in names if name not in given]:
                raise InputError(f"history gives no value for {', '.join(missing)}.")
        numbers = check_state(model, [0 if callable(e) else e for e in entries], "history")
        parts = [_frozen(e) if callable(e) else numbers[i] for i, e in enumerate(entries)]
    history = History(tuple(parts))
    if (shape := eqx.filter_eval_shape(history, jnp.zeros(())).shape) != (len(names),):
        raise InputError(
            f"history(t) must give one value for each of {', '.join(names)}; it gives "
            f"shape {shape}."
        )
    return history


def order_history(given: Mapping[str, Any], model: Model, place: str = "history") -> list[Any]:
    """The values of a history by name, in the order of the species that have one of their own.

    An unknown name raises, with `place` in the message. A missing one is the caller's to report.
    """
    names = model.species[: structure_of(model).free_count]
    for name in given.keys() - set(names):
        raise unknown_name(f"species in {place}:", name, names)
    return [given[name] for name in names if name in given]


def _frozen(function: Callable[[Any], Any]) -> Any:
    if isinstance(function, Coefficient) and len(function.value_shape) < 2:
        return function
    return capture(lambda t: jnp.ravel(jnp.asarray(function(t))), "history", ())
