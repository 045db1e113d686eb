"""What all verbs and results have in common: names of options, printing and tables."""

import functools
import inspect
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax.analysis import linalg
from lvjax.inference.problem.unknowns import select

RIVALS = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
CLASSIC = lv.Classic(a=1.5, b=1, c=3, d=1)
SWITCH = lv.Switch(a=0.05, b=0.5)


@functools.cache
def fit():
    return lv.load_fit(Path(__file__).parent / "inference/hare_lynx_v1.lvfit")


@functools.cache
def diagram():
    return lv.diagram(SWITCH, "b", (0.3, 0.8))


def fold():
    return diagram().points[0]


def costly(*row):
    return pytest.param(*row, marks=pytest.mark.exhaustive)


# A result, a column of its table, and a word of its printed form.
RESULTS = [
    (lv.hare_lynx, "hare", "Series"),
    (lambda: lv.SeriesSet([lv.hare_lynx().replace(name="a")]), "lynx", "1 series"),
    (lambda: lv.simulate(CLASSIC, [1, 1], [0, 1]), "x", "Solution"),
    (lambda: lv.equilibria(RIVALS), "kind", "4 equilibria"),
    (lambda: lv.equilibria(RIVALS)[1], "invasion_rate", "Equilibrium"),
    (lambda: lv.jacobian(RIVALS, [1, 1], wrt="parameters"), "A[0,1]", "derivative"),
    (lambda: lv.equilibria(RIVALS)[1].eigenvalue_sensitivity(), "r[0]", "derivative"),
    (lambda: lv.fate(RIVALS, [1, 1]), "survivors", "equilibrium"),
    (lambda: lv.classify(RIVALS), "status", "Competitive"),
    (lambda: lv.theory.outcome(RIVALS), "kind", "x1"),
    (lambda: lv.theory.report(RIVALS), "reason", "Pairs"),
    (lambda: lv.theory.pairs(RIVALS), "first", "competition"),
    (lambda: lv.theory.reduced_graph(CLASSIC), "mark", "Reduced graph"),
    (lambda: lv.theory.coefficient_bounds(RIVALS), "least", "safe"),
    (diagram, "kind", "Diagram"),
    (lambda: diagram().branches[0], "stability", "equilibria of"),
    (fold, "b", "fold"),
    (fit, "stderr", "converged"),
    (lambda: lv.bands(fit()), "low", "95%"),
    costly(lambda: lv.sensitivity(CLASSIC, [1, 1], [0, 1]), "a", "Derivatives"),
    costly(lambda: lv.find_cycle(CLASSIC, [1, 1]), "y", "period"),
    costly(lambda: lv.basins(RIVALS, [[3, 0.1]]), "attractor", "Basins"),
    costly(lambda: lv.find_fold(SWITCH, "b", 1), "x", "fold"),
    costly(lambda: lv.follow(SWITCH, fold(), "a", (0.01, 0.2)), "a", "Fold curve"),
    costly(lambda: lv.nearest_tipping_point(SWITCH, 1.5), "factor", "tipping point"),
    costly(lambda: lv.profile(fit(), "x0[0]", progress=True), "deviance", "x0[hare]"),
    costly(lambda: lv.bootstrap(fit(), 8), "stderr", "bootstrap"),
    costly(lambda: lv.holdout(fit(), after=1915), "error", "Held-out"),
    costly(lambda: lv.sweep(CLASSIC, [1, 1], [0, 1], grid={"a": [1, 2]}), "a", "2 members"),
]


@pytest.mark.parametrize(("make", "column", "word"), RESULTS)
def test_a_result_prints_briefly_and_gives_a_table(make, column, word):
    result = make()
    text, table = repr(result), result.to_pandas()
    assert word in text and str(result) == text
    assert len(text.splitlines()) < 30 and "Array(" not in text and "array(" not in text
    assert isinstance(table, pd.DataFrame) and len(table) and column in table.columns


def test_points_under_vmap_give_a_row_each():
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *diagram().points)
    pd.testing.assert_frame_equal(points.to_pandas(), diagram().to_pandas())


def signatures():
    for module in lv, lv.plot, lv.theory:
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                yield f"{module.__name__}.{name}", inspect.signature(function).parameters


def test_the_result_of_every_verb_has_a_table():
    functions = [getattr(module, name) for module in (lv, lv.theory) for name in module.__all__]
    kinds = {inspect.signature(f).return_annotation for f in filter(inspect.isfunction, functions)}
    ours = {k for k in kinds if inspect.isclass(k) and k.__module__.startswith("lvjax.")}
    others = {k for k in ours if not hasattr(k, "to_pandas") and not issubclass(k, lv.Model)}
    # These are functions of a state.
    assert {k.__name__ for k in others} == {"LogDensity", "LyapunovFunction", "Hamiltonian"}


def test_an_option_has_one_name_and_one_default():
    synonyms = {"names", "until", "rng", "random_state", "alpha", "confidence", "verbose", "tol"}
    synonyms |= {"maxiter", "max_step", "t1", "t_max", "param", "n"}
    defaults = {"level": 0.95, "progress": None, "ax": None, "rtol": None}
    for verb, options in signatures():
        assert not synonyms & options.keys(), verb
        for name in defaults.keys() & options.keys():
            assert options[name].default == defaults[name], (verb, name)
            assert options[name].kind is inspect.Parameter.KEYWORD_ONLY, (verb, name)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lv.diagram(SWITCH, "b", (0.3, 0.8), progress="yes"), "progress must"),
        (lambda: lv.fit(lv.Classic, lv.hare_lynx(), progress=1), "progress must"),
        (lambda: lv.profile(fit(), progress="yes"), "progress must"),
        (lambda: lv.holdout(fit(), after=1915, progress="yes"), "progress must"),
        (lambda: lv.holdout(fit(), after="1915"), "after must"),
        (lambda: lv.bands(fit(), seed=-1), "seed must"),
        (lambda: lv.bands(fit(), level="95%"), "level must"),
        (lambda: lv.diagram(SWITCH, "b", (0.3, 0.8), samples=2.5), "samples must"),
    ],
)
def test_shared_options_are_checked_alike(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()


def test_any_verb_shows_a_bar_on_request(capsys):
    lv.diagram(SWITCH, "b", (0.3, 0.8), progress=True)
    printed = capsys.readouterr()
    assert "following equilibria" in printed.err and not printed.out


def test_estimates_are_addressed_as_parameters_are():
    model = RIVALS.replace(species=["u", "v"])
    names = ["r[0]", "A[0,1]", "A[1,0]", "x0[u]@a", "x0[v]@a", "x0[u]@b", "noise[u]", "noise[v]"]
    wanted = {"A": [1, 2], "A[v, u]": [2], "r[u]": [0], "x0[0]": [3, 5], "x0@a": [3, 4]}
    wanted |= {"x0[0]@b": [5], "noise": [6, 7], "noise[v]": [7]}
    assert {address: select(address, names, model) for address in wanted} == wanted
    for address in "r[1]", "x0@c", "B":
        with pytest.raises(lv.InputError, match="Unknown estimate"):
            select(address, names, model)


def test_the_looped_qr_has_the_derivatives_of_the_batched_one():
    matrices, changes = np.random.default_rng(0).normal(size=(2, 5, 4, 3))
    ours = jax.jvp(jax.vmap(linalg.qr), (matrices,), (changes,))
    theirs = jax.jvp(jax.numpy.linalg.qr, (matrices,), (changes,))
    for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12)
