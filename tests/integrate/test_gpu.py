"""What can be shown without a GPU: the programs lower for CUDA, and never call back to Python."""

import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import lvjax as lv
from lvjax.inference.optimise import levenberg
from lvjax.integrate import devices

TS = np.linspace(0, 1, 4)
exhaustive = pytest.mark.exhaustive


# Types of their own, so that no trace is shared with a test that runs on the CPU.
class Dense(lv.GLV):
    pass


class Sparse(lv.SparseGLV):
    pass


class Saturating(lv.RosenzweigMacArthur):
    pass


class Cycle(lv.Classic):
    pass


MODELS = {
    "dense": lambda: Dense(r=1, A=-np.eye(9)),
    "sparse": lambda: Sparse(r=1, A=-scipy.sparse.eye_array(9)),
    "saturating": lambda: Saturating(r=1, k=1, a=1, h=0.3, d=0.5),
}


@pytest.fixture(autouse=True)
def as_for_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")


def for_cuda(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if re.search("callback|lapack", target)]
    assert "stablehlo.while" in text
    return text


def test_a_host_callback_would_be_noticed():
    def checked(x):
        return eqx.error_if(jax.lax.while_loop(lambda x: x < 1, jnp.exp, x), x < 0, "negative")

    with pytest.raises((AssertionError, ValueError), match=r"callback|lowering platform"):
        for_cuda(checked, 1.0)


@pytest.mark.parametrize(
    ("verb", "kind", "transform", "options"),
    [
        ("simulate", "saturating", None, {}),
        ("simulate", "sparse", jax.grad, {"solver": diffrax.Bosh3()}),
        pytest.param("simulate", "dense", jax.grad, {}, marks=exhaustive),
        ("ensemble", "dense", jax.grad, {}),
        pytest.param("ensemble", "sparse", jax.grad, {}, marks=exhaustive),
        pytest.param("ensemble", "saturating", jax.grad, {}, marks=exhaustive),
        pytest.param("simulate", "dense", jax.jacfwd, {"mode": "forward"}, marks=exhaustive),
        pytest.param("ensemble", "dense", jax.jacfwd, {"mode": "forward"}, marks=exhaustive),
        pytest.param("simulate", "dense", None, {"solver": diffrax.Kvaerno5()}, marks=exhaustive),
        pytest.param("ensemble", "dense", None, {"solver": diffrax.Kvaerno5()}, marks=exhaustive),
    ],
)
def test_runs_and_their_derivatives_lower(verb, kind, transform, options):
    def total(model, x0, ts):
        return getattr(lv, verb)(model, x0, ts, **options).xs.sum()

    model = MODELS[kind]()
    x0 = np.ones((6, len(model.species)))
    for_cuda(
        transform(total) if transform else total, model, x0[0] if verb == "simulate" else x0, TS
    )


@exhaustive
def test_a_batch_of_gradients_lowers():
    def total(x0, ts):
        return lv.simulate(MODELS["saturating"](), x0, ts).xs.sum()

    for_cuda(jax.vmap(jax.grad(total)), np.ones((3, 2)), np.stack([TS] * 3))


@exhaustive
def test_the_gradient_under_a_varying_coefficient_lowers():
    def total(model, x0):
        return lv.ensemble(model, x0, TS).xs.sum()

    model = MODELS["sparse"]().replace({"r[0]": jnp.cos})
    for_cuda(jax.grad(total), model, np.ones((6, 9)))


def test_an_ensemble_lowers_as_one_wide_block_of_exact_products():
    with jax.default_device(jax.devices()[0]), jax.enable_x64(False):
        text = for_cuda(
            lambda model, x0: lv.ensemble(model, x0, TS).xs, MODELS["dense"](), np.ones((5000, 9))
        )
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("9x5000xf32" in line and "[HIGHEST, HIGHEST]" in line for line in products)


def test_the_descent_of_a_fit_lowers(monkeypatch):
    class Lowered(Exception):
        pass

    def lower_instead(*arguments):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        for_cuda(lambda arrays: descend(*eqx.combine(arrays, rest)), arrays)
        raise Lowered

    descend = levenberg.descend
    monkeypatch.setattr(levenberg, "descend", lower_instead)
    with pytest.raises(Lowered):
        lv.fit(Cycle(a=0.5, b=0.03, c=0.8, d=0.03), lv.hare_lynx(), starts=1)
