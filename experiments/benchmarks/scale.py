"""How the time of a sweep grows with its members, and the peak memory of a large one.

The workload is `Classic` with (1.5, 1, 3, 1) times Uniform(0.5, 1.5) each, from (1, 1), saved at
21 times on [0, 10]. Each member is reduced to its final, least, greatest and mean abundances, and
written to a temporary folder.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import describe_machine, print_table, race, seconds

import lvjax as lv

CENTRE = {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0}


def run_sweep(members: int) -> int:
    """Sweep into a new folder, and return the bytes written."""
    with tempfile.TemporaryDirectory() as folder:
        result = lv.sweep(
            lv.Classic(**CENTRE),
            [1, 1],
            np.linspace(0, 10, 21),
            ranges={name: (0.5 * value, 1.5 * value) for name, value in CENTRE.items()},
            samples=members,
            sampling="random",
            reduce=["final", "min", "max", "mean"],
            out=folder,
        )
        if result.counts != {"ok": members}:
            raise RuntimeError(f"Members failed: {result.counts}")
        return sum(path.stat().st_size for path in Path(folder).iterdir())


def peak_memory() -> int:
    """The greatest resident size of this process so far, in bytes."""
    # On Linux, getrusage would also count the parent's size at the time of the fork.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_alone(members: int) -> dict[str, float]:
    """One sweep in a process of its own, so that the peak is that sweep's."""
    command = [sys.executable, __file__, "--alone", str(members)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2**17, help="N, timed against 10 N")
    parser.add_argument("--large", type=int, default=10_000_000, help="members for peak memory")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--alone", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.alone:
        written: list[int] = []
        time = seconds(lambda: written.append(run_sweep(arguments.alone)))
        print(json.dumps({"seconds": time, "disk": written[0], "peak": peak_memory()}))
        return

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
    large = measure_alone(arguments.large)
    sizes_in_mb = [f"{large[key] / 1e6:,.0f}" for key in ("disk", "peak")]
    print_table(
        ["Members", "Time with compiling (s)", "On disk (MB)", "Peak memory (MB)"],
        [[f"{arguments.large:,}", f"{large['seconds']:.1f}", *sizes_in_mb]],
    )


if __name__ == "__main__":
    main()
