"""The option `key`, which decides the randomness that is part of a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from lvjax.errors import InputError, whole_number
from lvjax.models.arrays import is_traced

_KIND = "threefry2x32"


def key_data(key: Any) -> UInt32[Array, "*members 2"]:
    """The words of a whole number's key, of a JAX key, or of one key for each member."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif is_traced(key) and dtype is not None and not key.ndim:
        key = jax.random.key_data(jax.random.key(key, impl=_KIND))
    elif dtype is None or not key.ndim:
        # Split here, as in single precision JAX would drop the upper word.
        seed = whole_number(key if dtype is None else key.item(), "key", 0, 2**63 - 1)
        key = np.array(divmod(seed, 2**32), np.uint32)
    if key.dtype != np.uint32 or key.shape[-1:] != (2,) or key.ndim > 2:
        raise InputError(
            "key must be a whole number or a default JAX key, as from jax.random.key(0)."
        )
    return jnp.asarray(key)


def single_key(key: Any) -> PRNGKeyArray:
    """One JAX key."""
    words = key_data(key)
    if words.ndim > 1:
        raise InputError(f"key must be a whole number or one JAX key; got {len(words)} keys.")
    return jax.random.wrap_key_data(words, impl=_KIND)
