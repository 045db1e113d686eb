"""AUTO-07p's side of continuation.py. Its executable is run directly, without its Python shell."""

import os
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from continuation_task import HOPF, PERIOD, POINTS, SPAN, TOLERANCE, matching_step
from harness import race

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"

# Exact Jacobians, every test for bifurcations, no diagnostics, and no orbit saved on the way.
_COMMON = {"NDIM": 2, "NPAR": 12, "JAC": 1, "ILP": 1, "ISP": 2, "ISW": 1, "MXBF": 0, "IID": 0}
_COMMON |= {"NMX": 2000, "NPR": 2000, "IADS": 1, "IAD": 3, "ITMX": 20, "ITNW": 7, "NWTN": 3}
_ROWS = {
    "equilibria": {"IPS": 1, "IRS": 0, "ICP": [1]},
    "cycles": {"IPS": 2, "IRS": "'HB1'", "ICP": [1, 11, 2], "THL": {11: 0.0}},
}
_HOPF_TYPE = 3


class Run(NamedTuple):
    """A run that is ready to be timed."""

    call: Callable[[], Any]
    points: int
    error: float
    settings: str


def missing() -> str | None:
    """Why AUTO cannot be run here, if it cannot."""
    if not (LIBRARY / "main.o").exists() or not shutil.which("gfortran"):
        return "skipped: needs `apt-get install auto-07p gfortran`"
    return None


def build(folder: Path) -> None:
    """Compile the equations and link them to AUTO."""
    source = Path(__file__).with_name("continuation_model.f90").resolve()
    command = ["gfortran", "-O2", "-fopenmp", source, *LIBRARY.glob("*.o"), "-o", "model"]
    subprocess.run(command, cwd=folder, check=True)


def prepare(folder: Path, task: str, step: float, tolerance: float, **constants: Any) -> Run:
    """Write the constants in a folder of their own, and run once to see what they achieve."""
    settings = {"DSMAX": step, "EPSL": tolerance, "EPSU": tolerance, "EPSS": tolerance, **constants}
    every = _COMMON | _ROWS[task] | settings | {"DS": step, "DSMIN": 1e-6, "UZSTOP": {1: SPAN[1]}}
    place = folder / f"{task} {' '.join(map(str, settings.values()))}"
    place.mkdir(exist_ok=True)
    (place / "fort.2").write_text("".join(f"{key} = {value}\n" for key, value in every.items()))
    if task == "cycles":
        shutil.copy(folder / "hopf", place / "fort.3")
    call = partial(
        subprocess.run,
        folder / "model",
        cwd=place,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        check=True,
    )

    def run() -> None:
        call()

    run()
    lines = map(str.split, (place / "fort.7").read_text().splitlines())
    rows = [[float(cell) for cell in line] for line in lines if line and line[0] != "0"]
    error = float("inf")
    if rows and abs(rows[-1][4] - SPAN[1]) < 1e-4:
        if task == "equilibria":
            error = min((abs(row[4] - HOPF) for row in rows if row[2] == _HOPF_TYPE), default=error)
            shutil.copy(place / "fort.8", folder / "hopf")
        # The last two columns are the period and the number of stable multipliers.
        elif rows[-1][-1] == 2:
            error = abs(rows[-1][-2] / PERIOD - 1)
    return Run(run, len(rows), error, " ".join(f"{k}={v:.3g}" for k, v in settings.items()))


def cheapest(folder: Path, task: str) -> Run | None:
    """The quickest of the runs that are accurate enough. Equilibria must come before cycles."""
    fine = {"NTST": 60, "NCOL": 4} if task == "cycles" else {}
    step = matching_step(
        lambda s: prepare(folder, task, s, 1e-8, **fine).points, 0.03, POINTS[task]
    )
    ladders = [[{}]]
    if task == "cycles":
        sizes = (6, 8, 10, 12, 15, 20, 25, 30, 40, 60)
        ladders = [[{"NTST": size, "NCOL": degree} for size in sizes] for degree in (4, 5, 6, 7)]
    good = []
    for ladder in ladders:
        runs = (prepare(folder, task, step, tol, **mesh) for mesh in ladder for tol in (1e-6, 1e-8))
        for run in runs:
            if run.error <= TOLERANCE[task] and abs(run.points / POINTS[task] - 1) < 0.1:
                good.append(run)
                break
    times = race({run.settings: run.call for run in good})
    return min(good, key=lambda run: times[run.settings], default=None)
