import numpy as np
import pytest

import lvjax as lv
from lvjax.analysis.settling import Trajectory, even_times, until_settled
from lvjax.integrate.options import make_options
from lvjax.integrate.solution import Code

# The shapes and options of `fate`, whose compilation these tests share.
OPTIONS = make_options(rtol=1e-10, max_steps=3_000_000, mode="forward")


@pytest.mark.parametrize(
    ("limit", "growth", "ends"), [(20, 2, [3, 6, 12, 20]), (48, 4, [3, 12, 48]), (2, 2, [2])]
)
def test_a_run_is_lengthened_up_to_its_limit(limit, growth, ends):
    seen = []
    assert until_settled(seen.append, 3, limit, growth=growth) is None
    assert seen == ends


def test_the_first_finding_ends_the_run_even_if_it_is_zero():
    assert until_settled(lambda end: end - 4 if end >= 4 else None, 1, 100) == 0


def test_a_trajectory_goes_on_from_below_the_float_range():
    run = Trajectory(lv.GLV(r=[-1, 0], A=np.zeros((2, 2))), np.ones(2), OPTIONS)
    run.advance(even_times(1000))
    window = run.advance(even_times(1000))
    assert run.time == 2000 and window.xs[0, 0] == 0
    np.testing.assert_allclose(window.logs[:, 0], -window.ts, rtol=1e-10)
    run.restart(np.array([-3000.0, 0]), np.array([True, False]))
    np.testing.assert_allclose(run.sample(even_times(1)).logs[-1], [-3001, -np.inf], rtol=1e-10)


def test_a_trajectory_stays_where_it_was_after_a_failure():
    # On the diagonal x' = x (x - 1), which reaches infinity from 2 at t = log 2.
    run = Trajectory(lv.GLV(r=[-1, -1], A=[[-1, 2], [2, -1]]), np.full(2, 2.0), OPTIONS)
    run.advance(even_times(0.5))
    window = run.advance(even_times(1))
    assert window.code == Code.BLOW_UP and window.stop == pytest.approx(np.log(2))
    assert run.time == 0.5 and np.isnan(window.xs[-1]).all()
