import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import lvjax as lv
from lvjax.sweeps.sobol import estimate

# The partial variances of Ishigami's function, for inputs uniform on (-pi, pi).
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL = np.array([[V1, V2, 0], [V1 + V13, V2, V13]]) / (V1 + V2 + V13)


def ishigami(x, sin=np.sin):
    return sin(x[0]) + 7 * sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * sin(x[0])


class Growth(lv.Model):
    species = ("x",)
    p: np.ndarray = lv.parameter(axes="input")

    def per_capita(self, t, x):
        return [ishigami(self.p, jnp.sin)]


def outputs(sol):
    growth = sol.log_xs[-1, 0]
    return {"growth": growth, "constant": 1, "faint": 1 + 1e-12 * growth, "huge": 1e200 * growth}


@pytest.fixture(scope="module")
def indices():
    ranges = {f"p[{i}]": (-np.pi, np.pi) for i in range(3)}
    model = Growth(p=np.zeros(3))
    return lv.sobol_indices(model, 1, [0, 1], ranges=ranges, reduce=outputs, chunk_size=999)


def test_indices_match_the_closed_form(indices):
    table = indices["growth"]
    for kind, exact in [("first", FIRST), ("total", TOTAL)]:
        np.testing.assert_allclose(table[kind], exact, atol=0.02)
        assert ((table[f"{kind}_low"] < exact) & (exact < table[f"{kind}_high"])).all()
    np.testing.assert_allclose(indices["huge"], table, atol=1e-12)


def test_indices_and_intervals_match_scipys(indices):
    f = ishigami([indices.sweep[name] for name in indices.parameters]).T
    theirs = stats.sobol_indices(func={"f_A": f[:1], "f_B": f[1:2], "f_AB": f[2:, None]}, n=4096)
    np.testing.assert_allclose(indices.first[0], theirs.first_order, atol=1e-9)
    np.testing.assert_allclose(indices.total[0], theirs.total_order, atol=1e-9)

    def statistic(rows):
        picked = {"f_A": f[:1, rows], "f_B": f[1:2, rows], "f_AB": f[2:, None, rows]}
        found = stats.sobol_indices(func=picked, n=4096)
        return found.first_order, found.total_order

    resampled = list(map(statistic, np.random.default_rng(0).integers(4096, size=(400, 4096))))
    widths = np.diff([indices.first_interval[0], indices.total_interval[0]])[..., 0]
    np.testing.assert_allclose(widths, 2 * 1.96 * np.std(resampled, axis=0), rtol=0.15)


def test_intervals_cover_the_truth_as_often_as_they_say():
    covered = []
    for a, b in np.random.default_rng(0).uniform(-np.pi, np.pi, (500, 2, 3, 1024)):
        points = [a, b, *(np.where(np.arange(3)[:, None] == i, b, a) for i in range(3))]
        found = estimate(np.column_stack(list(map(ishigami, points))))
        covered.append(np.abs(found[::2] - [FIRST, TOTAL]) < 1.96 * found[1::2])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_an_output_without_real_variance_says_so(indices):
    assert indices["constant"].isna().all(axis=None)
    assert "No variance was found in constant," in str(indices)
    assert "The variance of faint may be only the solver's error" in str(indices)


def test_failed_members_are_never_left_out(tmp_path):
    def indices(**options):
        ranges = {"k": (0.2, 1), "x0[x]": (0.4, 2)}
        model = lv.Allee(r=1, k=1)
        return lv.sobol_indices(
            model, 1, [0, 1], ranges=ranges, samples=64, out=tmp_path, **options
        )

    with pytest.raises(lv.ComputationError, match=r"of 256 members .*blow-up.* would bias"):
        indices()
    unfinished = indices(throw=False)
    assert not unfinished.ok
    assert np.isnan([unfinished.first, unfinished.total]).all()

    filled = indices(fill=50)
    k, x0 = filled.sweep["k"].T, filled.sweep["x0[x]"].T
    inverse = k + (1 / x0 - k) * np.e
    f = np.where(inverse > 0, 1 / inverse, 50)
    theirs = stats.sobol_indices(func={"f_A": f[:1], "f_B": f[1:2], "f_AB": f[2:, None]}, n=64)
    np.testing.assert_allclose(filled.total[0], theirs.total_order, rtol=1e-4)
    assert "They count as 50." in str(filled)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"samples": 1000}, "such as 1024"), ({"level": 95}, "level"), ({"fill": np.nan}, "finite")],
)
def test_bad_input(options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.sobol_indices(lv.Allee(r=1, k=1), 1, [0, 1], ranges={"k": (0, 1)}, **options)


def test_bars_show_the_indices_largest_first(indices):
    ax = lv.plot.sobol_indices(indices, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["p[0]", "p[1]", "p[2]"]
    widths = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(widths, [*FIRST, *TOTAL], atol=0.02)
    with pytest.raises(lv.InputError, match="no indices of constant"):
        lv.plot.sobol_indices(indices, "constant")
