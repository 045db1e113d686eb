import jax
import numpy as np
import pytest

from lvjax.models.scenario.fourier import cosine, sine


@pytest.mark.parametrize(("ours", "theirs"), [(sine, np.sin), (cosine, np.cos)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_error_is_that_of_rounding_the_angle(ours, theirs, dtype):
    rng = np.random.default_rng(0)
    angles = (rng.normal(size=4000) * 10 ** rng.uniform(-3, 4, 4000)).astype(dtype)
    found = ours(angles)
    allowed = 3 * np.finfo(dtype).eps * (1 + np.abs(angles))
    assert found.dtype == dtype and np.all(np.abs(found - theirs(angles.astype(float))) < allowed)


def test_a_small_sine_keeps_its_digits():
    np.testing.assert_allclose(sine(np.array([1e-200, -1e-9])), [1e-200, -1e-9], rtol=1e-15)


@pytest.mark.parametrize("angle", [0, np.pi / 2, -np.pi / 2, 2.0])
def test_derivatives_hold_at_the_folds_too(angle):
    slope, bend = jax.grad(sine), jax.grad(jax.grad(sine))
    found = slope(float(angle)), bend(float(angle))
    np.testing.assert_allclose(found, (np.cos(angle), -np.sin(angle)), atol=1e-15)
