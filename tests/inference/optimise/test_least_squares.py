import numpy as np
import pytest

from lvjax.inference.optimise.least_squares import solve


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("strength", [0.0, 0.02, 2.0])
def test_solutions_meet_the_optimality_conditions(rows, strength):
    rng = np.random.default_rng(rows)
    features = rng.normal(size=(50, rows, 12)) + 3
    gram = features.mT @ features + 1e-3 * (strength == 0) * np.eye(12)
    moments = np.einsum("kri,kr->ki", features, rng.normal(size=(50, rows)))
    lower = rng.choice([-np.inf, -np.inf, -0.1, 0, 0.05], moments.shape)
    upper = rng.choice([np.inf, np.inf, 0.05], moments.shape)

    b, solved = solve(gram, moments, np.full(12, strength), lower, upper, 0 * moments, 1e-10)

    assert solved.all() and (lower <= b).all() and (b <= upper).all()
    gradient = np.einsum("kij,kj->ki", gram, b) - moments
    rising = gradient + strength * np.where(b >= 0, 1, -1)
    falling = -gradient + strength * np.where(b <= 0, 1, -1)
    assert rising[b < upper].min() > -1e-6
    assert falling[b > lower].min() > -1e-6
