"""`ensemble` against its peers on the standard workload, at the same achieved error.

Each method gets the loosest tolerance at which its worst relative error, over all members and
times, is under 1e-5. A peer that is not installed is skipped.
"""

import argparse
import importlib.util
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import ensemble_peers as peers
import numpy as np
from harness import (
    describe_machine,
    first_call_and_peak,
    print_table,
    race,
    tune,
    worst_relative_error,
)
from matplotlib.figure import Figure
from workload import CLASSIC, SATURATING, TARGET, Workload

from lvjax.files import atomic_write

OURS, PLAIN = "`lvjax.ensemble`", "`jax.vmap` over `diffeqsolve`"
HARDNESS = 10


class Method(NamedTuple):
    """A way to run a workload; a slow one takes only every `stride`-th member."""

    make: Callable[[Workload], peers.Run]
    stride: int = 1
    needs: str = "jax"


METHODS = {
    OURS: Method(peers.with_lvjax),
    PLAIN: Method(peers.with_vmap),
    "The same, in log abundance": Method(partial(peers.with_vmap, logs=True)),
    "heyoka, batch mode": Method(peers.with_heyoka, needs="heyoka"),
    "numba, parallel loop": Method(peers.with_numba, needs="numba"),
    "SciPy's `odeint` in a loop": Method(peers.with_scipy, stride=16),
}
IN_JAX = {name: METHODS[name] for name in (OURS, PLAIN)}
GRADIENTS = {name: Method(partial(peers.gradient_of, way.make)) for name, way in IN_JAX.items()}


def gradient_error(found: Any, exact: np.ndarray) -> float:
    """The worst member's error, relative to the length of its gradient."""
    return float((np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)).max())


def first_run(method: Method, workload: Workload, parameters: np.ndarray, rtol: float) -> Callable:
    return partial(method.make(workload), parameters[:: method.stride], rtol)


def compare(
    title: str,
    methods: Mapping[str, Method],
    workload: Workload,
    parameters: np.ndarray,
    exact: np.ndarray,
    error_of: Callable = worst_relative_error,
    rounds: int = 7,
) -> dict[str, peers.Run]:
    """Print the table of one task, and return the compiled methods."""
    present = {name: way for name, way in methods.items() if importlib.util.find_spec(way.needs)}
    runs, tuned, rows = {}, {}, {}
    for name, method in present.items():
        runs[name] = method.make(workload)
        run = partial(runs[name], parameters[:: method.stride])
        rtol, error = tune(run, exact[:: method.stride], TARGET, error_of)
        first, peak = first_call_and_peak(partial(first_run, method, workload, parameters, rtol))
        tuned[name], rows[name] = (
            partial(run, rtol),
            [f"{error:.1e}", f"{first:.1f}", f"{peak:.0f}"],
        )
    each = {
        name: 1e6 * time / len(parameters[:: present[name].stride])
        for name, time in race(tuned, rounds).items()
    }
    print(f"\n{title}\n")
    print_table(
        [
            "Method",
            "Worst error",
            "First call (s)",
            "Peak memory (MB)",
            "µs a member",
            "Time / lvjax's",
        ],
        [
            [name, *rows[name], f"{time:.1f}", f"{time / each[OURS]:.1f}"]
            for name, time in each.items()
        ],
    )
    return runs


def compare_hard_members(run: peers.Run, parameters: np.ndarray, exact: np.ndarray) -> None:
    rtol, _ = tune(partial(run, parameters), exact, TARGET)
    mixed = parameters.copy()
    mixed[np.random.default_rng(1).choice(len(mixed), len(mixed) // 100, replace=False)] *= HARDNESS
    many = CLASSIC.draw(10 * len(parameters))
    tasks = {
        "The standard workload": partial(run, parameters, rtol),
        f"1% of the members {HARDNESS} times as fast": partial(run, mixed, rtol),
        "Ten times the members": partial(run, many, rtol),
    }
    times = race(tasks, 15)
    print()
    base = next(iter(times.values()))
    rows = [[name, f"{1e3 * time:.0f}", f"{time / base:.2f}"] for name, time in times.items()]
    print_table(["`lvjax.ensemble` on", "Time (ms)", "Ratio"], rows)


def draw_work_precision(
    runs: Mapping[str, peers.Run], parameters: np.ndarray, exact: np.ndarray, path: Path
) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    for name, run in runs.items():
        stride, points = METHODS[name].stride, []
        for rtol in (1e-5, 1e-7, 1e-9, 1e-11):
            task = partial(run, parameters[::stride], rtol)
            error = worst_relative_error(task(), exact[::stride])
            points.append((error, 1e6 * race({name: task}, 2)[name] / len(parameters[::stride])))
        ax.loglog(*zip(*points, strict=True), "o-", label=name.replace("`", ""))
    ax.set(xlabel="worst relative error", ylabel="µs a member")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize="small")
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=16384, help="a multiple of 256")
    parser.add_argument("--figure", type=Path, default=Path("results/work_precision.png"))
    arguments = parser.parse_args(argv)
    print(f"{describe_machine()}; {arguments.members} members")

    parameters = CLASSIC.draw(arguments.members)
    exact = CLASSIC.reference(parameters)
    runs = compare("Classic", METHODS, CLASSIC, parameters, exact)
    compare_hard_members(runs[OURS], parameters, exact)
    draw_work_precision(runs, parameters, exact, arguments.figure)
    slopes = CLASSIC.reference_gradient(parameters)
    compare("Its gradient", GRADIENTS, CLASSIC, parameters, slopes, gradient_error, rounds=3)
    parameters = SATURATING.draw(arguments.members)
    compare("RosenzweigMacArthur", IN_JAX, SATURATING, parameters, SATURATING.reference(parameters))


if __name__ == "__main__":
    main()
