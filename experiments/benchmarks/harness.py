"""Timing and reporting, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and for the best of the later ones."""

    first: float
    warm: float
    result: Any


def measure(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time `function`, waiting for any work that JAX has only queued."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:]), result)


def describe_machine() -> str:
    """The facts that a reader needs to compare two runs."""
    return (
        f"Python {platform.python_version()}, jax {jax.__version__}, {platform.machine()}, "
        f"{os.cpu_count()} cores, {len(jax.devices())} {jax.default_backend()} devices"
    )


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """A Markdown table, ready for the docs."""
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |", flush=True)
