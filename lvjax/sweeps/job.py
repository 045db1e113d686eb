"""The checked inputs of a sweep, and the compiled work on one chunk."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lvjax.errors import InputError, unknown_name
from lvjax.integrate.arguments import as_history, refuse_derived_start
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.options import check_scalar, check_state, check_times
from lvjax.integrate.solution import Code, Solution
from lvjax.models import Model, member_counts, require_model
from lvjax.models.arrays import AnyArray, as_float_array, is_traced, single_key
from lvjax.models.parameters import START, Address, parse_address
from lvjax.sweeps.design import SweepDesign
from lvjax.sweeps.fingerprint import calls_python, digest
from lvjax.sweeps.reduce import Reduction, check_reducers, trace_reduction

_NO_USE = {
    "throw": "a failed member keeps its status; read .counts or .ok",
    "mode": "a sweep is not differentiated",
    "grid": "this design is made from ranges",
    "members": "for paths that differ only in their noise, give samples",
}
_HISTORY_STEPS = (2**10, 2**12, 2**14, 2**16)
_MAX_CORNERS, _MAX_CORNER_VALUES = 1024, 2**22


class _SharedInputs(eqx.Module):
    """What the members share. Numbers are traced, so new values never recompile."""

    model: Model
    x0: Float[Array, " species"]
    ts: Float[Array, " time"]
    key: PRNGKeyArray | None
    options: dict[str, Any]
    varied: tuple[Address, ...] = eqx.field(static=True)

    def members(self, points: Float[AnyArray, "members varied"]) -> tuple[Model, Array]:
        starts, values = jnp.broadcast_to(self.x0, (len(points), len(self.x0))), {}
        for column, address in enumerate(self.varied):
            if address.name == START:
                starts = starts.at[:, address.entry[0]].set(points[:, column])
            else:
                values[str(address)] = points[:, column]
        return self.model.replace(values), starts

    def varied_size(self) -> int:
        """The parameter values that a member has for itself: a whole array for one entry."""
        names = {address.name for address in self.varied} - {START}
        return sum(math.prod(self.model.parameter_shapes[name]) for name in names)

    def solve(self, points: Array, streams: Array, real: Array) -> Solution:
        model, starts = self.members(points)
        # A member that only pads the last chunk has no valid start, so it takes no steps.
        starts = jnp.where(real[:, None], starts, jnp.nan)
        options = dict(self.options)
        if self.key is not None:
            options["key"] = jax.vmap(jax.random.fold_in, (None, 0))(self.key, streams)
        return ensemble(model, starts, self.ts, **options)


class Job:
    """Everything that decides the results of a sweep.

    Attributes:
        member_bytes: An estimate of the working memory that one member of a chunk takes.
    """

    def __init__(
        self,
        model: Model,
        x0: Any,
        ts: Any,
        design: SweepDesign,
        reduce: Any,
        threshold: Any,
        transient: Any,
        options: Mapping[str, Any],
    ) -> None:
        require_model(model, "sweep")
        if is_traced((model, x0, ts, threshold, dict(options))):
            raise InputError("A sweep cannot run under jit, grad or vmap. Use ensemble there.")
        for name in member_counts(model):
            raise InputError(f"A sweep makes the members itself, but {name} has some.")
        options = _check_options(options)
        times, options["t0"] = check_times(ts, options.get("t0"))
        kept = _after_transient(np.asarray(times), float(options["t0"]), transient)
        reducers, self._threshold = check_reducers(reduce, threshold, kept)
        key = single_key(options.pop("key")) if "key" in options else None
        if "history" in options:
            options["history"] = as_history(options["history"], model)
        start = check_state(model, x0, "x0")
        runs = _SharedInputs(
            model, start, as_float_array(kept, "ts"), key, options, _locate(model, design)
        )
        _check_corners(runs, design)

        # Here the options are still concrete, so `ensemble` checks them.
        self.design, self._runs = design, runs
        self._room: int | None = options.get("history_steps")
        trace = jax.make_jaxpr(lambda inputs: runs.solve(*inputs), return_shape=True)
        self._program, one = trace(self._inputs(0, 1, 1)[1])
        member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), one)
        self.reduction = trace_reduction(
            reducers, dataclasses.replace(member, ts=one.ts), self._threshold
        )

        # The factors allow for the solver's stages and for copies in other layouts.
        numbers = 4 * member.xs.size + 32 * len(start) + 4 * runs.varied_size()
        numbers += 6 * (len(design.names) + sum(len(o.columns) for o in self.reduction.outputs))
        self.member_bytes = 8 * numbers + self.reduction.scratch
        self.saved_values = member.xs.size

    @property
    def calls_python(self) -> bool:
        """Whether part of the work is hidden from `fingerprint`."""
        return self.reduction.calls_python or calls_python(self._program)

    def fingerprint(self) -> dict[str, str]:
        """A digest of each input, under the name by which a refusal to resume mentions it."""
        runs = self._runs
        options = dict(runs.options)
        parts = {
            "the model": (type(runs.model).__name__, runs.model.species, runs.model.parameters),
            "x0": runs.x0,
            "the times": (runs.ts, options.pop("t0")),
            "the reduction": (self.reduction.digest, self.reduction.outputs, self._threshold),
            "the key": runs.key,
            "the solver's options": options,
            "the precision": runs.ts.dtype.name,
            "program": self._program,
        }
        return {name: digest(part) for name, part in parts.items()}

    def launch(self, start: int, stop: int, size: int) -> Callable[[], list[np.ndarray]]:
        """Start on some members, padded to `size`.

        The function returned waits for their points, status codes, stopping times and outputs.
        """
        points, inputs = self._inputs(start, stop, size)
        running = self._run(inputs, self._room)

        def wait() -> list[np.ndarray]:
            results, room = running, self._room
            # Under `jit`, `ensemble` cannot see that the past of a delayed model needs more room.
            for more in () if "history_steps" in self._runs.options else _HISTORY_STEPS:
                if more > (room or len(self._runs.ts)) and _history_full(results[0]):
                    results, room = self._run(inputs, more), more
            if not _history_full(results[0]):
                self._room = room
            return [points, *(np.asarray(result)[..., : len(points)] for result in results)]

        return wait

    def _run(self, inputs: tuple, history_steps: int | None) -> tuple[Array, ...]:
        options = {
            name: as_float_array(value, name) if isinstance(value, float) else value
            for name, value in self._runs.options.items()
        }
        if history_steps is not None:
            options["history_steps"] = history_steps
        runs = dataclasses.replace(self._runs, options=options)
        return _run_chunk(runs, self.reduction, self._threshold, *inputs)

    def _inputs(self, start: int, stop: int, size: int) -> tuple[np.ndarray, tuple]:
        points = self.design.points(start, stop).astype(self._runs.ts.dtype)
        members = np.arange(start, start + size)
        padded = np.pad(points, [(0, size - len(points)), (0, 0)], mode="edge")
        streams = self.design.noise_streams(members).astype(np.uint32)
        return points, (padded, streams, members < stop)


@eqx.filter_jit
def _run_chunk(
    runs: _SharedInputs, reduction: Reduction, threshold: Array | None, *inputs: Array
) -> tuple[Array, ...]:
    sol = runs.solve(*inputs)

    def reduce(member: Solution) -> Array:
        return reduction(dataclasses.replace(member, ts=sol.ts), threshold)

    values = jax.vmap(reduce, out_axes=1)(dataclasses.replace(sol, ts=None))  # type: ignore[arg-type]
    return sol.status.code, sol.t_stop, values


def _check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    arguments = inspect.signature(ensemble).parameters.values()
    known = [a.name for a in arguments if a.kind is a.KEYWORD_ONLY and a.name not in _NO_USE]
    for name in options:
        if name in _NO_USE:
            raise InputError(f"{name} would be ignored: {_NO_USE[name]}.")
        if name not in known:
            raise unknown_name("option", name, known)
    return {name: value for name, value in options.items() if value is not None}


def _after_transient(times: np.ndarray, t0: float, transient: Any) -> np.ndarray:
    if transient is None:
        return times
    first = t0 + float(check_scalar(transient, "transient", "nonnegative"))
    # A saved time that misses the end of the transient only by rounding is kept.
    kept = times[times >= first - 4 * np.finfo(times.dtype).eps * abs(first)]
    if not kept.size:
        raise InputError(
            f"The transient lasts until t = {first:g}, past the last saved time {times[-1]:g}."
        )
    return kept


def _locate(model: Model, design: SweepDesign) -> tuple[Address, ...]:
    shapes = model.parameter_shapes | {START: (len(model.species),)}
    found: dict[Address, str] = {}
    for name in design.names:
        address = parse_address(name, shapes, model.species)
        if shape := shapes[address.name][len(address.entry) :]:
            entry = Address(address.name, (0,) * len(shape))
            raise InputError(f'A sweep varies single numbers: name an entry, as "{entry}".')
        if found.setdefault(address, name) != name:
            raise InputError(f"{found[address]} and {name} are the same number; vary it once.")
    return tuple(found)


def _history_full(codes: Array) -> bool:
    return bool((np.asarray(codes) == Code.HISTORY_FULL).any())


def _check_corners(runs: _SharedInputs, design: SweepDesign) -> None:
    """Raise unless all members are valid. Constraints are convex, so the box's corners decide.

    Where they are too many, some are drawn. The least and the greatest, which decide every
    constraint on a single parameter, are always among them.
    """
    width = len(runs.varied)
    most = max(2, min(_MAX_CORNERS, _MAX_CORNER_VALUES // (runs.varied_size() + len(runs.x0))))
    if 2**width <= most:
        upper = np.arange(2**width)[:, None] >> np.arange(width) & 1
    else:
        upper = np.random.default_rng(0).integers(2, size=(most, width))
        upper[0], upper[-1] = 0, 1
    low, high = design.extremes()
    try:
        model, starts = runs.members(np.where(upper, high, low))
        check_state(model, starts, "x0", members=True)
    except InputError as error:
        # The index would count corners, which the user has never seen.
        cause = re.sub(r" at index [0-9, ]+", "", str(error))
        raise InputError(f"Some members would not be valid. {cause}") from None
    refuse_derived_start(model, starts)
