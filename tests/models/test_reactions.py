"""Mass action against equations derived from each scheme."""

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv


@pytest.mark.parametrize(
    ("reactions", "params", "x", "change"),
    [
        ({"X -> 2X": "r"}, {"r": 2}, [3], [6]),
        ({"X -> 2 X": "r", "X + X -> X": "k"}, {"r": 2, "k": 5}, [3], [6 - 45]),
        (["X -> *, r", "2X → 3X, k"], {"r": 2, "k": 5}, [3], [-6 + 45]),
        ({"0 -> X": 2, "∅ -> X": "1/2", "X ->": 1}, None, [3], [-0.5]),
        ({"A + B <-> C": (2, "b")}, {"b": 3}, [1, 2, 5], [11, 11, -11]),
        ({"A <-> 2 B": "max(a, 1), a/4"}, {"a": 2}, [1, 3], [2.5, -5]),
        ("S + E1 -> P + E1, a + 1", {"a": 2}, [2, 5, 7], [-30, 0, 30]),
        ("2E1 -> E1, 1e-1", None, [2], [-0.4]),
        ("X -> X, 2", None, [2], [0]),
        ("0.5 X -> Y, 3", None, [4, 1], [-3, 6]),
    ],
)
def test_rates(reactions, params, x, change):
    assert_allclose(lv.Reactions(reactions, params).vector_field(0.0, x), change, rtol=1e-14)


def test_predator_and_prey():
    text = """
        X -> 2 X, a            # birth
        X + Y -> (1 + p) Y, b

        Y -> , 0.5
    """
    model = lv.Reactions(text, {"a": 2, "b": 3, "p": 0.25})
    assert list(model.parameters) == ["a", "b", "p", "k1"]
    assert_array_equal(model.to_glv().r, [2, -0.5])
    assert_array_equal(model.to_glv().A, [[0, -3], [0.75, 0]])


def test_competition():
    scheme = {"X -> 2X": 1, "2X -> X": 2, "Y -> 2Y": 3, "2Y -> Y": 4, "X + Y -> p X + q*Y": "r"}
    glv = lv.Reactions(scheme, {"r": 8, "p": 0.25, "q": 0.5}, species=["Y", "X"]).to_glv()
    assert glv.species == ("Y", "X")
    assert_array_equal(glv.r, [3, 1])
    assert_array_equal(glv.A, [[-4, -4], [-6, -2]])


def test_equations_can_be_read_and_rebuilt():
    model = lv.Reactions({"X -> 2 X": "a", "X + Y -> 1.5 Y": "b", "Y -> Z": 0.5}, {"a": 1, "b": 2})
    assert model.equations == {"X": "a*X - b*X*Y", "Y": "0.5*b*X*Y - k1*Y", "Z": "k1*Y"}
    assert model.factored == (True, True, False)
    rebuilt = lv.Equations(model.equations, model.parameters, constraints=model.constraints)
    assert_array_equal(rebuilt.vector_field(0.0, [1, 2, 3]), [-3, 1, 1])


def test_numbers_are_traced_parameters_with_unused_names():
    def build(rate):
        return lv.Reactions({"k2 -> ": rate, "-> k2": "k1"}, {"k1": 1})

    assert list(build(2).parameters) == ["k1", "k3"]
    assert jax.tree.structure(build(2)) == jax.tree.structure(build("0.5"))
    assert jax.grad(lambda k: build(k).vector_field(0.0, [3.0])[0])(2.0) == -3


def test_rates_stay_non_negative():
    model = lv.Reactions("X -> , 1 - a", {"a": -1}, constraints={"a": "real"})
    assert model.vector_field(0.0, [3.0])[0] == -6
    with pytest.raises(lv.InputError, match="1 - a must be finite and zero or positive"):
        model.replace(a=2)
    with pytest.raises(lv.InputError, match="k1 must be zero or positive"):
        lv.Reactions({"X ->": -1})


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ("X = Y, a", "exactly one arrow"),
        ("X -> Y -> Z, a", "exactly one arrow"),
        ("X -> Y", "Expected one rate"),
        ("X -> Y, a, a", "Expected one rate"),
        ("X <-> Y, a", "Expected two rates"),
        ({"X -> Y, a": 1}, "given twice"),
        ("X -> Y, a\nY -> , b", "In reaction 2: Unknown name 'b'"),
        ("X -> Y, a*X", "cannot depend on the species X"),
        ("X -> Y, a*t", "Unknown name 't'"),
        ("X -> Y, -2", "zero or positive"),
        ("X + -> Y, a", "name of a species"),
        ("X -> -1 Y, a", "name of a species"),
        ("X Y -> Y, a", "after the species X"),
        ("X -> (1 + a Y, a", "never closed"),
        ("a X -> Y, a", "must be a number"),
        ("a -> Y, a", "both a species and a parameter"),
        (" -> 0, a", "Both sides are empty"),
        ("X -> Y, 1", "a has no effect"),
        ("", "Give from 1"),
        (["X -> Y, a"] * 5001, "Give from 1 to 5,000"),
        ([("X -> Y", "a")], "must be a dict"),
    ],
)
def test_bad_reactions(reactions, message):
    with pytest.raises(lv.InputError, match=message):
        lv.Reactions(reactions, {"a": 1})


def test_species_must_match():
    with pytest.raises(lv.InputError, match="each species of the reactions once"):
        lv.Reactions("X -> Y, 1", species=["X", "Z"])
