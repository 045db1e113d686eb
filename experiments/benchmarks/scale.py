"""How the time of a sweep grows with its members, and the peak memory of a large one.

Each member of the standard workload is reduced to its final, least, greatest and mean abundances,
and written to a temporary folder.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from harness import describe_machine, in_new_process, peak_megabytes, print_table, race, seconds
from workload import CLASSIC, TS

import lvjax as lv


def run_sweep(members: int) -> int:
    """Sweep into a new folder, and return the bytes written."""
    with tempfile.TemporaryDirectory() as folder:
        result = lv.sweep(
            lv.Classic(**CLASSIC.centre),
            [1, 1],
            TS,
            ranges={name: (0.5 * value, 1.5 * value) for name, value in CLASSIC.centre.items()},
            samples=members,
            sampling="random",
            reduce=["final", "min", "max", "mean"],
            out=folder,
        )
        if result.counts != {"ok": members}:
            raise RuntimeError(f"Members failed: {result.counts}")
        return sum(path.stat().st_size for path in Path(folder).iterdir())


def measure_alone(members: int) -> list[str]:
    written: list[int] = []
    time = seconds(lambda: written.append(run_sweep(members)))
    return [f"{members:,}", f"{time:.1f}", f"{written[0] / 1e6:,.0f}", f"{peak_megabytes():,.0f}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2**17, help="N, timed against 10 N")
    parser.add_argument("--large", type=int, default=10_000_000, help="members for peak memory")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args(argv)
    print(f"{describe_machine()}\n")
    sizes = arguments.members, 10 * arguments.members
    runs = {f"{size:,}": partial(run_sweep, size) for size in sizes}
    first = {name: seconds(run) for name, run in runs.items()}
    warm = race(runs, arguments.rounds)
    base = warm[f"{sizes[0]:,}"]
    print_table(
        ["Members", "First call (s)", "Time (s)", "µs a member", "Time / that of N"],
        [
            [name, f"{first[name]:.1f}", f"{t:.2f}", f"{1e6 * t / size:.1f}", f"{t / base:.1f}"]
            for size, (name, t) in zip(sizes, warm.items(), strict=True)
        ],
    )
    print()
    print_table(
        ["Members", "Time with compiling (s)", "On disk (MB)", "Peak memory (MB)"],
        [in_new_process(partial(measure_alone, arguments.large))],
    )


if __name__ == "__main__":
    main()
