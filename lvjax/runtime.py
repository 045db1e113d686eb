"""Process-wide JAX settings that importing lvjax makes, unless the user has chosen their own."""

import contextlib
import os
from types import ModuleType

import wrapt


def configure_jax_on_import() -> None:
    """Make the settings as soon as JAX is imported, or now if it has been."""
    wrapt.register_post_import_hook(_configure, "jax")


def _configure(jax: ModuleType) -> None:
    """Turn on float64 and expose each core as a CPU device, so that batches use them all."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    devices_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    )
    if not devices_chosen:
        # JAX refuses once it has computed something; batches then run on the devices it has.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _usable_cores())


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
