"""Random communities against their stated distribution, within 4.5 standard errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lvjax as lv

SIZE, MEMBERS = 40, 30
UPPER = np.triu_indices(SIZE, 1)


def pairs(**options):
    """The two entries of every pair of species, in a batch of communities."""
    matrices = np.asarray(lv.random_community(SIZE, key=0, members=MEMBERS, **options).A)
    return matrices[:, *UPPER].ravel(), matrices[:, *UPPER[::-1]].ravel()


def assert_frequency(events, probability):
    error = np.sqrt(probability * (1 - probability) / events.size)
    assert abs(events.mean() - probability) <= 4.5 * error


def test_independent_entries():
    upper, lower = pairs(connectance=0.3, strength=0.2)
    entries = np.concatenate([upper, lower])
    assert_frequency(entries != 0, 0.3)
    assert_frequency(upper * lower > 0, 0.3**2 / 2)
    assert stats.kstest(entries[entries != 0], stats.norm(scale=0.2).cdf).pvalue > 1e-4


def test_mix():
    mix = {"competition": 1, "mutualism": 2, "predation": 4, "commensalism": 0, "amensalism": 3}
    upper, lower = pairs(connectance=0.5, strength=0.2, mix=mix)
    shares = {(0, 0): 0.5, (-1, -1): 0.05, (1, 1): 0.1, (1, -1): 0.1, (-1, 1): 0.1}
    shares |= {(1, 0): 0, (0, 1): 0, (-1, 0): 0.075, (0, -1): 0.075}
    for (first, second), share in shares.items():
        assert_frequency((np.sign(upper) == first) & (np.sign(lower) == second), share)
    assert stats.kstest(abs(upper[upper != 0]), stats.halfnorm(scale=0.2).cdf).pvalue > 1e-4
    both = upper * lower != 0
    assert_frequency(abs(upper[both]) > abs(lower[both]), 0.5)


def test_one_type():
    upper, lower = pairs(mix="commensalism")
    assert (np.sign(upper) + np.sign(lower) == 1).all()


def test_seeds_keys_and_members_agree():
    single = lv.random_community(SIZE, key=7)
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7)):
        assert_array_equal(lv.random_community(SIZE, key=key).A, single.A)
    batch = lv.random_community(SIZE, key=7, members=MEMBERS)
    assert_array_equal(batch.A[0], single.A)
    assert_array_equal(batch.r, np.ones((MEMBERS, SIZE)))
    assert (batch.A[1] != single.A).any()
    assert (lv.random_community(SIZE, key=8).A != single.A).any()


def test_self_limitation_growth_and_equilibrium():
    x = np.linspace(1, 2, SIZE)
    model = lv.random_community(SIZE, key=1, self_limitation=2 * x, equilibrium=x)
    assert_array_equal(np.diag(model.A), -2 * x)
    assert_allclose(np.linalg.solve(model.A, -model.r), x, rtol=1e-12)
    assert_array_equal(lv.random_community(SIZE, key=1, growth=-x).r, -x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be a whole number"),
        ({"members": 2.5}, "members must be a whole number"),
        ({"size": 10**6}, "the limit is"),
        ({"key": -1}, "key must be"),
        ({"key": None}, "key must be"),
        ({"connectance": 1.5}, "at most 1"),
        ({"strength": -1}, "zero or positive"),
        ({"mix": "predator"}, "Did you mean 'predation'"),
        ({"mix": {"predation": 0}}, "positive weight"),
        ({"mix": {"predation": -1}}, "zero or positive"),
        ({"growth": [1, 2]}, "one for each of the 40"),
        ({"equilibrium": 0}, "must be positive"),
        ({"growth": 1, "equilibrium": 1}, "not both"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.random_community(**{"size": SIZE, "key": 0, **options})
