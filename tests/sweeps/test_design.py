import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lvjax.sweeps.design import GridDesign, SaltelliDesign, SampleDesign

RANGES = {"a": (-1, 3), "b": (0.01, 100, "log")}
DESIGNS = [
    GridDesign({"a": np.arange(16), "b": np.arange(4), "c": [3, 1, 2, 0]}),
    *(SampleDesign(RANGES, 256, sampling, 3) for sampling in ("sobol", "random")),
    *(SaltelliDesign(RANGES, 64, sampling, 3) for sampling in ("sobol", "random")),
]


@given(st.sampled_from(DESIGNS), st.integers(0, 255), st.integers(1, 256))
def test_any_stretch_is_a_slice_of_the_whole(design, start, length):
    stop = min(start + length, 256)
    stretch = design.points(start, stop)
    np.testing.assert_array_equal(stretch, design.points(0, 256)[start:stop])


def test_the_end_of_a_huge_design_is_made_alone():
    grid = GridDesign({name: np.arange(1000) for name in "abc"})
    assert grid.points(10**9 - 2, 10**9).tolist() == [[999, 999, 998], [999, 999, 999]]
    assert SampleDesign(RANGES, 10**9, "random", 0).points(10**9 - 2, 10**9).shape == (2, 2)


def test_random_points_are_uniform_and_log_uniform():
    a, b = SampleDesign(RANGES, 4096, "random", 0).points(0, 4096).T
    assert stats.kstest(a, stats.uniform(-1, 4).cdf).pvalue > 0.01
    assert stats.kstest(b, stats.loguniform(0.01, 100).cdf).pvalue > 0.01


def test_sobol_points_fill_every_stratum_once_and_follow_the_seed():
    a, b = SampleDesign(RANGES, 256, "sobol", 0).points(0, 256).T
    for unit in ((a + 1) / 4, (np.log10(b) + 2) / 4):
        assert sorted(np.floor(256 * unit)) == list(range(256))
    assert SampleDesign(RANGES, 256, "sobol", 1).points(0, 1)[0, 0] != a[0]


@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_saltelli_mixes_one_parameter_at_a_time_and_keeps_the_noise(sampling):
    design = SaltelliDesign(RANGES, 64, sampling, 0)
    a, b, first, second = design.points(4, 8)
    assert (a != b).all()
    assert (first.tolist(), second.tolist()) == ([b[0], a[1]], [a[0], b[1]])
    assert design.noise_streams(np.arange(4, 8)).tolist() == [4, 5, 4, 4]
