"""The state-space fit of 100 rows and two species: its cost, and pypomp's for the same likelihood.

pypomp's iterated filtering needs a start, and gets the truth with each value off by a factor of
1.3. lvjax is timed with no guess, and as a local fit from the rates of that start; both times
include its standard errors and its own check by particles. pypomp runs one search on each core and
is credited with the best, chosen free of charge. One particle filter, pypomp's, scores every end
point. The particles are doubled until the median of three tries comes within 0.5 of lvjax's score.

The peer: `pip install '.[benchmark]'`, here or in the environment of `--python`.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
from harness import describe_machine, print_table, race, seconds
from state_space_task import CASES, TOLERANCE, Case, guess, survey

import lvjax as lv

PLAIN, NOISY = "Deterministic", "State-space"
LOCAL, LONG = "State-space, local", "State-space, 1,000 rows"


def time_lvjax(case: Case, seed: int, rounds: int) -> tuple[lv.Fit, dict, dict]:
    """The state-space fit, and each task's first and warm time."""
    short, long = (lv.Series(*survey(case, rows, seed)) for rows in (100, 1000))
    family, fit = getattr(lv, case.family), partial(lv.fit, fixed=case.fixed)
    rates = {n: value for n, value in guess(case, seed).items() if n not in ("process", "noise")}
    tasks = {
        PLAIN: partial(fit, family, short),
        NOISY: partial(fit, family, short, process="shared"),
        LOCAL: partial(fit, family(**rates), short, process="shared", starts=1),
    }
    first = {task: seconds(call) for task, call in tasks.items()}
    warm, found = race(tasks, rounds), tasks[NOISY]()
    if abs(tasks[LOCAL]().log_likelihood - found.log_likelihood) > 0.01:
        raise RuntimeError("The local fit ends at another optimum, so one score cannot serve both.")
    slow = partial(fit, family, long, process="shared")
    first[LONG], warm[LONG] = seconds(slow), seconds(slow)
    return found, first, warm


def run_pypomp(python: str, **task: Any) -> dict[str, Any] | str:
    """What `catch_up` of state_space_pypomp.py returns, or why there is nothing."""
    run = subprocess.run(
        [python, Path(__file__).with_name("state_space_pypomp.py")],
        input=json.dumps(task),
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(jax.device_count())},
        capture_output=True,
        text=True,
    )
    if run.returncode:
        return run.stderr.strip().rpartition("\n")[2]
    return json.loads(run.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has pypomp")
    parser.add_argument("--no-pypomp", action="store_true", help="leave out the slowest part")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="of the data and of pypomp's start")
    options = parser.parse_args()
    # A first call that was read from disk would say nothing about compilation.
    jax.config.update("jax_enable_compilation_cache", False)

    print(describe_machine(), end="\n\n")
    costs, rivals = [], []
    for name, case in CASES.items():
        found, first, warm = time_lvjax(case, options.seed, options.rounds)
        for task, time in warm.items():
            ratios = [f"{time / warm[other]:.2f}" for other in (PLAIN, NOISY)]
            costs.append([name, task, f"{first[task]:.1f}", f"{time:.3f}", *ratios])
        if options.no_pypomp:
            continue
        values = dict(zip(found.names, found.estimates.tolist(), strict=True))
        estimates = {parameter: values[parameter] for parameter in case.truth}
        peer = run_pypomp(
            options.python, name=name, seed=options.seed, estimates=estimates, tries=3
        )
        if isinstance(peer, str):
            print(f"{name}: no answer from pypomp: {peer}\n")
            continue
        print(
            f"{name}: lvjax's log-likelihood is {found.log_likelihood:.2f}, and pypomp "
            f"{peer['version']} scores its estimates at {peer['score']:.2f} ± {peer['error']:.2f}.",
            end="\n\n",
        )
        for label, cold, time, shortfall in peer["searches"]:
            gap = f"{shortfall:.2f}" + " (not yet equal)" * (shortfall > TOLERANCE)
            ratios = [f"{time / warm[task]:.1f}" for task in (NOISY, LOCAL)]
            rivals.append([name, label, gap, f"{cold:.1f}", f"{time:.2f}", *ratios])

    times = ["First call (s)", "Warm (s)"]
    print_table(["Case", "Fit", *times, "Time / deterministic", "Time / state-space"], costs)
    if rivals:
        print()
        header = ["Case", "pypomp's iterated filtering", "Log-likelihood below lvjax's"]
        print_table([*header, *times, "Time / lvjax's", "Time / lvjax's local"], rivals)


if __name__ == "__main__":
    main()
