"""Parameters, addresses, constraints and users' own subclasses."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv

PAIR = lv.GLV(r=[3, 2], A=[[-1, -2], [-3, -4]], species=("hare", "lynx"))


class Gompertz(lv.Model):
    species = ("n",)
    r: float = lv.parameter("nonnegative")
    k: float = lv.parameter("positive", default=1.0)

    def per_capita(self, t, x):
        return self.r * jnp.log(self.k / x)


class Inflow(lv.Model):
    supply: jax.Array = lv.parameter("nonnegative", axes=("species",))

    def vector_field(self, t, x):
        return self.supply - x


def test_get_by_name_index_and_species():
    assert_array_equal(PAIR.get("r"), [3, 2])
    assert PAIR.get("A[0,1]") == PAIR.get("A[hare, lynx]") == -2
    assert PAIR.get("r[lynx]") == 2


def test_replace_leaves_the_original():
    changed = PAIR.replace({"A[1,0]": 7}, r=[1, 1], species=["a", "b"])
    assert_array_equal(changed.A, [[-1, -2], [7, -4]])
    assert_array_equal(changed.r, [1, 1])
    assert (changed.species, PAIR.species, PAIR.A[1, 0]) == (("a", "b"), ("hare", "lynx"), -3)


def test_a_copy_is_frozen_and_can_be_freed():
    changed = PAIR.replace(r=[1, 1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        changed.r = None
    reference = weakref.ref(changed)
    del changed
    gc.collect()
    assert reference() is None


def test_a_vector_for_an_entry_makes_members():
    batch = PAIR.replace({"A[0,1]": [5, 6, 7]})
    assert_array_equal(batch.A, [[[-1, value], [-3, -4]] for value in (5, 6, 7)])
    assert batch.parameter_shapes == {"r": (2,), "A": (2, 2)}
    with pytest.raises(lv.InputError, match="A has 3 members"):
        batch.to_glv()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.Logistic(r=-1, k=1), "r must be zero or positive"),
        (lambda: lv.Logistic(r=1, k=0), "k must be positive"),
        (lambda: lv.Logistic(r=np.nan, k=1), "r must be finite"),
        (lambda: lv.Logistic(r="1", k=1), "r must be a number"),
        (lambda: lv.Logistic(r=1, k=1).replace(k=-1), "k must be positive"),
        (lambda: lv.GLV(r=[1, 2], A=np.eye(3)), "A must have shape"),
        (lambda: lv.GLV(r=[1, 2], A=[[1, 2], [3]]), "regular array"),
        (lambda: lv.Competition(r=1, k=1, alpha=[[2, 1], [1, 1]]), "diagonal of alpha"),
        (lambda: lv.FoodChain(r=1, k=1, a=[1, 1], d=[1, 1, 1]), "d must have shape"),
        (lambda: PAIR.replace(a=1), "Did you mean 'A'"),
        (lambda: PAIR.get("A[0]"), "needs 2 indices"),
        (lambda: PAIR.get("A[0,2]"), "out of range"),
        (lambda: PAIR.get("r[fox]"), "'fox'"),
        (lambda: PAIR.replace(species=["a", "a"]), "distinct"),
        (lambda: PAIR.replace(species=["a"]), "has 2 species"),
        (lambda: Gompertz(r=1, k=0), "k must be positive"),
        (lambda: lv.parameter("postive"), "Did you mean 'positive'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()


def test_new_values_do_not_recompile():
    traces = []

    @jax.jit
    def growth(model):
        traces.append(None)
        return model.vector_field(0.0, jnp.ones(1))[0]

    first = lv.Logistic(r=1, k=2)
    models = [first, lv.Logistic(r=np.float32(3), k=jnp.array(4)), first.replace(r=0.5)]
    assert [growth(model) for model in models] == [0.5, 2.25, 0.25]
    assert len(traces) == 1


def test_subclass_with_per_capita_rates():
    model = Gompertz(r=2)
    assert (model.species, model.factored, model.quadratic) == (("n",), (True,), False)
    assert_allclose(model.vector_field(0.0, [0.5]), [np.log(2)])
    slope = jax.grad(lambda k: Gompertz(r=2, k=k).vector_field(0.0, [0.5])[0])(4.0)
    assert_allclose(slope, 0.25)


def test_subclass_with_a_vector_field_takes_its_size_from_an_axis():
    model = Inflow(supply=[1, 2])
    assert (model.species, model.factored) == (("x1", "x2"), (False, False))
    assert_array_equal(model.vector_field(0.0, jnp.ones(2)), [0, 1])


def test_an_override_does_not_inherit_claims_about_the_equations():
    class Stocked(lv.Logistic):
        def vector_field(self, t, x):
            return super().vector_field(t, x) + 1

    model = Stocked(r=1, k=1)
    assert (model.factored, model.quadratic) == ((False,), False)
