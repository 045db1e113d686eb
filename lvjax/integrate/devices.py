"""Spreading a batch over every device of every host, in blocks that suit the backend."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lvjax.integrate.terms import has_implicit_solver

_AXIS = "members"

# Numbers of state in a block. On a CPU its stages then stay in a core's cache; an accelerator
# wants as many as its memory holds. A power of two would make arrays collide in the cache.
_CPU_BLOCK_VALUES = 1040
_ACCELERATOR_BLOCK_VALUES = 2**21
# A reverse pass keeps some hundreds of copies of its block, so memory sets this limit.
_CPU_REVERSED_VALUES = 2**15
_ACCELERATOR_REVERSED_VALUES = 2**18
# Fewer members would leave a core's vector units idle.
_FEWEST_LANES = 16
# From this many species the product with A takes most of the time, and it is quicker when wide.
_MANY_SPECIES = 32
_PRODUCT_BLOCK_VALUES = 2**14


def platform() -> str:
    """The kind of device that programs are being traced for. Every choice by backend asks here."""
    return _devices()[0].platform


def on_cpu() -> bool:
    return platform() == "cpu"


def block_lanes(species: int, *, differentiated: bool = False) -> int:
    """How many members one device steps side by side."""
    cpu = on_cpu()
    values = _CPU_BLOCK_VALUES if species < _MANY_SPECIES else _PRODUCT_BLOCK_VALUES
    values = values if cpu else _ACCELERATOR_BLOCK_VALUES
    lanes = max(_FEWEST_LANES, values // species)
    if differentiated:
        most = _CPU_REVERSED_VALUES if cpu else _ACCELERATOR_REVERSED_VALUES
        lanes = max(1, min(lanes, most // species))
    return lanes


def map_blocks(function: Callable[[Any, Any], Any], batch: Any, shared: Any, block: int) -> Any:
    """Apply `function(block_of_batch, shared)` to a batch, and join the results.

    Every leaf of `batch` and of the result has a leading member axis. Blocks hold at most `block`
    members; the last member is repeated to fill them.

    Under `jax.distributed` every process makes the same call, and each gets the whole result. If
    their arguments differ, `function` sees a batch of NaN.
    """
    members = len(jax.tree.leaves(batch)[0])
    # An implicit solver's linear algebra, lineax, cannot be traced inside `shard_map`.
    alone = members == 1 or has_implicit_solver(shared)
    # Otherwise all devices: JAX refuses to combine arrays that were spread over different sets.
    devices = _devices()[: 1 if alone else None]
    blocks = len(devices) * math.ceil(members / (len(devices) * block))
    size = math.ceil(members / blocks)
    if blocks == 1:
        return function(batch, shared)

    def split(leaf: jax.Array) -> jax.Array:
        padding = [(0, blocks * size - members)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    def on_one_device(batch: Any, shared: Any) -> Any:
        return lax.map(lambda block: function(block, shared), batch)

    spread: Callable[[Any, Any], Any] = on_one_device
    if len(devices) > 1:
        mesh = Mesh(np.array(devices), (_AXIS,))
        several_hosts = len({device.process_index for device in devices}) > 1
        spread = (_over_hosts if several_hosts else _over_devices)(on_one_device, mesh)
    results = spread(jax.tree.map(split, batch), shared)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:members], results)


def _devices() -> list[Any]:
    """All devices of the default backend, unless `jax.default_device` names one, or a kind."""
    chosen = jax.config.values["jax_default_device"]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def _over_devices(run: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    own, whole = PartitionSpec(_AXIS), PartitionSpec()
    return jax.shard_map(run, mesh=mesh, in_specs=(own, whole), out_specs=own, check_vma=False)


def _over_hosts(run: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """As `_over_devices`, but arguments and results, and so their gradients, are whole on each.

    NumPy cannot read an array that has parts on another host.
    """

    def own_share(batch: Any, shared: Any) -> Any:
        agreed = _same_everywhere((batch, shared))

        def share(leaf: jax.Array) -> jax.Array:
            own = leaf.reshape(mesh.size, -1, *leaf.shape[1:])[lax.axis_index(_AXIS)]
            return jnp.where(agreed, own, jnp.nan) if _is_float(own) else own

        return lax.all_gather(run(jax.tree.map(share, batch), shared), _AXIS, tiled=True)

    whole = PartitionSpec()
    spread = jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)

    def call(batch: Any, shared: Any) -> Any:
        return lax.with_sharding_constraint(spread(batch, shared), NamedSharding(mesh, whole))

    return call


def _same_everywhere(tree: Any) -> jax.Array:
    """Whether every device holds the same values, by a checksum. JAX takes that on trust."""
    checksum = jnp.uint32(0)
    for leaf in map(jnp.asarray, jax.tree.leaves(lax.stop_gradient(tree))):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if _is_float(leaf):
            # In single precision, as processors of different makes may differ in the last digit.
            leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
        words = leaf.astype(jnp.uint32).ravel()
        odd = 2 * jnp.arange(words.size, dtype=jnp.uint32) + 1
        checksum = 65599 * checksum + jnp.sum((words ^ (words >> 16)) * odd, dtype=jnp.uint32)
    # Offset by device, or XLA could drop the exchange of what it believes to be equal.
    offset = checksum + lax.axis_index(_AXIS).astype(jnp.uint32)
    gathered = lax.all_gather(offset, _AXIS)
    return jnp.all(jnp.diff(gathered) == 1)


def _is_float(leaf: jax.Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
