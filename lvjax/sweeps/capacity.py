"""How much fits: the size of a chunk, and refusals before any work is done."""

import contextlib
import math
import os
import re
import shutil
from pathlib import Path

import jax

from lvjax.errors import InputError
from lvjax.integrate.devices import on_cpu

MAX_CHUNKS = 1_000_000

# Members and bytes of a default chunk. Past these a CPU gains nothing, and a kill loses more.
_CPU_CHUNK = 2**16, 2**27
_ACCELERATOR_CHUNK = 2**20, 2**30


def default_chunk_size(member_bytes: int) -> int:
    """A power of two, from the working memory that one member takes."""
    members, budget = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    return min(members, 1 << max(0, (budget // member_bytes).bit_length() - 1))


def available_memory() -> float:
    """The bytes that this process can still take; infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # Linux's estimate, and a container's limit under either version of control groups.
    for path, pattern, unit in [
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ]:
        with contextlib.suppress(OSError):
            if found := re.search(pattern, Path(path).read_text()):
                limits.append(int(found[1]) * unit)
    return min(limits)


def require_memory(needed: float, subject: str, remedy: str) -> None:
    """Refuse what the main memory cannot hold."""
    _require(needed, available_memory(), subject, "of memory", remedy)


def require_device_memory(needed: float, subject: str, remedy: str) -> None:
    """Refuse what the main memory, or that of the accelerators, cannot hold."""
    require_memory(needed, subject, remedy)
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    free = sum(s.get("bytes_limit", math.inf) - s.get("bytes_in_use", 0) for s in stats)
    _require(needed, free, subject, "on the devices", remedy)


def require_disk(needed: float, folder: Path) -> None:
    """Refuse what the disk of `folder`, which need not exist yet, cannot hold."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    _require(needed, free, "The sweep", f"in {folder}", "Use fewer members or another disk.")


def _require(needed: float, free: float, subject: str, place: str, remedy: str) -> None:
    if needed > free:
        raise InputError(
            f"{subject} needs about {needed / 1e9:,.3g} GB {place}, but {free / 1e9:,.3g} GB "
            f"are free. {remedy}"
        )
