"""Timing and reporting, shared by the benchmarks."""

import multiprocessing
import os
import platform
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np


def seconds(function: Callable[[], Any]) -> float:
    """The time of one call, including any work that JAX has only queued."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(functions: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The best time of each function. They take turns, so that a slow spell hits them all."""
    times = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: min(lap[name] for lap in times) for name in functions}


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


def worst_relative_error(found: Any, exact: np.ndarray) -> float:
    return float(np.abs(np.asarray(found) / exact - 1).max())


def tune(
    method: Callable[[float], Any],
    exact: np.ndarray,
    target: float,
    error_of: Callable[[Any, np.ndarray], float] = worst_relative_error,
) -> tuple[float, float]:
    """The loosest tolerance at which the error of `method` is under `target`, and that error.

    Tolerances lie a quarter of a decade apart. Those that are plainly too loose are skipped.
    """
    exponent = -3.0
    while exponent > -13:
        error = error_of(method(10**exponent), exact)
        if error < target:
            return 10**exponent, error
        exponent -= 0.25 if error < 30 * target else 0.75
    raise RuntimeError(f"No tolerance reached an error of {target}.")


def first_call_and_peak(make: Callable[[], Callable[[], Any]]) -> tuple[float, float]:
    """In a new process, the seconds that `make()()` takes, and the peak memory in MB.

    The time includes compilation, and the memory includes Python and its imports.
    """
    return in_new_process(partial(_first_call_and_peak, make))


def in_new_process(function: Callable[[], Any]) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def peak_megabytes() -> float:
    """The greatest resident size of this process so far."""
    # On Linux, getrusage would include the peak of the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return 1024e-6 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return 1e-6 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _first_call_and_peak(make: Callable[[], Callable[[], Any]]) -> tuple[float, float]:
    return seconds(lambda: make()()), peak_megabytes()
