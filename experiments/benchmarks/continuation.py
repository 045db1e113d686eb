"""The Rosenzweig-MacArthur branches in k, beside AUTO-07p and JaxCont.

Each program follows the interior equilibrium from k = 0.4 to 3 in about 150 points and must place
the Hopf point to 1e-8. It then follows the cycles to k = 3 in about 73 points and must give the
last period to a relative 1e-6. All compute stability and look for bifurcations.

lvjax runs at its default tolerances. AUTO gets exact Jacobians and the quickest mesh and tolerance
that are accurate enough. Its first call is compiling, linking and one run; its warm time is one
run, which includes starting a process and writing its files. The first call for cycles comes after
that for equilibria. The peers: `apt-get install auto-07p gfortran` and `pip install jaxcont`.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import continuation_auto as auto
import jax
from continuation_task import (
    HOPF,
    PARAMETERS,
    PERIOD,
    POINTS,
    SPAN,
    START,
    TOLERANCE,
    Outcome,
    matching_step,
)
from harness import describe_machine, print_table, race, seconds

import lvjax as lv

Outcomes = dict[str, Outcome | str]
"""For each task, the outcome or why there is none."""


def lvjax_and_auto(folder: Path, rounds: int) -> tuple[Outcomes, Outcomes]:
    """The two take turns, so that their ratio holds on a busy machine."""
    model = lv.RosenzweigMacArthur(k=SPAN[0], **PARAMETERS)
    absent = auto.missing()
    building = 0.0 if absent else seconds(partial(auto.build, folder))
    ours: Outcomes = {}
    theirs: Outcomes = {}

    def compare(task: str, follow: Callable[..., Any], error: Callable[[Any], float]) -> Any:
        first = seconds(follow)
        step = matching_step(lambda step: len(follow(max_stride=step)), 0.02, POINTS[task])
        peer = None if absent else auto.cheapest(folder, task)
        calls = {"lvjax": partial(follow, max_stride=step)} | ({"auto": peer.call} if peer else {})
        warm, branch = race(calls, rounds), follow(max_stride=step)
        ours[task] = Outcome(
            len(branch), error(branch), first, warm["lvjax"], f"max_stride={step:.3g}"
        )
        theirs[task] = absent or "no setting that was tried is accurate enough"
        if peer:
            first = building * (task == "equilibria") + warm["auto"]
            theirs[task] = Outcome(peer.points, peer.error, first, warm["auto"], peer.settings)
        return branch

    def period_error(cycles: Any) -> float:
        return abs(cycles.periods[-1] / PERIOD - 1)

    (hopf,) = compare(
        "equilibria",
        partial(lv.equilibrium_branch, model, "k", SPAN, START),
        lambda branch: abs(branch.points[0].value - HOPF),
    ).points
    compare("cycles", partial(lv.cycle_branch, hopf, SPAN), period_error)
    if not absent:
        idle = auto.prepare(folder, "equilibria", 0.01, 1e-6, NMX=2)
        overhead = race({"idle": idle.call}, rounds)["idle"]
        print(
            f"AUTO builds in {building:.2f} s, and takes {1e3 * overhead:.1f} ms for two points.\n"
        )
    return ours, theirs


def jaxcont(rounds: int) -> Outcomes:
    if importlib.util.find_spec("jaxcont") is None:
        return dict.fromkeys(POINTS, "skipped: needs `pip install jaxcont`")
    script = Path(__file__).with_name("continuation_jaxcont.py")
    run = subprocess.run([sys.executable, script, str(rounds)], capture_output=True, text=True)
    if run.returncode:
        return dict.fromkeys(POINTS, f"failed: {run.stderr.strip().rpartition(chr(10))[2]}")
    answers = json.loads(run.stdout.splitlines()[-1])
    return {task: got if isinstance(got, str) else Outcome(*got) for task, got in answers.items()}


def cells(task: str, outcome: Outcome | str, ours: Any) -> list[str]:
    if isinstance(outcome, str):
        return [""] * 5 + [outcome]
    return [
        str(outcome.points),
        f"{outcome.error:.1e}" + " (too large)" * (not outcome.error <= TOLERANCE[task]),
        f"{outcome.first:.3g}",
        f"{1e3 * outcome.warm:.1f}",
        f"{ours.warm / outcome.warm:.3g}",
        outcome.settings,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--no-jaxcont", action="store_true", help="leave out the slowest part")
    options = parser.parse_args()
    # A first call that was read from disk would say nothing about compilation.
    jax.config.update("jax_enable_compilation_cache", False)

    print(describe_machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = lvjax_and_auto(Path(folder), options.rounds)
    programs = {"lvjax": ours, "AUTO-07p": theirs}
    if not options.no_jaxcont:
        programs["JaxCont"] = jaxcont(min(options.rounds, 3))
    header = ["Branch", "Program", "Points", "Error", "First call (s)", "Warm (ms)"]
    print_table(
        [*header, "lvjax's time / this", "Settings"],
        [
            [task, name, *cells(task, outcomes[task], ours[task])]
            for task in POINTS
            for name, outcomes in programs.items()
        ],
    )


if __name__ == "__main__":
    main()
