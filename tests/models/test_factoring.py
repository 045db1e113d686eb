"""Which equations are divided by their own species, and what the quotient is."""

import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv
from lvjax.models.text.expression import evaluate_now
from lvjax.models.text.grammar import Source, parse

VALUES = {"a": 2.0, "b": 3.0, "k": 4.0, "n": 0.5}


def tree(text):
    return parse(Source("a test", text), ["x", "y", "t", *VALUES])


def build(text):
    used = tree(text).names
    return lv.Equations({"x": text, "y": "1"}, {p: v for p, v in VALUES.items() if p in used})


def as_written(text, x):
    return evaluate_now(tree(text), {**VALUES, "x": np.float64(x), "y": 5.0, "t": 0.0})


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("a*x - b*x*y", -13),
        ("-(x + x^2)/k", -0.25),
        ("(a*x + x*y)^2 + x", 1),
        ("x^1.5 + x", 1),
        ("x^2/(x + x^3)", 1),
        ("x/(1 + k/x)", 0),
        ("a*x*y/(x + y)", 2),
        ("a*x*(1 - (x/k)^n)", 2),
        ("x*x^n/(k^n + x^n)", 0),
        ("x*(1 - sqrt(x))*cos(t)", 1),
        ("x*a^x*min(x + 1, b)", 1),
        ("3*x*(1 - x) - x*y - a*(1 - exp(-5*x))", -12),
        ("a*y*exp(-b*x) + x - a*y", -29),
        ("exp(x*y) - 1", 5),
        ("log(1 + a*x) + log2(x + 1)", 2 + 1 / math.log(2)),
        ("tanh(sin(a*x))", 2),
        ("x^2/(exp(a*x) - 1)", 0.5),
        ("0", 0),
    ],
)
def test_factored(text, limit):
    model = build(text)
    assert model.factored == (True, False)
    for x in (0.0, 1e-300):
        assert_allclose(model.per_capita(0.0, [x, 5.0]), [limit, 0], rtol=1e-14, atol=1e-100)
    assert_allclose(model.per_capita(0.0, [0.7, 5.0])[0], as_written(text, 0.7) / 0.7, rtol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "a - x",
        "y",
        "x/x",
        "a*x/(b*x)",
        "x*(1/x)",
        "x*x^-1",
        "x*(a + b/x)",
        "x/(x + x*y)",
        "sqrt(x)",
        "x^0.5",
        "x/sqrt(x)",
        "x*(k/x)^n",
        "x*x^-n",
        "x*x^(n - 1)",
        "x^n/(k^n + x^n)",
        "x/sin(x)",
        "x/sin(pi + x)",
        "x*tan(pi/2 + x)",
        "x/(1 - cos(x))",
        "x/(1 - exp(-x))",
        "x/log(1 + x)",
        "x/((a + x) - a)",
        "x/(sqrt(1 + x) - 1)",
        "x/abs(x)",
        "x/min(x, 1)",
        "x*exp(1/x)",
        "x*log(x)^2",
        "1 - exp(-x - y)",
        "1 + exp(x)",
        "log(2 + x)",
    ],
)
def test_not_factored(text):
    model = build(text)
    assert model.factored == (False, False)
    assert_array_equal(model.per_capita(0.0, [0.7, 5.0]), [0, 0])


def test_random_expressions_are_factored_soundly():
    rng = random.Random(0)
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}*{}", "{}/({})", "({})^2", "sqrt({})"]
    forms += ["({})^1.5", "({})^-1", "(1 - exp(-{}))", "log(1 + {})", "tanh({})", "cos({})"]

    def draw(depth):
        if depth == 0 or rng.random() < 0.15:
            return rng.choice(["x", "x", "x", "y", "a", "1"])
        return rng.choice(forms).format(draw(depth - 1), draw(depth - 1))

    checked = 0
    for text in [draw(3) for _ in range(400)]:
        try:
            model = build(text)
        except lv.InputError:
            continue
        if model.factored[0] and np.isfinite([as_written(text, x) for x in (1e-4, 0.3)]).all():
            checked += 1
            rate, tiny, zero = (model.per_capita(0.0, [x, 5.0])[0] for x in (0.3, 1e-200, 0.0))
            assert_allclose(0.3 * rate, as_written(text, 0.3), rtol=1e-9, atol=1e-14, err_msg=text)
            assert np.isfinite(zero), text
            assert_allclose(tiny, zero, atol=1e-9, err_msg=text)
    assert checked > 80


def test_vanishing_functions_are_accurate_on_both_sides_of_the_series():
    # f(u)/u = 1 + first u + second u^2 + ...
    series = {
        "expm1": (1 / 2, 1 / 6),
        "log1p": (-1 / 2, 1 / 3),
        "sin": (0, -1 / 6),
        "sinh": (0, 1 / 6),
        "tan": (0, 1 / 3),
        "tanh": (0, -1 / 3),
        "asin": (0, 1 / 6),
        "asinh": (0, -1 / 6),
        "atan": (0, -1 / 3),
        "atanh": (0, 1 / 3),
    }
    model = lv.Equations({f"u_{name}": f"{name}(u_{name})" for name in series})

    def rates(u):
        return model.per_capita(0.0, jnp.full(len(series), u))

    for u in (1e-20, 1e-7, -0.031, 0.031, 0.032, -0.5):
        assert_allclose(rates(u), [getattr(math, name)(u) / u for name in series], rtol=2e-15)
    first, second = np.transpose(list(series.values()))
    assert_allclose(jax.jit(jax.jacrev(rates))(0.0), first, rtol=1e-15)
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(rates)))(0.0), 2 * second, rtol=1e-15)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_at_zero(differentiate):
    def slopes(text):
        field = differentiate(lambda m, x: m.vector_field(0.0, x)[0], argnums=(0, 1))
        return jax.jit(field)(build(text), jnp.array([0.0, 5.0]))

    in_parameters, in_state = slopes("a*x*(1 - (x/k)^n) - x^1.5")
    assert_array_equal(in_state, [2, 0])
    assert_array_equal(list(in_parameters.parameters.values()), [0, 0, 0])
    assert not np.isfinite(slopes("a*x*log(k/x)")[1][0])


def test_gompertz():
    model = build("a*x*log(k/x)")
    assert model.factored[0]
    assert_allclose(model.per_capita(0.0, [1e-300, 5.0])[0], 2 * math.log(4e300))
    assert_array_equal(model.vector_field(0.0, [0.0, 5.0]), [0, 1])


def test_quadratic():
    model = lv.Equations({"x": "a*x*(1 - x/k) - x*y", "y": "-y^2 + (x - 2)*y"}, {"a": 2, "k": 4})
    glv = model.to_glv()
    assert_array_equal(glv.r, [2, -2])
    assert_array_equal(glv.A, [[-0.5, -1], [1, -1]])
    assert glv.species == ("x", "y")
    for text in ("1 - x", "x*t", "x^3", "x*x*x", "x/(1 + x)", "x*exp(x)", "x^1.5", "tanh(x)"):
        assert not lv.Equations({"x": text}).quadratic
