import json
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import lvjax as lv
from lvjax.models.records import from_record, to_record

DENSE = np.array([[-1, 0, 0.5], [0, 0, 0], [-0.25, 2, -3]])
MATRIX = scipy.sparse.csr_array(DENSE)
X = np.array([0.3, 0.7, 1.1])


@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_dense_rates_and_one_structure(seed):
    rng = np.random.default_rng(seed)
    dense, r = rng.permutation(DENSE.ravel()).reshape(3, 3), rng.normal(size=3)
    listed = scipy.sparse.coo_array(dense)
    matrices = [listed.asformat(kind) for kind in ("coo", "csr", "csc", "lil", "dok")]
    matrices += [scipy.sparse.csr_matrix(dense), BCSR.from_scipy_sparse(listed)]
    # Out of order, each entry in two halves, and with a BCOO's padding.
    places = np.r_[np.c_[listed.row, listed.col][::-1], np.c_[listed.row, listed.col], [[3, 3]]]
    matrices += [BCOO((np.r_[listed.data[::-1], listed.data, 9] / 2, places), shape=(3, 3))]
    models = [lv.SparseGLV(r=r, A=matrix) for matrix in matrices]
    assert len({jax.tree.structure(model) for model in models}) == 1
    for model in models:
        np.testing.assert_allclose(model.vector_field(0, X), X * (r + dense @ X), rtol=1e-14)
        np.testing.assert_array_equal(model.to_scipy().toarray(), dense)
        np.testing.assert_array_equal(model.to_glv().A, dense)
        np.testing.assert_array_equal(model.entries, dense[model.rows, model.columns])


def test_new_values_do_not_recompile_and_a_new_pattern_does(compilations):
    rates = jax.jit(lambda model: model.per_capita(0, X))
    models = [lv.SparseGLV(r=1, A=matrix) for matrix in (MATRIX, 2 * MATRIX, MATRIX.T)]
    counts = []
    for model, dense in zip(models, (DENSE, 2 * DENSE, DENSE.T), strict=True):
        compilations.clear()
        np.testing.assert_allclose(rates(model), 1 + dense @ X)
        counts.append(len(compilations))
    assert counts == [1, 0, 1]


def test_the_values_of_a_bcoo_can_be_differentiated():
    places = np.array([[2, 0], [0, 1], [2, 0]])

    def total(values):
        return lv.SparseGLV(r=1, A=BCOO((values, places), shape=(3, 3))).per_capita(0, X).sum()

    np.testing.assert_allclose(jax.grad(total)(np.ones(3)), X[[0, 1, 0]])


def test_stored_zeros_stay_and_copies_keep_the_pattern():
    model = lv.SparseGLV(r=1, A=MATRIX * 0, species=("a", "b", "c")).replace({"entries[1]": 4})
    for copy in (
        from_record(json.loads(json.dumps(to_record(model)))),
        pickle.loads(pickle.dumps(model)),
    ):
        assert jax.tree.structure(copy) == jax.tree.structure(model)
        np.testing.assert_array_equal(copy.entries, [0, 4, 0, 0, 0])


def test_a_small_one_goes_wherever_a_glv_does():
    model = lv.SparseGLV(r=[3, 2], A=scipy.sparse.csr_array([[-1, -2], [-1, -1]]))
    np.testing.assert_allclose(lv.jacobian(model, [1, 1]), [[-1, -2], [-1, -1]])
    assert lv.classify(model).competitive


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.GLV(r=1, A=MATRIX), r"use lvjax\.SparseGLV"),
        (lambda: lv.GLV(r=1, A=BCOO.from_scipy_sparse(MATRIX)), r"use lvjax\.SparseGLV"),
        (lambda: lv.Competition(r=1, k=1, alpha=MATRIX), r"lvjax\.SparseGLV takes"),
        (lambda: lv.SparseGLV(r=1, A=DENSE), "got ndarray. Use GLV"),
        (lambda: lv.SparseGLV(r=1, A=MATRIX[:2]), "square"),
        (lambda: lv.SparseGLV(r=[1, 2], A=MATRIX), "3 species"),
        (lambda: lv.SparseGLV(r=1, A=MATRIX, species="ab"), "3 species"),
        (lambda: lv.SparseGLV(r=1, A=MATRIX * np.nan), "finite"),
        (lambda: lv.SparseGLV(r=1, A=MATRIX * 1j), "entries of A must be"),
        (lambda: lv.SparseGLV(r=1, A=scipy.sparse.coo_array((3, 3))), "no entries"),
        (lambda: lv.SparseGLV(r=1, A=scipy.sparse.coo_array((10**9, 10**9))), "the limit is"),
        (lambda: lv.SparseGLV(r=1, A=MATRIX).replace(entries=[1, 2]), "each of the 5 stored"),
        (
            lambda: jax.jit(lambda A: lv.SparseGLV(r=1, A=A))(BCOO.from_scipy_sparse(MATRIX)),
            "pattern of A must be known",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()


@pytest.fixture(scope="module")
def large():
    return lv.SparseGLV(r=1, A=-scipy.sparse.eye_array(10_000))


@pytest.mark.parametrize(
    "verb",
    [
        lambda model, x: model.to_glv(),
        lambda model, x: lv.classify(model),
        lambda model, x: lv.equilibria(model),
        lambda model, x: lv.sensitivity(model, x, [0, 1]),
        lambda model, x: lv.lyapunov_exponents(model, x, 1),
        lambda model, x: lv.find_hopf(model, "r[0]", x),
        lambda model, x: lv.diagram(model, "r[0]", (0, 1)),
        lambda model, x: lv.fit(model, lv.hare_lynx()),
        lambda model, x: lv.plot.interactions(model),
        lambda model, x: lv.jacobian(model, x),
        lambda model, x: lv.find_equilibrium(model, x),
        lambda model, x: lv.find_cycle(model, x),
        lambda model, x: lv.fate(model, x),
        lambda model, x: lv.jacobian(model.replace({"r[0]": jax.numpy.cos}), x),
    ],
)
def test_verbs_that_need_the_full_matrix_refuse_a_large_one(large, verb):
    with pytest.raises(lv.InputError, match="at most 2,000 species; this one has 10,000"):
        verb(large, np.ones(10_000))
