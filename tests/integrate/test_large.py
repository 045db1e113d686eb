"""Large communities: matrix products, bounded memory, and ten thousand sparse species."""

import re
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

import lvjax as lv

TS = np.linspace(0, 2, 3)


def community(size, links):
    """A sparse matrix and a start."""
    rng = np.random.default_rng(0)
    places = np.arange(size).repeat(links), rng.integers(size, size=size * links)
    A = scipy.sparse.coo_array((rng.normal(0, 0.1, size * links), places), shape=(size, size))
    return (A - scipy.sparse.eye_array(size)).tocsr(), rng.uniform(0.1, 1, size)


def reference(A, x0):
    def rates(t, x):
        return x * (1 + A @ x)

    return solve_ivp(rates, TS[[0, -1]], x0, "DOP853", TS, rtol=1e-12, atol=1e-14).y.T


def test_many_starts_on_one_matrix_are_matrix_products():
    model = lv.GLV(r=1, A=-np.eye(100))
    run = jax.jit(lambda model, x0: lv.ensemble(model, x0, TS).xs)
    text = run.lower(model, np.ones((256, 100))).as_text()
    products = re.findall(r"dot_general.* : \(tensor<(\w+)xf64>, tensor<(\w+)xf64>\)", text)
    assert len(products) >= 8
    for matrix, block in products:
        assert matrix == "100x100"
        assert re.fullmatch(r"100x\d\d+", block)
    # No member has a copy of the matrix.
    assert not re.search(r"<\d+x100x100x|<100x100x\d", text)


@pytest.mark.parametrize(
    ("verb", "solver"),
    [
        ("ensemble", diffrax.Bosh3()),
        pytest.param("ensemble", None, marks=pytest.mark.exhaustive),
        pytest.param("simulate", None, marks=pytest.mark.exhaustive),
    ],
)
def test_a_gradient_in_the_matrix_takes_the_same_memory_for_any_number_of_steps(verb, solver):
    def total(A, max_dt):
        solution = getattr(lv, verb)(lv.GLV(r=1, A=A), x0, TS, max_dt=max_dt, solver=solver)
        return solution.xs.sum(), solution.steps.min()

    A, x0 = community(30, 5)
    A, direction = A.toarray(), np.random.default_rng(1).normal(size=(30, 30))
    ahead, behind = (reference(A + h * direction, x0).sum() for h in (1e-5, -1e-5))
    # One program serves every number of steps, and XLA lays out all its memory when it compiles.
    program = jax.jit(jax.grad(total, has_aux=True)).lower(A, 1.0).compile()
    for max_dt in (1.0, 1e-4):
        gradient, steps = program(A, max_dt)
        assert np.sum(gradient * direction) == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
    assert steps >= 20_000
    assert program.memory_analysis().temp_size_in_bytes < 0.2 * int(steps) * x0.nbytes


LARGE = """
import re, sys, jax, numpy as np, scipy.sparse, lvjax as lv
from pathlib import Path
folder, task = Path(sys.argv[1]), sys.argv[2]
model = lv.SparseGLV(r=1, A=scipy.sparse.load_npz(folder / "A.npz"))
x0, ts = np.load(folder / "x0.npy"), np.linspace(0, 2, 3)
def run(model):
    return (lv.ensemble if x0.ndim == 2 else lv.simulate)(model, x0, ts).xs
found = jax.grad(lambda model: run(model).sum())(model).entries if task == "grad" else run(model)
np.save(folder / "found.npy", found)
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize(
    ("task", "members"),
    [
        ("run", (4,)),
        pytest.param("run", (), marks=pytest.mark.exhaustive),
        pytest.param("grad", (), marks=pytest.mark.exhaustive),
        pytest.param("grad", (4,), marks=pytest.mark.exhaustive),
    ],
)
def test_ten_thousand_sparse_species_run_in_under_a_gigabyte(tmp_path, task, members):
    A, x0 = community(10_000, 10)
    starts = x0 * np.random.default_rng(1).uniform(0.5, 1, (*members, 1))
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "x0.npy", starts)
    done = subprocess.run(
        [sys.executable, "-c", LARGE, tmp_path, task], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert 1024 * int(done.stdout) < 1e9

    def exact(A):
        return np.array([reference(A, x0) for x0 in np.atleast_2d(starts)])

    found = np.load(tmp_path / "found.npy")
    if task == "run":
        np.testing.assert_allclose(found.reshape(-1, 3, 10_000), exact(A), rtol=1e-7)
    else:
        direction = A.copy()
        direction.data = np.random.default_rng(2).normal(size=A.nnz)
        slope = (exact(A + 1e-5 * direction) - exact(A - 1e-5 * direction)).sum() / 2e-5
        assert found @ direction.data == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("verb", [lv.simulate, lv.ensemble])
def test_an_implicit_solver_refuses_ten_thousand_species(verb):
    A, x0 = community(10_000, 1)
    with pytest.raises(lv.InputError, match="Kvaerno5 works on the full Jacobian"):
        verb(lv.SparseGLV(r=1, A=A), x0, TS, solver=diffrax.Kvaerno5())
