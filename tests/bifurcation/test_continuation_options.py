"""The rarer bifurcations of cycles, and the options of continuation and of slow sweeps."""

import jax.numpy as jnp
import numpy as np
import pytest
from bifurcating import RM, SWITCH

import lvjax as lv

NOISY = lv.Scenario(SWITCH.replace(b=0.3), noise=lv.Noise(additive=0.01))
FOLDS = [0.5528062501, 0.4352071344]


class Circles(lv.Model):
    """The logs of x and y circle at the radius sqrt(m), with the period 2 pi.

    Along that cycle the logs of u and v spiral at the rate m - 1/4, and z invades at m - 1/2.
    """

    species = ("x", "y", "u", "v", "z")
    m: float = lv.parameter()

    def per_capita(self, t, x):
        logs = jnp.log(x[:4])
        squared = logs[:2] @ logs[:2]
        growth = jnp.repeat(jnp.stack([self.m - squared, squared - 0.25]), 2)
        turning = np.kron(np.diag([1, 0.3]), [[0, -1], [1, 0]])
        return jnp.append(growth * logs + turning @ logs, squared - 0.5 - x[4])


@pytest.fixture(scope="module")
def circles():
    (hopf,) = lv.equilibrium_branch(Circles(m=-0.1), "m", (-0.1, 0.6), [1, 1, 1, 1, 0]).points
    return lv.cycle_branch(hopf, (-0.1, 0.6))


def test_a_branch_says_when_it_ran_out_of_points():
    branch = lv.equilibrium_branch(SWITCH, "b", (0.3, 0.8), 1.4, max_stride=1e-4)
    assert "too many points" in branch.ends
    # What it did cover is right: a - b x + x^2 / (1 + x^2) = 0.
    x = branch.xs[:, 0]
    np.testing.assert_allclose(0.05 + x**2 / (1 + x**2), branch.values * x, rtol=1e-7)


def test_a_torus_and_the_invasion_of_a_cycle(circles):
    found = {(point.kind, round(float(point.value), 6)) for point in circles.points}
    assert found == {("torus", 0.25), ("cycle_branch", 0.5)}
    np.testing.assert_allclose(circles.periods, 2 * np.pi, rtol=1e-7)


def test_a_torus_is_listed_once(circles):
    assert [point.kind for point in circles.points] == ["torus", "cycle_branch"]


def test_a_diagram_without_its_cycles():
    found = lv.diagram(RM, "k", (0.1, 3), cycles=False)
    assert not found.cycles and [point.value for point in found.points] == pytest.approx([0.3, 0.9])


@pytest.mark.parametrize(
    "values",
    [
        lambda **stride: lv.diagram(SWITCH, "b", (0.3, 0.8), **stride).branches[0].values,
        lambda **stride: lv.equilibrium_branch(SWITCH, "b", (0.3, 0.8), 1.4, **stride).values,
        lambda **stride: (
            lv.cycle_branch(lv.find_hopf(RM, "k", [0.3, 0.4]), (0.1, 1), **stride).values
        ),
        lambda **stride: (
            lv.follow(SWITCH, lv.find_fold(SWITCH, "b", 1.4), "a", (0.01, 0.2), **stride).values
        ),
    ],
    ids=["diagram", "equilibrium_branch", "cycle_branch", "follow"],
)
def test_a_shorter_stride_samples_the_same_branch_more_finely(values):
    usual, fine = values(), values(max_stride=0.004)
    assert len(fine) > 1.5 * len(usual)
    np.testing.assert_allclose(fine[[0, -1]], usual[[0, -1]], rtol=1e-7)


def test_a_hopf_curve_has_its_frequencies_and_coefficients():
    curve = lv.follow(RM, lv.find_hopf(RM, "k", [0.3, 0.4]), "h", (0.2, 0.4))
    k, h = curve.values.T
    # A change of h is one of units, in which the coefficient is an inverse square.
    np.testing.assert_allclose(k, 3 * h, rtol=1e-8)
    np.testing.assert_allclose(curve.frequencies, 6**-0.5, rtol=1e-8)
    np.testing.assert_allclose(curve.lyapunov_coefficients, -2.72165527 * (0.3 / h) ** 2, rtol=1e-6)


def test_each_of_several_paths_jumps_near_the_folds():
    found = lv.hysteresis(NOISY, "b", (0.3, 0.7), 3, duration=20_000, key=0, dt=0.25, members=2)
    np.testing.assert_allclose([found.up.jump, found.down.jump], np.c_[FOLDS, FOLDS], atol=0.008)
    assert found.up[1].jump == found.up.jump[1] != found.up.jump[0]


def test_a_sweep_settles_first_and_takes_the_options_of_a_run():
    def sweep(**options):
        return lv.hysteresis(SWITCH, "b", (0.3, 0.7), 2, duration=2000, **options)

    stages, resting = [], np.roots([-0.3, 1.05, -0.3, 0.05]).real.max()
    assert sweep(settle=0).up.xs[0] == pytest.approx(2)
    settled = sweep(progress=lambda *stage: stages.append(stage))
    assert settled.up.xs[0] == pytest.approx(resting) and stages
    for options in {"rtol": 1e-4}, {"atol": 1e-4}:
        assert 1e-7 < np.abs(sweep(**options).up.xs - settled.up.xs).max() < 0.05
    with pytest.raises(lv.ComputationError, match="step limit"):
        sweep(max_steps=10)


def test_surrogates_follow_their_seed():
    series = np.random.default_rng(0).normal(size=200)
    first, same, other = (
        lv.early_warnings(series, surrogates=199, seed=seed).variance_p for seed in (1, 1, 2)
    )
    assert first == same != other and abs(first - other) < 0.2
