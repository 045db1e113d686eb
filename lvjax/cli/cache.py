"""Compiled programs kept between runs of the command, in the user's cache folder.

JAX reads and writes the entries. Its own size limit needs a lock on the folder, and it never
replaces an entry that it cannot read, so both are seen to here.
"""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs
import wrapt

MAX_BYTES = 2**29

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn the cache on when JAX is first imported, unless the user has set up JAX's own."""
    folder: Path | None = None
    show_warning = warnings.showwarning

    def turn_on(jax: ModuleType) -> None:
        nonlocal folder
        folder = _configure(jax.config)

    def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        trouble = _TROUBLE.match(str(message))
        if folder is None or trouble is None:
            show_warning(message, *details, **more)
        elif trouble[1] == "reading":
            # JAX names the program, not the entry. It compiles next, and then writes a new one.
            for entry in folder.glob(f"{glob.escape(trouble[2])}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    wrapt.register_post_import_hook(turn_on, "jax")
    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = mend_or_show
        yield


def _configure(config: Any) -> Path | None:
    """Point JAX at our folder and return it; None where the cache is not ours, or cannot be."""
    if config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache:
        return None
    limit = MAX_BYTES if (asked := config.jax_compilation_cache_max_size) < 0 else asked
    if limit == 0:
        return None
    try:
        folder = platformdirs.user_cache_path("lvjax", appauthor=False) / "compiled"
        if not folder.is_absolute():
            return None
        # Entries are machine code: nobody else may be able to write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
            return None
        trim(folder, limit)
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder.
        return None
    config.update("jax_compilation_cache_dir", str(folder))
    config.update("jax_compilation_cache_max_size", -1)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A study compiles many small programs, which JAX would not think worth keeping.
        config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


def trim(folder: Path, limit: int) -> None:
    """Keep the most recently used entries that fit in `limit` bytes."""
    entries = []
    # Another run may be trimming too.
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            facts = entry.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                entry.unlink()
