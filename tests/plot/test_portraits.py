"""The phase line, the views of three species, the trace-determinant chart and the graph."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv

CORNERS = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])
MAY_LEONARD = lv.MayLeonard(alpha=0.8, beta=1.3)
HOLLING = lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5)


def drawn(ax, label):
    lines = [line for line in ax.lines if line.get_gid() == label]
    return [np.transpose(getattr(line, "get_data_3d", line.get_data)()) for line in lines]


def edges(ax):
    """(label, source, target) of each edge, by the names nearest to its ends."""
    places = {text.get_text(): np.array(text.get_position()) for text in ax.texts}

    def nearest(point):
        return min(places, key=lambda name: np.linalg.norm(places[name] - point))

    return {
        (edge.get_gid(), *map(nearest, edge._path_original.vertices[[0, -1]]))
        for edge in ax.patches
        if edge.get_gid()
    }


@pytest.mark.parametrize(
    ("model", "stable", "signs"),
    [
        (lv.Allee(r=4, k=4), [0], [-1, 1]),
        pytest.param(lv.Allee(r=3, k=4, c=1), [0, 3], [-1, 1, -1], marks=pytest.mark.exhaustive),
    ],
)
def test_phase_line(ax, model, stable, signs):
    assert lv.plot.phase_line(model, ax=ax) is ax
    x, growth = drawn(ax, "growth")[0].T
    r, k, c = map(float, model.parameters.values())
    np.testing.assert_allclose(growth, x * (-r + k * x - c * x**2), atol=1e-12)
    np.testing.assert_allclose(drawn(ax, "stable")[0][:, 0], stable)
    np.testing.assert_allclose(drawn(ax, "unstable")[0], [[1, 0]])
    heads = [head._posA_posB for head in ax.patches]
    assert [np.sign(tip[0] - tail[0]) for tail, tip in heads] == signs


def test_a_line_of_equilibria(ax):
    lv.plot.phase_line(lv.Logistic(r=0, k=1), ax=ax, xlim=(0, 5))
    assert np.ptp(drawn(ax, "equilibria")[0], axis=0).tolist() == [5, 0]
    assert not ax.patches


def test_may_leonard_spirals_out_to_its_heteroclinic_cycle():
    ax = Figure(layout="constrained").add_subplot(projection="3d")
    assert lv.plot.phase_space(MAY_LEONARD, ax=ax) is ax
    ends = [(curve[0].argmax(), curve[-1].argmax()) for curve in drawn(ax, "invasion")]
    # With alpha < 1, species i invades species i + 1.
    assert sorted(ends) == [(0, 2), (1, 0), (2, 1)]
    (orbit,) = drawn(ax, "orbit")
    np.testing.assert_allclose(orbit[0], 1 / 3.1, rtol=0.1)
    assert (orbit.max(axis=0) > 0.99).all()
    ax.figure.savefig(io.BytesIO())


def test_the_simplex_shows_a_conserved_product_of_shares(ax):
    lv.plot.simplex(lv.MayLeonard(alpha=0.7, beta=1.3), ax=ax, starts=[[0.2, 0.4, 1.4]])
    (orbit,) = drawn(ax, "orbit")
    shares = np.linalg.solve(np.vstack([CORNERS.T, np.ones(3)]), [*orbit.T, np.ones(len(orbit))])
    np.testing.assert_allclose(shares.prod(axis=0), 0.1 * 0.2 * 0.7, rtol=1e-6)
    np.testing.assert_allclose(drawn(ax, "saddle")[0], CORNERS, atol=1e-12)
    np.testing.assert_allclose(drawn(ax, "undecided")[0], [CORNERS.mean(axis=0)])


@pytest.mark.exhaustive
def test_three_mutualists_that_blow_up_stay_in_the_box():
    ax = Figure().add_subplot(projection="3d")
    lv.plot.phase_space(lv.GLV(r=np.ones(3), A=1 - 2 * np.eye(3)), ax=ax)
    assert np.concatenate(drawn(ax, "orbit")).max() <= ax.get_xlim()[1] < 10


def test_trace_and_determinant(ax):
    lv.plot.trace_determinant(lv.PredatorPrey(a=5, b=1, c=2, d=1, k=5), ax=ax)
    np.testing.assert_allclose(drawn(ax, "saddle")[0], [[3, -10], [-2, -15]])
    np.testing.assert_allclose(drawn(ax, "stable")[0], [[-2, 6]])
    trace, determinant = np.concatenate(drawn(ax, "repeated eigenvalues")).T
    np.testing.assert_allclose(trace**2, 4 * determinant)
    assert {"(0, 0)", "(5, 0)", "(2, 3)"} < {text.get_text() for text in ax.texts}


def test_edges_point_at_the_affected_species(ax):
    model = lv.GLV(r=[1, 1, 1], A=[[-1, -2, 0], [3, 0, 0], [0, 1, 0]], species=["a", "b", "$_{$"])
    lv.plot.interaction_graph(model, ax=ax)
    expected = {("harms", "a", "a"), ("harms", "b", "a"), ("helps", "a", "b")}
    assert edges(ax) == expected | {("helps", "b", "$_{$")}
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(("prey", "own"), [(0.1, "helps"), (0.9, "harms")])
def test_signs_at_a_state_are_those_of_per_capita_growth(ax, prey, own):
    # The prey's effect on itself is a y/(h + x)^2 - r/k, and the predator has none.
    lv.plot.interaction_graph(HOLLING, at=[prey, 0.7], ax=ax)
    assert edges(ax) == {(own, "x", "x"), ("helps", "x", "y"), ("harms", "y", "x")}


@pytest.mark.parametrize(
    ("name", "model", "options", "message"),
    [
        ("phase_line", HOLLING, {}, "Use plot.phase_plane"),
        ("simplex", HOLLING, {}, "Use plot.phase_plane"),
        ("trace_determinant", MAY_LEONARD, {}, "draws 2 species"),
        ("phase_space", MAY_LEONARD, {}, 'projection="3d"'),
        ("simplex", MAY_LEONARD, {"starts": [0, 0, 0]}, "no shares"),
        ("interaction_graph", HOLLING, {}, "give one with at="),
        ("interaction_graph", HOLLING, {"at": [1, 0]}, "every species present"),
        ("interaction_graph", MAY_LEONARD, {"at": [1, 1, 1]}, "would be ignored"),
        ("interaction_graph", lv.GLV(r=np.ones(41), A=np.eye(41)), {}, "Use plot.interactions"),
    ],
)
def test_bad_input(ax, name, model, options, message):
    with pytest.raises(lv.InputError, match=message):
        getattr(lv.plot, name)(model, ax=ax, **options)
