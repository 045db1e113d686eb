"""Many trajectories in one call."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from lvjax.errors import InputError, whole_number
from lvjax.integrate.arguments import (
    complete_options,
    member_keys,
    refuse_derived_start,
    with_room_for_history,
)
from lvjax.integrate.derivatives import with_tangent_when_differentiated
from lvjax.integrate.devices import block_lanes, map_blocks, on_cpu
from lvjax.integrate.options import (
    MAX_SAVED_VALUES,
    Mode,
    Options,
    check_result_size,
    check_state,
    check_times,
    make_options,
)
from lvjax.integrate.runs import Results, solve_block
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.integrate.taylor import Taylor
from lvjax.integrate.terms import check_solver_size
from lvjax.models import Model, member_counts, require_model, structure_of, with_parameters
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import START, parse_address

_DEGREE = 10
_QUEUE_LENGTH = 64
_PAST_RECORDS = 2**17
_MOST_TANGENTS = 16
_TANGENT_VALUES = 2**26


def ensemble(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    grid: Mapping[str, Any] | None = None,
    members: int | None = None,
    t0: ArrayLike | None = None,
    history: Any = None,
    history_steps: int | None = None,
    key: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 1_000_000,
    mode: Mode = "reverse",
    throw: bool = False,
) -> Solution:
    """Integrate many members on all cores. Each has its own status.

    Args:
        model: Any model. Parameters with a leading member axis vary; the others are shared.
        x0: One start, or one for each member, (member, species).
        ts: The times to save, shared by all members.
        grid: Values for some parameters or entries ("k", "A[0,1]", "x0[hare]"). Every
            combination is run, and the result has one leading axis for each, in the order given.
        members: For a model with noise, the number of paths. With a grid it is the number at each
            point, and they lie along one more axis.
        key: One key, of which member i gets `jax.random.fold_in(key, i)`; or one for each member.
        throw: Whether a failed member raises. By default it does not: read `.ok`.

    The other options are those of `simulate`.
    """
    require_model(model, "ensemble")
    starts = check_state(model, x0, "x0", members=True)
    times, start_time = check_times(ts, t0)
    options = make_options(
        rtol=rtol, atol=atol, solver=solver, dt=dt, max_dt=max_dt, max_steps=max_steps, mode=mode
    )
    extras: dict[str, Any] = {"history": history, "history_steps": history_steps, "key": key}
    options = complete_options(options, model, times, start_time, **extras)
    refuse_derived_start(model, starts)

    counts = member_counts(model) | ({START: len(starts)} if starts.ndim == 2 else {})
    paths = {}
    if members is not None:
        if options.key is None:
            raise InputError("With no noise all paths are the same, so members would be ignored.")
        paths["members"] = whole_number(members, "members", 1, MAX_SAVED_VALUES)
    keys = {"key": len(options.key)} if options.key is not None and options.key.ndim > 1 else {}
    if grid is None:
        shape: tuple[int, ...] = (_common_count(counts | paths | keys),)
    elif counts:
        raise InputError(f"A grid makes the members itself, but {next(iter(counts))} has some.")
    else:
        axes = _grid_axes(grid)
        shape = (*map(len, axes.values()), *paths.values())
        _common_count({"the grid": math.prod(shape)} | keys)
    check_result_size(math.prod(shape), len(times), len(model.species))
    if grid is not None:
        model, starts = _expand_grid(model, starts, axes, paths.get("members", 1))
        # The grid may hold longer delays.
        options = complete_options(options, model, times, start_time, **extras)
    solution = with_room_for_history(
        lambda options: _ensemble(model, starts, times, start_time, options, shape),
        options,
        history_steps is None,
    )
    if throw:
        raise_if_failed(solution)
    return solution


def _common_count(counts: Mapping[str, int]) -> int:
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            f"The numbers of members differ: {listed}. For every combination, use grid=."
        )
    if 0 in counts.values():
        raise InputError("x0 has no members.")
    return max(counts.values(), default=1)


def _grid_axes(grid: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid must map names to values, as in grid={"k": [1, 2, 3]}.')
    axes = {name: as_float_array(values, f"grid[{name!r}]") for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or values.size == 0:
            raise InputError(f"grid[{name!r}] must be a list of numbers; got shape {values.shape}.")
    return axes


def _expand_grid(
    model: Model, x0: Array, axes: Mapping[str, Array], repeats: int
) -> tuple[Model, Array]:
    """Give the model and the start `repeats` members for each point of the grid."""
    shapes = model.parameter_shapes | {START: x0.shape}
    seen = set()
    for name, mesh in zip(axes, jnp.meshgrid(*axes.values(), indexing="ij"), strict=True):
        mesh = jnp.repeat(mesh, repeats)
        address = parse_address(name, shapes, model.species)
        if len(address.entry) != len(shapes[address.name]):
            raise InputError(
                f'A grid varies single numbers: name an entry of {name}, as "{name}[0]".'
            )
        if address in seen:
            raise InputError(f"The grid names {address} twice.")
        seen.add(address)
        if address.name == START:
            x0 = jnp.broadcast_to(x0, (mesh.size, *shapes[START]))
            x0 = check_state(model, x0.at[:, *address.entry].set(mesh), "x0", members=True)
        else:
            model = model.replace({name: mesh})
    return model, x0


@eqx.filter_jit
def _ensemble(
    model: Model, x0: Array, ts: Array, t0: Array, options: Options, shape: tuple[int, ...]
) -> Solution:
    varying = {name: model.parameters[name] for name in member_counts(model)}
    members = math.prod(shape)
    keys = None if options.key is None else member_keys(options.key, members)
    batch = varying, jnp.broadcast_to(x0, (members, len(model.species))), keys
    shared = with_parameters(model, dict.fromkeys(varying))
    results = _run_members(batch, shared, ts, t0, dataclasses.replace(options, key=None))
    return results.solution(ts, model.species, shape)


def _most_tangents(batch: tuple, model: Model, ts: Array, t0: Array, options: Options) -> int:
    """Each tangent takes as much memory as the result, and as a member's past."""
    if structure_of(model).complications:
        return 0
    return min(_MOST_TANGENTS, _TANGENT_VALUES // (batch[1].size * len(ts)))


@partial(with_tangent_when_differentiated, most_tangents=_most_tangents)
def _run_members(
    batch: tuple, model: Model, ts: Array, t0: Array, options: Options, *, with_tangent: bool
) -> Results:
    check_solver_size(options.solver, len(model.species))
    if options.default_solver and options.dt is None and model.quadratic and not with_tangent:
        options = dataclasses.replace(options, solver=Taylor(_DEGREE))
    lanes = _lanes(model, options, with_tangent)
    traced, static = eqx.partition((model, ts, t0, options), eqx.is_array)

    def run(batch: tuple, traced: tuple) -> Results:
        (varying, x0, keys), (model, *shared) = batch, eqx.combine(traced, static)
        members_last = {name: jnp.moveaxis(value, 0, -1) for name, value in varying.items()}
        model = with_parameters(model, members_last)
        return solve_block(model, x0, keys, *shared, with_tangent=with_tangent, lanes=lanes)

    # A reverse pass needs each block's lanes fixed; otherwise they serve a much longer queue.
    queued = (
        not (with_tangent and options.mode == "reverse") and not structure_of(model).complications
    )
    return map_blocks(run, batch, traced, _QUEUE_LENGTH * lanes if queued else lanes)


def _lanes(model: Model, options: Options, with_tangent: bool) -> int:
    """How many members are stepped together."""
    has, lanes = structure_of(model), block_lanes(len(model.species), differentiated=with_tangent)
    if has.complications and on_cpu() and not isinstance(options.solver, diffrax.AbstractERK):
        return 8  # jaxlib can deadlock on two large batches of LAPACK calls at once.
    if has.delayed:
        # A reverse pass keeps many copies of each member's past.
        room = (_PAST_RECORDS if on_cpu() else 64 * _PAST_RECORDS) // (16 if with_tangent else 1)
        return min(lanes, max(1, room // (options.history_steps * len(has.delayed_species))))
    return lanes
