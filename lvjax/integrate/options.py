"""The checked inputs that every integration starts from."""

from typing import Any, Literal, get_args

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from lvjax.errors import InputError, unknown_name
from lvjax.models import Model, structure_of
from lvjax.models.arrays import as_float_array, concrete, is_traced, require
from lvjax.models.parameters import check_values

Mode = Literal["reverse", "forward"]

MAX_SAVED_VALUES = 2**29
"""The most numbers that one result may hold: 4 GiB in float64, and as much for the logarithms."""


class Options(eqx.Module):
    """How to step. Numbers are traced, so a new tolerance never recompiles.

    Attributes:
        default_solver: Whether the user left the method to us, so that a quicker one may step in.
        history: The abundances before the start, as a function of time.
        history_steps: The steps within one delay that there is room for; a power of two.
        key: The data of a random key; in a block, of one for each member.
    """

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_dt: Float[Array, ""]
    dt: Float[Array, ""] | None
    solver: diffrax.AbstractSolver
    max_steps: int = eqx.field(static=True)
    mode: Mode = eqx.field(static=True)
    default_solver: bool = eqx.field(static=True)
    history: Any = None
    history_steps: int = eqx.field(static=True, default=2)
    key: UInt32[Array, "..."] | None = None


def make_options(
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 10_000_000,
    mode: Mode = "reverse",
) -> Options:
    """Check the user's choices and fill in the defaults."""
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    if dt is not None and (rtol is not None or max_dt is not None):
        raise InputError("dt fixes the step size, so rtol and max_dt would be ignored.")
    if rtol is None:
        rtol = 1e-8 if eps < 1e-10 else 1e-5
    tolerance = check_scalar(rtol, "rtol", "positive")
    if (value := concrete(tolerance)) is not None:
        require((value >= 2 * eps) & (value < 1), value, "rtol", f"between {2 * eps:.1e} and 1")

    default_solver = solver is None
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(); got {solver!r}."
        )
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{type(solver).__name__} cannot estimate its error: give a step size dt.")
    if not isinstance(max_steps, int | np.integer) or not 0 < max_steps < 2**31:
        raise InputError(f"max_steps must be a whole number from 1 to 2^31 - 1; got {max_steps!r}.")
    if mode not in get_args(Mode):
        raise unknown_name("mode", mode, get_args(Mode))
    no_limit = as_float_array(np.inf, "max_dt")
    return Options(
        rtol=tolerance,
        atol=check_scalar(atol, "atol", "nonnegative"),
        max_dt=no_limit if max_dt is None else check_scalar(max_dt, "max_dt", "positive"),
        dt=None if dt is None else check_scalar(dt, "dt", "positive"),
        solver=solver,
        default_solver=default_solver,
        max_steps=int(max_steps),
        mode=mode,
    )


def check_state(model: Model, x: Any, name: str, *, members: bool = False) -> Float[Array, "..."]:
    """`x` as non-negative abundances of the model's species; it may map names to values."""
    count, free = len(model.species), structure_of(model).free_count
    if hasattr(x, "keys"):
        x = dict.fromkeys(model.species[free:], 0.0) | dict(x)
        for key in x:
            if key not in model.species:
                raise unknown_name(f"species in {name}:", key, model.species)
        if missing := [species for species in model.species if species not in x]:
            raise InputError(f"{name} gives no value for {', '.join(missing)}.")
        columns = [_abundances(x[species], name) for species in model.species]
        if len({column.shape for column in columns if column.ndim}) > 1:
            raise InputError(f"The entries of {name} differ in their number of members.")
        x = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
    state = _abundances(x, name)
    if free == 1 and (state.ndim == 0 or (members and state.ndim == 1 and state.size > 1)):
        state = state[..., None]
    if free < count and state.shape[-1:] == (free,):
        # Zeros stand in for the species that follow from the others.
        with jax.ensure_compile_time_eval():
            state = jnp.pad(state, [(0, 0)] * (state.ndim - 1) + [(0, count - free)])
    if state.shape[-1:] != (count,) or state.ndim > 1 + members:
        shapes = f"({free},) or (members, {free})" if members else f"({free},)"
        names = ", ".join(model.species[: min(free, 8)]) + (", ..." if free > 8 else "")
        raise InputError(
            f"{name} must have shape {shapes}, one value for each of {names}; got {state.shape}."
        )
    check_values(name, state, "nonnegative")
    return state


def _abundances(given: Any, name: str) -> Float[Array, "..."]:
    """`given` as an array, unless float32 would make a rare species an absent one."""
    array = as_float_array(given, name)
    if array.dtype == np.float32 and not is_traced(given):
        exact, least = np.asarray(given, float), np.finfo(np.float32).tiny
        lost = (exact > 0) & (exact < least)
        require(~lost, exact, name, f"zero or at least {least:.1e} in float32")
    return array


def _require_resolved(ts: Any, t0: Any) -> None:
    """Refuse times so far from zero that float32 distorts the intervals between them."""
    exact = np.append(np.asarray([] if t0 is None else t0, float), np.asarray(ts, float))
    shift = np.ptp(exact.astype(np.float32) - exact)
    if shift > 1e-4 * np.ptp(exact):
        raise InputError(
            f"float32 moves times near {exact[0]:g} by up to {shift:.2g}, too much for a run of "
            f"length {np.ptp(exact):g}. Count time from the start of the run, or use float64."
        )


def check_times(ts: Any, t0: ArrayLike | None) -> tuple[Float[Array, " time"], Float[Array, ""]]:
    """The saved times, and the time of the start: the first of them unless `t0` is given."""
    times = as_float_array(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise InputError(
            "ts must be a one-dimensional array of the times to save, such as "
            f"numpy.linspace(0, 10, 101); got shape {times.shape}."
        )
    check_values("ts", times, "real")
    values = concrete(times)
    if values is not None and (back := np.flatnonzero(np.diff(values) < 0)).size:
        raise InputError(
            f"ts must be sorted in increasing order; got {values[back[0] + 1]:g} after "
            f"{values[back[0]]:g}, at index {back[0] + 1}."
        )
    start = None if t0 is None else check_scalar(t0, "t0", "real")
    if times.dtype == np.float32 and not is_traced((ts, t0)):
        _require_resolved(ts, t0)
    if start is None:
        return times, times[0] if values is None else as_float_array(values[0], "t0")
    if values is not None and (first := concrete(start)) is not None:
        require(first <= values[0], first, "t0", f"at or before the first saved time {values[0]:g}")
    return times, start


def check_result_size(members: int, times: int, width: int) -> None:
    """Refuse a result that would exhaust the memory of an ordinary machine."""
    if members * times * width > MAX_SAVED_VALUES:
        raise InputError(
            f"The result would hold {members} x {times} x {width} numbers, past the limit of "
            f"{MAX_SAVED_VALUES:,}. Save fewer times, or run the members in parts."
        )


def check_scalar(value: Any, name: str, constraint: Any) -> Float[Array, ""]:
    """`value` as one finite number that meets `constraint`."""
    array = as_float_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number; got shape {array.shape}.")
    check_values(name, array, constraint)
    return array
