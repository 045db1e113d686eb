"""What models with delays or noise need besides a start: a history, room for it, and a key."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from lvjax import models
from lvjax.errors import InputError, unknown_name, whole_number
from lvjax.integrate.options import Options, check_state
from lvjax.integrate.solution import Code, Status
from lvjax.integrate.taylor import Taylor
from lvjax.models import Coefficient, Model
from lvjax.models.arrays import concrete, is_traced, key_data
from lvjax.models.captured import Captured, capture
from lvjax.models.parameters import check_values
from lvjax.models.quadrature import Panels
from lvjax.models.scenario.coefficient import Scalar

MAX_HISTORY_STEPS = 2**20
_MOST_AUTOMATIC_STEPS = 2**16
_USUAL_STEPS = 192


class History(eqx.Module):
    """The abundances before the start: constants and functions of time, in the species' order."""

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
        return lambda t: models.earliest_break(self._coefficients, t)

    @property
    def _coefficients(self) -> list[Coefficient]:
        return [part for part in self.parts if isinstance(part, Coefficient)]


def as_history(given: Any, model: Model) -> History:
    """Constants, one function for all species, or a number or a function for each.

    Functions are frozen: `jit` knows one only by its identity, and would miss a changed closure.
    """
    names = model.species[: models.structure_of(model).free_count]
    if isinstance(given, History):
        return given
    entries = list(given.values()) if isinstance(given, Mapping) else given
    if callable(given):
        parts = [_frozen(given)]
    elif not isinstance(entries, list | tuple) or not any(map(callable, entries)):
        return History((check_state(model, given, "history")[: len(names)],))
    else:
        if isinstance(given, Mapping):
            entries = order_by_species(given, names, "history")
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


def order_by_species(given: Mapping[str, Any], names: Sequence[str], place: str) -> list[Any]:
    """The values in the order of `names`, of which some may be missing. `place` is for errors."""
    for name in given.keys() - set(names):
        raise unknown_name(f"species in {place}:", name, names)
    return [given[name] for name in names if name in given]


def _frozen(function: Callable[[Any], Any]) -> Any:
    if isinstance(function, Coefficient) and len(function.value_shape) < 2:
        return function
    return capture(lambda t: jnp.ravel(jnp.asarray(function(t))), "history", ())


class _HasStatus(Protocol):
    @property
    def status(self) -> Status: ...


Result = TypeVar("Result", bound=_HasStatus)


def complete_options(
    options: Options,
    model: Model,
    ts: Array,
    t0: Array,
    *,
    history: Any = None,
    history_steps: int | None = None,
    key: Any = None,
) -> Options:
    """`options` with the checked arguments that only some models take."""
    if isinstance(options.solver, Taylor) and not model.quadratic:
        raise InputError(
            "The Taylor solver needs per-capita rates that are linear in the abundances and "
            "constant in time. Leave solver out, or name one of diffrax's."
        )
    has = models.structure_of(model)
    if has.noisy and (key is None or options.dt is None):
        raise InputError("A model with noise needs a key and a step size, as in key=0, dt=0.01.")
    if has.noisy and not options.default_solver:
        raise InputError("A model with noise has its own scheme, so solver would be ignored.")
    if key is not None and not has.noisy:
        raise InputError("This model has no noise, so key would be ignored. See lvjax.Scenario.")
    if not has.delayed and (history is not None or history_steps is not None):
        raise InputError("This model has no delays, so it has no use for a history.")
    if not has.delayed and not has.noisy:
        return options
    past = None if history is None else _checked_history(history, model, t0)
    if history_steps is None:
        steps = _expected_steps(model, ts, options) if has.delayed else 2
        # Every break of a history comes back through every delayed term.
        steps += _USUAL_STEPS * len(has.delayed_species) if past and past.next_break else 0
    else:
        steps = whole_number(history_steps, "history_steps", 4, MAX_HISTORY_STEPS)
    return dataclasses.replace(
        options,
        history=past,
        history_steps=_power_of_two(min(steps, MAX_HISTORY_STEPS)),
        key=None if key is None else key_data(key),
    )


def with_room_for_history(run: Callable[[Options], Result], options: Options, grow: bool) -> Result:
    """`run(options)`, again with more room while some member's past is seen to fill up."""
    result = run(options)
    while grow and 2 < options.history_steps < _MOST_AUTOMATIC_STEPS:
        code = concrete(result.status.code)
        if code is None or not (code == Code.HISTORY_FULL).any():
            break
        steps = min(4 * options.history_steps, _MOST_AUTOMATIC_STEPS)
        options = dataclasses.replace(options, history_steps=steps)
        result = run(options)
    return result


def check_single(model: Model, x0: Array, t0: Array, options: Options) -> None:
    """Raise for several keys, or a start with wrong values for the species that follow."""
    if options.key is not None and options.key.ndim > 1:
        raise InputError("One run takes one key. For many paths, use ensemble.")
    free = models.structure_of(model).free_count
    if free == len(model.species) or is_traced((model, x0, t0, options.history)):
        return
    if (given := np.asarray(x0)[free:]).any():
        implied = concrete(completed_start(model, x0, t0, options.history))
        if implied is not None and not np.allclose(given, implied[free:], rtol=1e-4, atol=0):
            refuse_derived_start(model, x0)


def refuse_derived_start(model: Model, x0: Array) -> None:
    """Raise if a start is seen to set species that follow from the others' history."""
    given, free = concrete(x0), models.structure_of(model).free_count
    if given is not None and given[..., free:].any():
        raise InputError(
            f"The start of {', '.join(model.species[free:])} follows from the history of the "
            f"others. Give x0 only for {', '.join(model.species[:free])}."
        )


@eqx.filter_jit
def completed_start(model: Model, x0: Array, t0: Any, history: History | None = None) -> Array:
    """`x0` with the species that follow from the history filled in."""
    history = history or History((x0[: models.structure_of(model).free_count],))
    return models.start_from_history(model, x0, t0, history, Panels(512, history.next_break))


def member_keys(key: UInt32[Array, "*members 2"], count: int) -> UInt32[Array, "members 2"]:
    """One key for each member: those given, or `fold_in(key, member)`."""
    if key.ndim > 1:
        return key
    parent = jax.random.wrap_key_data(key, impl="threefry2x32")
    keys = jax.vmap(lambda member: jax.random.fold_in(parent, member))(jnp.arange(count))
    return jax.random.key_data(keys)


def usual_room(saved_times: int) -> int:
    """`history_steps` for a run whose delays are not known."""
    return min(_power_of_two(_USUAL_STEPS + saved_times), 4096)


def _power_of_two(least: float) -> int:
    return 1 << (int(np.ceil(least)) - 1).bit_length()


def _longest_delay(model: Model) -> float | None:
    if is_traced([model.parameters[name] for name in models.structure_of(model).delay_parameters]):
        return None
    with jax.ensure_compile_time_eval():
        return float(models.delays_of(model).max())


def _expected_steps(model: Model, ts: Array, options: Options) -> float:
    """A generous guess of the steps within one delay. A step ends on every saved time."""
    times, delay = concrete(ts), _longest_delay(model)
    if times is None or delay is None:
        return usual_room(len(ts))
    saved = (np.searchsorted(times, times + delay, "right") - np.arange(len(times))).max()
    longest = concrete(options.max_dt if options.dt is None else options.dt)
    forced = 0 if longest is None else delay / longest
    return min(_USUAL_STEPS + saved + forced, MAX_HISTORY_STEPS)


def _checked_history(given: Any, model: Model, t0: Array) -> History:
    history = as_history(given, model)
    if history.varies and (delay := _longest_delay(model)) and not is_traced((history, t0)):
        with jax.ensure_compile_time_eval():
            values = _sampled(history, np.asarray(t0) - np.linspace(0, delay, 65)[1:])
        if (seen := concrete(values)) is not None:
            check_values("history(t), during the delay,", np.ravel(seen).min(), "nonnegative")
    return history


@jax.jit
def _sampled(history: History, times: Array) -> Array:
    return jax.vmap(history)(times)
