import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv
from lvjax.analysis.plane.frame import Frame
from lvjax.analysis.plane.loops import limit_cycles
from lvjax.analysis.plane.nullclines import nullclines

RIVALS = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
CLASSIC = lv.GLV(r=[1.5, -3], A=[[0, -1], [1, 0]])


def drawn(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == label]


def points(ax, label):
    return np.concatenate(drawn(ax, label))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_heads_follow_the_flow(ax, model):
    assert ax.patches
    size = np.array([ax.get_xlim()[1], ax.get_ylim()[1]])
    for head in ax.patches:
        tail, tip = np.array(head._posA_posB)
        flow, way = np.asarray(model.vector_field(0, (tail + tip) / 2)) / size, (tip - tail) / size
        assert flow @ way > 0


def test_mutual_exclusion(ax):
    assert lv.plot.phase_plane(RIVALS, ax=ax) is ax
    np.testing.assert_allclose(points(ax, "stable"), [[3, 0], [0, 2]])
    np.testing.assert_allclose(points(ax, "unstable"), [[0, 0]])
    np.testing.assert_allclose(points(ax, "saddle"), [[1, 1]])
    for i, name in enumerate(RIVALS.species):
        line, axis = drawn(ax, f"{name} nullcline")
        np.testing.assert_allclose(line @ -np.asarray(RIVALS.A)[i], RIVALS.r[i], rtol=1e-10)
        assert line.min(axis=0).max() < 1e-6
        assert not axis[:, i].any()
    ends = sorted(curve[-1].round(3).tolist() for curve in drawn(ax, "unstable manifold"))
    assert ends == [[0, 2], [3, 0]]
    assert 3 < ax.get_xlim()[1] < 4
    assert 2 < ax.get_ylim()[1] < 3
    assert_heads_follow_the_flow(ax, RIVALS)

    (arrows,) = ax.collections
    x, y = arrows.X + arrows.U / 2, arrows.Y + arrows.V / 2
    flow = np.array([x * (3 - x - 2 * y), y * (2 - x - y)])
    way = np.array([arrows.U, arrows.V])
    np.testing.assert_allclose(way / np.hypot(*way), flow / np.hypot(*flow), atol=1e-9)


@pytest.mark.parametrize("log", [False, True])
def test_the_separatrix_of_equal_rates_is_a_ray(ax, log):
    # (log y/x)' = y - 2x, so the line y = 2x is invariant.
    lv.plot.phase_plane(lv.GLV(r=[1, 1], A=[[-1, -2], [-3, -1]]), ax=ax, log=log)
    below, above = sorted(drawn(ax, "stable manifold"), key=lambda curve: curve[0, 0])
    for branch in below, above:
        np.testing.assert_allclose(branch[:, 1], branch[:, 0] * 2, rtol=1e-6)
        np.testing.assert_allclose(branch[-1], [0.2, 0.4], rtol=1e-4)
    assert below[0, 0] < 0.005
    assert above[0, 1] > ax.get_ylim()[1]


def test_closed_orbits_are_nested_level_sets(ax):
    lv.plot.phase_plane(CLASSIC, ax=ax)
    levels = []
    for x, y in map(np.transpose, drawn(ax, "orbit")):
        level = x - 3 * np.log(x) + y - 1.5 * np.log(y)
        assert np.ptp(level) < 1e-6
        np.testing.assert_allclose([x[0], y[0]], [x[-1], y[-1]], rtol=1e-6)
        assert x.max() < ax.get_xlim()[1]
        assert y.max() < ax.get_ylim()[1]
        levels.append(level[0])
    assert len(levels) == 5
    assert (np.diff(levels) > 0).all()
    np.testing.assert_allclose(points(ax, "centre"), [[3, 1.5]])
    assert_heads_follow_the_flow(ax, CLASSIC)


def test_log_axes_hold_the_trough_of_a_given_start(ax):
    model = lv.GLV(r=[1, -1], A=[[0, -1], [1, 0]])
    lv.plot.phase_plane(model, ax=ax, starts=[60, 1], log=True)
    (orbit,) = drawn(ax, "orbit")
    assert np.log(orbit[:, 0].min()) == pytest.approx(-55.905655, abs=0.02)
    assert 1e-28 < ax.get_xlim()[0] < orbit[:, 0].min()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert not drawn(ax, "saddle")


def test_the_picture_is_the_same_in_any_units():
    rng = np.random.default_rng(1)
    for _ in range(6):
        r, A = rng.normal(size=2), rng.normal(size=(2, 2)) - np.eye(2)
        units, rate = 10 ** rng.uniform(-9, 9, 2), 10 ** rng.uniform(-6, 6)
        one, other = (
            lv.plot.phase_plane(model, ax=Figure().subplots(), orbits=False)
            for model in (lv.GLV(r=r, A=A), lv.GLV(r=r * rate, A=A * rate / units))
        )
        tops = [np.array([ax.get_xlim()[1], ax.get_ylim()[1]]) for ax in (one, other)]
        np.testing.assert_allclose(tops[1] / units, tops[0], rtol=0.02)
        assert legend(one) == legend(other)


def test_orbits_that_blow_up_leave_the_frame(ax):
    model = lv.GLV(r=[1, 1], A=[[-1, 2], [1.5, -1]])
    lv.plot.phase_plane(model, ax=ax, starts=[[0.5, 0.5], [2, 0]])
    escaping, on_axis = drawn(ax, "orbit")
    assert ax.get_xlim()[1] < 5 < escaping[-1, 0] < np.inf
    np.testing.assert_allclose(on_axis[-1], [1, 0], rtol=1e-5)
    ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("r", "A", "line"),
    [([1, 2], [[-1, -2], [-2, -4]], (1, 2, 1)), ([0, -1], [[0, -1], [1, 0]], (0, 1, 0))],
)
def test_a_continuum_is_drawn_as_a_curve(ax, r, A, line):
    lv.plot.phase_plane(lv.GLV(r=r, A=A), ax=ax)
    (curve,) = drawn(ax, "equilibria")
    np.testing.assert_allclose(curve @ line[:2], line[2], atol=1e-10)
    assert np.ptp(curve[:, 0]) > 0.99


def test_where_nothing_moves_the_figure_says_so(ax):
    lv.plot.phase_plane(lv.GLV(r=[0, 0], A=np.zeros((2, 2))), ax=ax)
    assert ax.get_title("left") == "every state is an equilibrium"


@pytest.fixture(scope="module")
def rings():
    """About (3, 3): radius' = -radius (radius^2 - p)(radius^2 - q)/10, and angle' = 1."""
    square = "((x - 3)^2 + (y - 3)^2)"
    growth = f"(-({square} - p)*({square} - q)/10)"
    sides = {"x": f"{growth}*(x - 3) - (y - 3)", "y": f"{growth}*(y - 3) + (x - 3)"}
    return lv.Equations(sides, {"p": 1, "q": 4})


def test_stable_and_unstable_cycles(ax, rings):
    lv.plot.phase_plane(rings, ax=ax)
    for label, radius in ("unstable cycle", 1), ("stable cycle", 2):
        (cycle,) = drawn(ax, label)
        np.testing.assert_allclose(np.hypot(*(cycle - 3).T), radius, rtol=1e-5)
        angles = np.unwrap(np.arctan2(*(cycle - 3).T[::-1]))
        assert angles[-1] - angles[0] == pytest.approx(2 * np.pi, abs=1e-5)
    assert min(ax.get_xlim()[1], ax.get_ylim()[1]) > 5
    assert len(drawn(ax, "x nullcline")) == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "periods"),
    [
        (lv.RosenzweigMacArthur(r=1, k=0.89, a=1, h=0.3, d=0.5), {}),
        (lv.RosenzweigMacArthur(r=1, k=1, a=1, h=0.3, d=0.5), {"stable": 16.384557782}),
        (lv.RosenzweigMacArthur(r=1, k=3, a=1, h=0.3, d=0.5), {"stable": 38.139273965}),
        (lv.SigmoidPredation(r=1, k=1, a=1, h=0.1, d=0.8), {"stable": 17.628578448}),
        (
            lv.Equations(
                {"x": "x*(1 - x/2) - x*y/(1 + x^2)", "y": "x*y/(1 + x^2) - d*y"}, {"d": 0.28}
            ),
            {"unstable": 15.006922811, "stable": 19.197856489},
        ),
        (
            lv.Equations(
                {"x": "3*x*(1 - x) - x*y - p*(1 - exp(-5*x))", "y": "y*(3*x - 1)"}, {"p": 0.7}
            ),
            {"stable": 17.129890882},
        ),
        (lv.Equations({"x": "x*(1 - y^2)", "y": "y*(x^2 - c)"}, {"c": 1}), {}),
    ],
)
def test_cycles_have_the_periods_that_auto_finds(model, periods):
    found = limit_cycles(model, lv.equilibria(model), Frame.up_to([3, 2.5]))
    assert len(found) == len(periods)
    assert {loop.stability: loop.period for loop in found} == pytest.approx(periods, rel=1e-5)


def test_a_pole_is_not_a_nullcline():
    model = lv.Equations({"x": "x*(y - 1)/(x - a)", "y": "y*(x*y - 1)"}, {"a": 1.2345})
    first, (hyperbola,) = nullclines(model, Frame.up_to([3, 3]))
    np.testing.assert_allclose(np.concatenate(first)[:, 1], 1, rtol=1e-10)
    np.testing.assert_allclose(hyperbola.prod(axis=1), 1, rtol=1e-10)


def test_layers_can_be_left_out_and_limits_given(ax):
    layers = "flow", "nullclines", "equilibria", "orbits", "separatrices", "cycles", "legend"
    lv.plot.phase_plane(RIVALS, ax=ax, xlim=(0.5, 2), **dict.fromkeys(layers, False))
    assert not [*ax.lines, *ax.collections, *ax.patches]
    assert ax.get_legend() is None
    lv.plot.phase_plane(RIVALS, ax=ax, xlim=(0.5, 2), ylim=(0.5, 1.5))
    assert (ax.get_xlim(), ax.get_ylim()) == ((0.5, 2), (0.5, 1.5))
    assert "saddle" in legend(ax)
    assert "stable" not in legend(ax)


def test_new_values_compile_nothing(ax, compilations):
    lv.plot.phase_plane(RIVALS, ax=ax)
    other = lv.GLV(r=[1, -0.05], A=[[-1e-4, -1e-4], [1e-5, -1e-5]])
    compilations.clear()
    lv.plot.phase_plane(other, ax=ax)
    assert not compilations


def test_names_stay_text(ax):
    lv.plot.phase_plane(RIVALS.replace(species=["$\\bad{$", "_y"]), ax=ax, orbits=False)
    ax.figure.savefig(io.BytesIO())
    assert legend(ax)[:2] == ["$\\bad{$ nullcline", "_y nullcline"]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lv.Logistic(r=1, k=1), {}, "Use plot.phase_line"),
        (lv.MayLeonard(alpha=1, beta=2), {}, "Use plot.phase_space or plot.simplex"),
        (lv.GLV(r=np.ones(4), A=-np.eye(4)), {}, "Use plot.interaction_graph"),
        (lv.Equations({"x": "x*sin(t)", "y": "-y"}), {}, "use plot.trajectory"),
        (lv.Classic, {}, "needs a model"),
        (RIVALS, {"starts": [1, 1], "orbits": False}, "would be ignored"),
        (RIVALS, {"starts": [1, -1]}, "starts must be"),
        (RIVALS, {"starts": np.ones((501, 2))}, "1 to 500"),
        (RIVALS, {"starts": [1, 0], "log": True}, "absent"),
        (RIVALS, {"xlim": (0, 1), "log": True}, "0 < low"),
        (RIVALS, {"ylim": (2, 1)}, "ylim must be"),
        (RIVALS, {"xlim": 3}, "xlim must be"),
    ],
)
def test_bad_input(ax, model, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.plot.phase_plane(model, ax=ax, **options)


def test_level_sets_are_those_of_the_first_integral(ax):
    lv.plot.phase_plane(CLASSIC, ax=ax, lyapunov=True, flow=False, orbits=False)
    (contours,) = ax.collections
    assert len(contours.get_paths()) == 8
    for x, y in (path.vertices.T for path in contours.get_paths()):
        assert np.ptp(x - 3 * np.log(x) + y - 1.5 * np.log(y)) < 0.005


@pytest.mark.exhaustive
@pytest.mark.parametrize("log", [False, True])
def test_basins_meet_at_the_separatrix(ax, log):
    model = lv.GLV(r=[1, 1], A=[[-1, -2], [-3, -1]])
    lv.plot.phase_plane(model, ax=ax, basins=True, flow=False, log=log)
    (mesh,) = ax.collections
    corners, colours = mesh.get_coordinates(), mesh.get_array()
    above = corners[:-1, 1:, 1] > 2 * corners[:-1, 1:, 0]
    below = corners[1:, :-1, 1] < 2 * corners[1:, :-1, 0]
    shades = dict(zip(legend(ax), ax.get_legend().legend_handles, strict=True))
    for side, end in (above, "(0, 1)"), (below, "(1, 0)"):
        assert (colours[side] == shades[f"to stable node at {end}"].get_facecolor()).all()
