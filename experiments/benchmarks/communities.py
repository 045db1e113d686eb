"""Large communities: many starts of a dense `GLV` against SciPy, and the memory of a sparse one.

The dense workload is 256 starts, each Uniform(0.1, 1) in every species, of a random community of
100 species, saved at 21 times on [0, 10]. Each method gets the loosest tolerance at which its worst
relative error is under the target. The reference is SciPy's DOP853 at 1e-13.

The sparse community has 10,000 species, each affected by itself and ten others. Each task runs in
a process of its own, whose peak resident memory includes Python, JAX and compilation.
"""

import argparse
from functools import partial

import jax
import numpy as np
import scipy.sparse
from harness import (
    describe_machine,
    in_new_process,
    peak_megabytes,
    print_table,
    race,
    seconds,
    tune,
)
from scipy.integrate import odeint, solve_ivp

import lvjax as lv

TS = np.linspace(0, 10, 21)
TARGET = 1e-5
LINKS = 10
SPARSE_STARTS = 16
SPARSE_TASKS = {
    "simulate": "`simulate`",
    "ensemble": f"`ensemble` of {SPARSE_STARTS} starts",
    "gradient": "Gradient of `simulate` in r and A",
}


def with_lvjax(A: np.ndarray, starts: np.ndarray, rtol: float) -> jax.Array:
    return lv.ensemble(lv.GLV(r=1, A=A), starts, TS, rtol=rtol).xs


def with_solve_ivp(method: str, A: np.ndarray, starts: np.ndarray, rtol: float) -> np.ndarray:
    def rates(t: float, logs: np.ndarray) -> np.ndarray:
        return 1 + A @ np.exp(logs)

    runs = [
        solve_ivp(rates, TS[[0, -1]], w, method, TS, rtol=rtol, atol=rtol) for w in np.log(starts)
    ]
    return np.exp([run.y.T for run in runs])


def with_odeint(A: np.ndarray, starts: np.ndarray, rtol: float) -> np.ndarray:
    def rates(logs: np.ndarray, t: float) -> np.ndarray:
        return 1 + A @ np.exp(logs)

    return np.exp([odeint(rates, w, TS, rtol=rtol, atol=rtol) for w in np.log(starts)])


def compare_dense(species: int, members: int, rounds: int) -> None:
    model = lv.random_community(species, key=0, strength=0.5 / species**0.5)
    problem = np.asarray(model.A), np.random.default_rng(0).uniform(0.1, 1, (members, species))
    exact = with_solve_ivp("DOP853", *problem, 1e-13)
    methods = {
        "`lvjax.ensemble`": partial(with_lvjax, *problem),
        "Loop over `solve_ivp`, RK45": partial(with_solve_ivp, "RK45", *problem),
        "Loop over `solve_ivp`, DOP853": partial(with_solve_ivp, "DOP853", *problem),
        "Loop over `odeint`": partial(with_odeint, *problem),
    }
    rows, tuned = {}, {}
    for name, method in methods.items():
        first = seconds(partial(method, 1e-5))
        rtol, error = tune(method, exact, TARGET)
        rows[name] = [name, f"{rtol:.1e}", f"{error:.1e}", f"{first:.2f}"]
        tuned[name] = partial(method, rtol)
    warm = race(tuned, rounds)
    ours = warm["`lvjax.ensemble`"]
    print(f"\n{members} starts of {species} species\n")
    print_table(
        ["Method", "Tolerance", "Worst error", "First call (s)", "Warm (ms)", "Time / lvjax's"],
        [[*rows[name], f"{1e3 * time:.1f}", f"{time / ours:.1f}"] for name, time in warm.items()],
    )


def measure_sparse(task: str, species: int) -> list[str]:
    rng = np.random.default_rng(0)
    places = np.arange(species).repeat(LINKS), rng.integers(species, size=species * LINKS)
    links = scipy.sparse.coo_array((rng.normal(0, 0.1, species * LINKS), places), (species,) * 2)
    model = lv.SparseGLV(r=1, A=links - scipy.sparse.eye_array(species))
    starts = rng.uniform(0.1, 1, (SPARSE_STARTS, species))
    gradient = jax.grad(lambda model: lv.simulate(model, starts[0], TS).xs[-1].sum())
    work = {
        "simulate": lambda: lv.simulate(model, starts[0], TS),
        "ensemble": lambda: lv.ensemble(model, starts, TS, throw=True),
        "gradient": partial(jax.jit(gradient), model),
    }[task]
    first, warm = seconds(work), seconds(work)
    return [SPARSE_TASKS[task], f"{first:.1f}", f"{warm:.2f}", f"{peak_megabytes():.0f}"]


def report_sparse(species: int) -> None:
    rows = [in_new_process(partial(measure_sparse, task, species)) for task in SPARSE_TASKS]
    print(f"\n{species:,} sparse species, at the default tolerance\n")
    print_table(["Task", "First call (s)", "Warm (s)", "Peak memory (MB)"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--species", type=int, default=100)
    parser.add_argument("--members", type=int, default=256)
    parser.add_argument("--sparse-species", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args(argv)
    print(describe_machine())
    compare_dense(arguments.species, arguments.members, arguments.rounds)
    report_sparse(arguments.sparse_species)


if __name__ == "__main__":
    main()
