"""The grammar, its errors, and `Equations` as a model."""

import contextlib
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv

SWITCH = {"x": "a - b*x + x^2/(1 + x^2)"}


def value(text, x, t=0.0, **params):
    return lv.Equations({"x": text}, params).vector_field(t, [x])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("(-x)**2", 9),
        ("2^-1", 0.5),
        ("2^x^2", 512),
        ("2^-x*8", 1),
        ("x - 1 - 1", 1),
        ("x - (1 - 2)", 4),
        ("18/x/2", 3),
        ("1/x*6", 2),
        ("x*-2 - -1", -5),
        ("1.5e1 + .5 +\n2. + 1E-1*x", 17.8),
        ("min(x, 5, 2) + max(x, 1) + abs(-x) + pow(x, 2)", 17),
        ("log10(x) + log2(x) - ln(x)", math.log10(3) + math.log2(3) - math.log(3)),
        ("sqrt(x) + cos(pi*x) + atan(x)", math.sqrt(3) - 1 + math.atan(3)),
        ("x*t + t^-1", 6.5),
        ("0", 0),
    ],
)
def test_arithmetic(text, expected):
    assert_allclose(value(text, 3.0, t=2), expected, rtol=1e-14)


def test_no_name_is_special_except_time():
    params = {"lambda": 1, "I": 2, "E": 3, "gamma": 4, "e": 5, "pi": 6, "β": 7, "max": 8, "get": 9}
    model = lv.Equations({"猞猁": " + ".join(params)}, params)
    assert model.vector_field(0.0, [1.0])[0] == 45
    assert (model.β, model.get("get")) == (7, 9)


@pytest.mark.parametrize(
    ("text", "message", "rest"),
    [
        ("rate*x - rat", "Did you mean 'rate'", "rat"),
        ("rate*2x", "Missing operator", "x"),
        ("rate x", "Missing operator", "x"),
        ("rate(x)", "Missing operator", "(x)"),
        ("x(1 - x)", "Missing operator", "(1 - x)"),
        ("(rate)(x)", "Missing operator", "(x)"),
        ("rate*(1 - (x)", "never closed", "(1 - (x)"),
        ("rate*x) + 1", "closes nothing", ") + 1"),
        ("rate \u2212 x", "plain hyphen", "\u2212 x"),
        ("rate*x²", "Write a power", "²"),
        ("rate*x(t - x)", "delay must be constant", "x(t - x)"),
        ("rate*expp(x)", "Did you mean 'exp'", "expp(x)"),
        ("rate*exp", "is a function", "exp"),
        ("rate*e^x", "write exp", "e^x"),
        ("log(x, rate)", "one argument", "log(x, rate)"),
        ("rate*0,5", "with a point", ",5"),
        ("rate/(1 - 1)", "Division by zero", "/(1 - 1)"),
        ("rate + log(0)", "not a finite", "log(0)"),
        ("rate + 1e999", "not a finite", "1e999"),
        ("rate*x +", "found the end", ""),
        ("", "found the end", ""),
        ("x.real", "Unexpected character", ".real"),
        ("rate + " * 30 + "y + 1", "Unknown name 'y'", "y + 1"),
    ],
)
def test_errors_point_at_the_place(text, message, rest):
    with pytest.raises(lv.InputError, match=f"In the equation of x: .*{message}") as caught:
        lv.Equations({"x": text}, {"rate": 1})
    _, line, caret = str(caught.value).split("\n")
    assert line[caret.index("^") :] == rest


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.Equations({"x": "x"}, {"a": 1}), "a has no effect"),
        (lambda: lv.Equations({"x": "x"}, {"x": 1}), "both a species and a parameter"),
        (lambda: lv.Equations({"t": "1"}), "stands for time"),
        (lambda: lv.Equations({"x": "species"}, {"species": 1}), "another name"),
        (lambda: lv.Equations({"x": "x0"}, {"x0": 1}), "start state"),
        (lambda: lv.Equations({"x'": "1"}), "cannot name a species"),
        (lambda: lv.Equations({"x": 1}), "must be text"),
        (lambda: lv.Equations({}), "at least one"),
        (lambda: lv.Equations("x"), "must be a dict"),
        (lambda: lv.Equations({"x": "a"}, {"a": [[1]]}), "a must be a number"),
        (lambda: lv.Equations({"x": "a"}, {"a": 0}, constraints={"a": "positive"}), "positive"),
        (lambda: lv.Equations({"x": "a"}, {"a": 1}, constraints={"b": "real"}), "'b'"),
        (lambda: lv.Equations({"x": "a"}, {"a": 1}, constraints={"a": "big"}), "'big'"),
        (lambda: lv.Equations({"x": "x", "y": "y"}).vector_field(0, [1]), "has 2 species"),
        (lambda: lv.Equations({"x": "x+" * 30_000 + "x"}), "the limit is 50,000"),
        (lambda: lv.Equations({f"x{i}": "1" for i in range(1001)}), "the limit is 1,000"),
        (lambda: lv.Equations({"x": "(" * 9000 + "x"}), "50 levels"),
        (lambda: lv.Equations({"x": "-" * 9000 + "x"}), "50 levels"),
        (lambda: lv.Equations({"x": "x^" * 9000 + "x"}), "50 levels"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()


@given(st.lists(st.sampled_from([*"x021+-*/^(),t ", "exp(", "log(", "min(", "1e308"]), max_size=9))
def test_any_text_is_a_model_or_an_input_error(pieces):
    with contextlib.suppress(lv.InputError):
        assert lv.Equations({"x": "".join(pieces)}).species == ("x",)


def test_long_and_deep_text():
    assert value(" + ".join(f"{i}*x" for i in range(1200)), 2.0) == 1199 * 1200
    deep = lv.Equations({"x": "x - 2*tanh(" * 50 + "x" + ")" * 50})
    assert deep.factored == (True,)


def test_parameters_keep_their_order_and_the_text_rebuilds_the_model():
    model = lv.Equations(SWITCH, {"b": 0.5, "a": -0.05}, constraints={"b": "positive"})
    changed = model.replace(b=2, species=["protein"])
    assert list(jax.tree.map(jnp.negative, model).parameters) == ["b", "a"]
    assert (model.b, changed.b, changed.species) == (0.5, 2, ("protein",))
    assert_allclose(changed.vector_field(0.0, [2.0]), [-3.25])
    rebuilt = lv.Equations(changed.equations, changed.parameters, constraints=changed.constraints)
    assert rebuilt.replace(species=changed.species) == changed
    assert pickle.loads(pickle.dumps(changed)) == changed
    assert model.autonomous and not lv.Equations({"x": "sin(t)"}).autonomous
    assert not hasattr(model, "c")


def test_new_values_do_not_recompile():
    traces = []

    @jax.jit
    def change(model):
        traces.append(None)
        return model.vector_field(0.0, jnp.ones(1))[0]

    assert change(lv.Equations(SWITCH, {"a": 1, "b": 2})) == -0.5
    lv.models.text.equations._compile.cache_clear()
    assert change(lv.Equations(SWITCH, {"a": 0.5, "b": 0.25})) == 0.75
    assert len(traces) == 1


def test_members_and_gradients():
    batch = lv.Equations({"x": "a*x*y", "y": "1"}, {"a": [1, 2, 3]})
    x = jnp.array([2.0, 5.0])
    assert_array_equal(
        jax.vmap(lambda m: m.vector_field(0.0, x))(batch), [[10, 1], [20, 1], [30, 1]]
    )
    assert jax.grad(lambda m: m.vector_field(0.0, x)[0])(batch.replace(a=1)).a == 10


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_powers_have_finite_derivatives_at_zero(differentiate):
    slopes = jax.jit(differentiate(lambda x, n: value("1 + x^n", x, n=n), argnums=(0, 1)))
    for n, slope in [(0.0, 0), (1.0, 1), (2.0, 0), (2.5, 0)]:
        assert slopes(0.0, n) == (slope, 0)
    third = differentiate(differentiate(differentiate(lambda x: value("1 + x^2.0 + x^(6/2)", x))))
    assert jax.jit(third)(0.0) == 6


def test_an_integer_state_gives_floats():
    assert lv.Equations({"x": "1/x"}).vector_field(0, np.array([2])).dtype == np.float64


def test_one_constraint_stands_for_all():
    model = lv.Equations({"x": "r*x - k"}, {"r": 1, "k": 2}, constraints="positive")
    assert model.constraints == {"r": "positive", "k": "positive"}


@pytest.mark.parametrize(
    ("equations", "advice"),
    [({"x": "np.exp(x)"}, "no prefix"), ({"x": "r*x"}, "params"), ({"dx/dt": "1"}, "just x")],
)
def test_first_attempts_get_advice(equations, advice):
    with pytest.raises(lv.InputError, match=advice):
        lv.Equations(equations)
