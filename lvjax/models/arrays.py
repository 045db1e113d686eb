"""Users' numbers and random keys as arrays, with checks that step aside under tracing."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from lvjax.errors import InputError, whole_number

# What JAX converts on the way in: NumPy outside compiled code, a JAX array inside it.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = Array | np.ndarray

_KIND = "threefry2x32"


def as_float_array(value: Any, name: str) -> Float[Array, "..."]:
    """`value` in JAX's default float type, strongly typed so that it never causes a recompile."""
    dtype = jnp.result_type(float)
    try:
        in_jax = isinstance(value, jax.Array) or is_traced(value)
        array = jnp.asarray(value) if in_jax else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        shown = _shortened(value)
        raise InputError(f"{name} must be a number or a regular array of numbers; got {shown}.")
    # Constants stay concrete inside `jit`, so that they are still checked there.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype=dtype)


def _shortened(value: Any) -> str:
    try:
        shown = repr(value)
    except (ValueError, RecursionError):  # Python refuses to print either.
        return "a value with too many digits or levels"
    return shown if len(shown) <= 80 else shown[:77] + "..."


def concrete(array: Any) -> np.ndarray | None:
    """The values of `array`, or None where tracing hides them."""
    if isinstance(array, jax.core.Tracer):
        array = array.to_concrete_value()
    return None if array is None else np.asarray(array)


def require(holds: np.ndarray, values: np.ndarray, name: str, requirement: str) -> None:
    """Raise for the first entry of `values` at which `holds` is false."""
    if not holds.all():
        index = tuple(np.argwhere(~holds)[0])
        place = f" at index {', '.join(map(str, index))}" if index else ""
        raise InputError(f"{name} must be {requirement}; got {values[index]:g}{place}.")


def without_tracers(tree: Any, verb: str) -> Any:
    """The values inside a pytree under `jax.grad`, for searches that are steered from Python."""
    values = jax.tree.map(concrete, tree)
    if len(jax.tree.leaves(values)) < len(jax.tree.leaves(tree)):
        raise InputError(f"{verb} steers a search by values, so it cannot run under jit or vmap.")
    return values


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_increasing(times: Any, name: str) -> None:
    """Raise unless the values rise strictly along their last axis. Traced values pass."""
    if (values := concrete(times)) is not None:
        rising = np.diff(values, axis=-1, prepend=-np.inf) > 0
        require(rising, values, name, "in strictly increasing order")


def format_value(value: Any) -> str:
    """A parameter's value on one line, or its shape where it is large or traced."""
    values = concrete(value)
    if values is None or values.size > 16 or values.dtype.kind != "f":
        return f"<array {jnp.shape(value)}>"
    text = np.array2string(values, separator=", ", formatter={"float_kind": "{:.6g}".format})
    return " ".join(text.split())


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
