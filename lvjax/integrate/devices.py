"""Spreading a batch over every device, in blocks that fit the cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec


def map_blocks(function: Callable[[Any, Any], Any], batch: Any, shared: Any, block: int) -> Any:
    """Apply `function(block_of_batch, shared)` to a batch, and join the results.

    Every leaf of `batch` and of the result has a leading member axis. Blocks hold at most `block`
    members; the last member is repeated to fill them.
    """
    members = len(jax.tree.leaves(batch)[0])
    # Always all devices: JAX refuses to combine arrays that were spread over different sets.
    devices = jax.local_devices()[: 1 if members == 1 else None]
    blocks = len(devices) * math.ceil(members / (len(devices) * block))
    size = math.ceil(members / blocks)
    if blocks == 1:
        return function(batch, shared)

    def split(leaf: jax.Array) -> jax.Array:
        padding = [(0, blocks * size - members)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    def on_one_device(batch: Any, shared: Any) -> Any:
        return lax.map(lambda block: function(block, shared), batch)

    spread = on_one_device
    if len(devices) > 1:
        spread = jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(devices), ("members",)),
            in_specs=(PartitionSpec("members"), PartitionSpec()),
            out_specs=PartitionSpec("members"),
            check_vma=False,
        )
    results = spread(jax.tree.map(split, batch), shared)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:members], results)
