"""Timing and reporting, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Mapping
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


def tune(method: Callable[[float], Any], exact: np.ndarray, target: float) -> tuple[float, float]:
    """The loosest tolerance at which `method` has a worst relative error under `target`, and that
    error. Tolerances lie a quarter of a decade apart."""
    for tolerance in (10.0 ** np.arange(-3, -13, -0.25)).tolist():
        error = float(np.abs(np.asarray(method(tolerance)) / exact - 1).max())
        if error < target:
            return tolerance, error
    raise RuntimeError(f"No tolerance reached an error of {target}.")
