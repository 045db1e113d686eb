import dataclasses
import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import lvjax as lv

ENRICHED = lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5)
SWITCH = lv.Switch(a=0.05, b=0.5)
FOLDS = [0.4352071344, 0.5528062501]


@pytest.fixture(scope="module")
def enrichment():
    return lv.diagram(ENRICHED, "k", (0.1, 3))


@pytest.fixture(scope="module")
def switch():
    return lv.diagram(SWITCH, "b", (0, 1))


@pytest.fixture(scope="module")
def cusp(switch):
    return lv.follow(SWITCH, switch.points[0], "a", (0, 0.15))


def lines(ax, name):
    return [line for line in ax.lines if line.get_gid() == name]


def drawn(ax, name):
    return [line.get_xydata() for line in lines(ax, name)]


def extents(ax, name):
    return sorted((xy[:, 0].min(), xy[:, 0].max()) for xy in drawn(ax, name))


def test_the_style_changes_exactly_at_the_bifurcations(enrichment, ax):
    assert lv.plot.diagram(enrichment, species="x", ax=ax) is ax
    np.testing.assert_allclose(extents(ax, "stable equilibrium"), [(0.1, 0.3), (0.3, 0.9)], 1e-8)
    np.testing.assert_allclose(
        extents(ax, "unstable equilibrium"), [(0.1, 3), (0.3, 3), (0.9, 3)], 1e-8
    )
    stable, unstable = lines(ax, "stable equilibrium"), lines(ax, "unstable equilibrium")
    assert not any(line.is_dashed() for line in stable)
    assert all(line.is_dashed() and line.zorder < stable[0].zorder for line in unstable)
    k, x = np.concatenate(drawn(ax, "stable equilibrium")).T
    np.testing.assert_allclose(x, np.minimum(k, 0.3), 1e-7)
    np.testing.assert_allclose(drawn(ax, "supercritical hopf"), [[[0.9, 0.3]]], 1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("k", "x")
    assert ax.get_ylim()[0] < 0 and ax.get_ylim()[1] > 3


def test_the_envelope_opens_at_the_hopf_point_and_reaches_the_trough(enrichment, ax):
    lv.plot.diagram(enrichment.cycles[0], species="x", log=True, ax=ax)
    least, greatest = drawn(ax, "stable cycle")
    np.testing.assert_allclose([least[0], greatest[0]], [[0.9, np.log10(0.3)]] * 2, 1e-8)
    np.testing.assert_allclose(least[-1], [3, np.log10(7.495544e-6)], 1e-6)
    assert (greatest[1:, 1] > least[1:, 1]).all()
    assert ax.get_ylim()[0] < least[-1, 1]


def test_periods(enrichment, ax):
    (line,) = drawn(lv.plot.diagram(enrichment, period=True, ax=ax), "stable cycle")
    np.testing.assert_allclose(line[[0, -1]], [[0.9, 15.390597962], [3, 38.139273965]], 1e-6)
    assert not drawn(ax, "stable equilibrium") and not drawn(ax, "branch")


def test_a_fold_of_cycles_is_marked_on_both_sides_of_the_envelope(enrichment, ax):
    cycles, row = enrichment.cycles[0], 10
    fold = dataclasses.replace(
        enrichment.points[1],
        kind="cycle_fold",
        value=cycles.values[row],
        period=cycles.periods[row],
    )
    stability = np.array(["unstable"] * row + ["neutral"] + ["stable"] * (len(cycles) - row - 1))
    folded = dataclasses.replace(
        cycles, points=(fold,), stability=stability, ends=("hopf", "diverging period")
    )
    lv.plot.diagram(folded, species="y", ax=ax)
    sides = [[fold.value, cycles.greatest[row, 1]], [fold.value, cycles.least[row, 1]]]
    np.testing.assert_array_equal(drawn(ax, "cycle fold"), [sides])
    assert extents(ax, "unstable cycle") == [(cycles.values[0], fold.value)] * 2
    assert extents(ax, "stable cycle") == [(fold.value, cycles.values[-1])] * 2
    np.testing.assert_allclose(extents(ax, "divergence"), [(3, 3)])


def test_a_family_of_centres_has_a_style_of_its_own(switch, ax):
    branch = switch.branches[0]
    lv.plot.diagram(branch, ax=ax)
    lv.plot.diagram(dataclasses.replace(branch, stability=np.full(len(branch), "neutral")), ax=ax)
    styles = [lines(ax, f"{word} equilibrium")[0] for word in ("stable", "unstable", "neutral")]
    assert len({(line.is_dashed(), line.get_linewidth()) for line in styles}) == 3


def test_an_unbounded_branch_leaves_the_folds_in_sight(switch, ax):
    lv.plot.diagram(switch, ax=ax)
    np.testing.assert_allclose(extents(ax, "unstable equilibrium"), [FOLDS], 1e-8)
    assert np.concatenate(drawn(ax, "stable equilibrium")).max() > 1e3
    assert 2 < ax.get_ylim()[1] < 25


@pytest.mark.parametrize("seed", range(3))
def test_crowded_labels_do_not_collide(switch, seed):
    places = [0.5, 5] + np.random.default_rng(seed).normal(size=(6, 2)) * [0.01, 0.2]
    points = [dataclasses.replace(switch.points[0], value=b, x=np.array([x])) for b, x in places]
    figure = Figure(figsize=(5 + seed, 3), dpi=72 * (1 + seed), layout="constrained")
    ax = lv.plot.diagram(dataclasses.replace(switch, points=points), ax=figure.subplots())
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) == 6
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_plane_holds_the_fold_curve_and_its_cusp(cusp, ax):
    swapped = dataclasses.replace(cusp, parameters=("a", "b"), values=cusp.values[:, ::-1])
    lv.plot.diagram([cusp, swapped], ax=ax)
    x = cusp.xs[:, 0]
    exact = np.column_stack([2 * x, x**2 * (1 - x**2)]) / (1 + x[:, None] ** 2) ** 2
    np.testing.assert_allclose(drawn(ax, "fold curve"), [exact] * 2, atol=1e-7)
    np.testing.assert_allclose(drawn(ax, "cusp"), [[[3 * 3**0.5 / 8, 1 / 8]] * 2], 1e-7)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")


def test_a_hopf_curve_changes_style_at_its_point_whatever_the_rounding(cusp, ax):
    row = cusp.values[:, 1].argmax()
    coefficients = np.arange(len(cusp.values)) - row + 1e-12
    lv.plot.diagram(
        dataclasses.replace(cusp, kind="hopf", lyapunov_coefficients=coefficients), ax=ax
    )
    (solid,), (dashed,) = (lines(ax, f"Hopf, {s}critical curve") for s in ("super", "sub"))
    assert dashed.is_dashed() and not solid.is_dashed()
    np.testing.assert_array_equal(solid.get_xydata(), cusp.values[: row + 1])
    np.testing.assert_array_equal(dashed.get_xydata(), cusp.values[row:])


def test_names_stay_text(enrichment, ax):
    odd = dataclasses.replace(enrichment, parameter="$_{$", species=("$^{$", "_y"))
    FigureCanvasAgg(lv.plot.diagram(odd, ax=ax).figure).draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["$^{$", "_y"]


def test_refusals(switch, enrichment, cusp, ax):
    elsewhere = dataclasses.replace(cusp, parameters=("b", "c"))
    for result, options, message in [
        (SWITCH, {}, "needs a diagram"),
        ([], {}, "needs a diagram"),
        (switch, {"species": "z"}, "species"),
        (switch, {"period": True}, "needs cycles"),
        (enrichment, {"period": True, "species": "x"}, "not both"),
        (cusp, {"species": "x"}, "do not apply"),
        ([cusp, elsewhere], {}, "same two parameters"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.plot.diagram(result, ax=ax, **options)
