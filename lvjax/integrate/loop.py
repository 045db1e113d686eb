"""A while loop over a block of members that saves values as it goes, in either autodiff mode.

Equinox's checkpointed loop cannot be differentiated inside `shard_map`, and a plain one cannot be
reversed at all. This one is reversed by recomputing its states, in memory that does not depend
on the number of steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax.integrate.derivatives import instantiate_zeros

Carry = TypeVar("Carry")
Saved = Float[Array, "members slots width"]
Condition = Callable[[Any, Any], Bool[Array, ""]]
Step = Callable[
    [Any, Any], tuple[Any, Int[Array, "saves members"], Float[Array, "saves width members"]]
]

# The reverse pass holds two tapes of this length. Up to its square in steps, it computes each
# step twice more; beyond that the recomputation grows in proportion.
_TAPE = 64
# With more species than this the tapes are a large part of all memory, so they are half as long.
_MANY_SPECIES = 4096


def saving_loop(
    condition: Condition, step: Step, carry: Carry, saved: Saved, args: Any, *, reverse: bool
) -> tuple[Carry, Saved]:
    """Repeat `step(carry, args)` while `condition(carry, args)` holds.

    `step` returns the next carry, and some slots and values for each member. A member fills each
    slot of `saved` at most once; a slot past the end saves nothing. Neither function may close
    over a traced value. With `reverse`, the loop supports reverse mode, otherwise forward mode.
    """
    if not reverse:
        return _run(condition, step, carry, saved, args)[:2]
    return _reversible((carry, args), lax.stop_gradient(saved), condition=condition, step=step)


def write(table: Array, places: Any, values: Array) -> Array:
    """`table` with `values` at `places`, which differ unless they lie past the end."""
    # Without that promise, a derivative goes through the whole table at every write.
    return table.at[places].set(values, mode="drop", unique_indices=True)


def _run(condition: Condition, step: Step, carry: Any, saved: Saved, args: Any) -> tuple:
    members = jnp.arange(len(saved))

    def body(state: tuple) -> tuple:
        carry, saved, count = state
        carry, slot, value = step(carry, args)
        return carry, write(saved, (members, slot), value.mT), count + 1

    return lax.while_loop(lambda state: condition(state[0], args), body, (carry, saved, 0))


@eqx.filter_custom_vjp
def _reversible(inputs: tuple, saved: Saved, *, condition: Condition, step: Step) -> tuple:
    return _run(condition, step, inputs[0], saved, inputs[1])[:2]


@_reversible.def_fwd
def _forward(_: Any, inputs: tuple, saved: Saved, *, condition: Condition, step: Step) -> tuple:
    carry, saved, count = _run(condition, step, inputs[0], saved, inputs[1])
    return (carry, saved), count


@_reversible.def_bwd
def _backward(
    count: Array, cotangents: tuple, perturbed: tuple, inputs: tuple, saved: Saved, **loop: Any
) -> tuple:
    (start, args), step = inputs, loop["step"]
    varied, constant = eqx.partition(args, perturbed[1])
    carry_bar, saved_bar = instantiate_zeros(
        cotangents, eqx.filter((start, saved), eqx.is_inexact_array)
    )
    length = _TAPE // 2 if saved.shape[-1] > _MANY_SPECIES else _TAPE
    record = partial(_record, lambda carry: step(carry, args)[0], length)
    members = jnp.arange(len(saved))

    def pull_back(carry: Any, bars: tuple) -> tuple:
        floats, others = eqx.partition(carry, eqx.is_inexact_array)

        def one_step(floats: Any, varied: Any) -> tuple:
            carry, slot, value = step(eqx.combine(floats, others), eqx.combine(varied, constant))
            return (eqx.filter(carry, eqx.is_inexact_array), value), slot

        slot: Array
        _, transpose, slot = jax.vjp(one_step, floats, varied, has_aux=True)
        value_bar = saved_bar.at[members, slot].get(mode="fill", fill_value=0).mT
        carry_bar, args_bar = transpose((bars[0], value_bar))
        return carry_bar, jax.tree.map(jnp.add, bars[1], args_bar)

    stride = jnp.maximum(length, -(-count // length))
    checkpoints = record(start, 0, stride, (count - 1) // stride * stride)
    segments = -(-count // length)

    def reverse_segment(done: Array, bars: tuple) -> tuple:
        first = (segments - 1 - done) * length
        skip, last = first % stride, jnp.minimum(count - first, length) - 1
        tape = record(_read(checkpoints, first // stride), skip, 1, skip + last)
        return lax.fori_loop(0, last + 1, lambda i, b: pull_back(_read(tape, last - i), b), bars)

    bars = carry_bar, jax.tree.map(jnp.zeros_like, varied)
    carry_bar, args_bar = lax.fori_loop(0, segments, reverse_segment, bars)
    return eqx.filter(carry_bar, perturbed[0]), args_bar


def _record(
    advance: Callable, length: int, carry: Any, skip: Any, stride: Any, count: Array
) -> Any:
    """Take `count` steps, and keep the states after `skip`, `skip + stride`, ... of them."""

    def body(i: Array, state: tuple) -> tuple:
        carry = advance(state[0])
        # A slot is overwritten until its own step comes, and left alone after that.
        slot = jnp.maximum(0, -((skip - i - 1) // stride))
        return carry, jax.tree.map(lambda tape, leaf: tape.at[slot].set(leaf), state[1], carry)

    tape = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *leaf.shape)), carry)
    return lax.fori_loop(0, count, body, (carry, tape))[1]


def _read(tape: Any, slot: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[slot], tape)
