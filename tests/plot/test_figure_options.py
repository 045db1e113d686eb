"""Options that choose what a figure shows."""

import numpy as np
import pytest
from bifurcating import SWITCH
from matplotlib.figure import Figure
from scenarios import seasonal

import lvjax as lv

RIVALS = lv.GLV(r=[1, 1], A=[[-1, -2], [-3, -1]])
CYCLIC = lv.MayLeonard(alpha=0.7, beta=1.3)


def drawn(ax, gid):
    return [artist for artist in [*ax.lines, *ax.collections] if artist.get_gid() == gid]


@pytest.mark.parametrize(
    ("draw", "model"),
    [
        (lv.plot.phase_line, lv.Allee(r=4, k=4)),
        (lv.plot.trace_determinant, RIVALS),
        (lv.plot.interaction_graph, RIVALS),
        (lv.plot.simplex, CYCLIC),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_legend_can_be_left_out(draw, model, ax):
    assert draw(model, ax=ax, legend=False).get_legend() is None
    assert draw(model, ax=ax).get_legend() is not None


def test_an_orbit_in_space_from_a_given_start():
    ax = Figure().add_subplot(projection="3d")
    lv.plot.phase_space(CYCLIC, starts=[[0.2, 0.4, 1.4]], legend=False, ax=ax)
    (orbit,) = (np.array(line.get_data_3d()) for line in drawn(ax, "orbit"))
    # With alpha + beta = 2, the product of the shares is conserved.
    np.testing.assert_allclose((orbit / orbit.sum(axis=0)).prod(axis=0), 0.1 * 0.2 * 0.7, rtol=1e-6)
    assert ax.get_legend() is None


def test_basins_are_shaded_on_each_side_of_the_separatrix(ax):
    (mesh,) = drawn(lv.plot.phase_plane(RIVALS, basins=True, ax=ax), "basins")
    corners, colours = mesh.get_coordinates(), mesh.get_array()
    # The separatrix is y = 2 x.
    above = np.unique(colours[corners[:-1, 1:, 1] > 2 * corners[:-1, 1:, 0]], axis=0)
    below = np.unique(colours[corners[1:, :-1, 1] < 2 * corners[1:, :-1, 0]], axis=0)
    assert len(above) == len(below) == 1 and (above != below).any()


def test_a_diagram_over_a_logarithmic_parameter_with_no_legend(ax):
    lv.plot.diagram(lv.diagram(SWITCH, "b", (0.3, 0.8)), log_parameter=True, legend=False, ax=ax)
    assert ax.get_xscale() == "log" and ax.get_legend() is None


def test_a_loop_in_logs_before_its_equilibria(ax):
    sweep = lv.hysteresis(SWITCH, "b", (0.3, 0.7), 3, duration=2000)
    diagram = lv.diagram(SWITCH, "b", (0.3, 0.7))
    lv.plot.hysteresis(sweep, diagram=diagram, species="x", log=True, ax=ax)
    (path,) = drawn(ax, "up")[0].get_segments()
    np.testing.assert_allclose(path, np.c_[sweep.up.values, np.log10(sweep.up.xs)])
    b, logs = np.concatenate([line.get_xydata() for line in drawn(ax, "stable equilibrium")]).T
    np.testing.assert_allclose(b, 0.05 / 10**logs + 10**logs / (1 + 100**logs), rtol=1e-7)


def test_one_coefficient_of_several(ax):
    model = lv.Logistic(r=seasonal(2, sin=1), k=seasonal(5, cos=2))
    (line,) = lv.plot.coefficients(model, (0, 10), "k", ax=ax).lines
    np.testing.assert_allclose(line.get_ydata(), 5 + 2 * np.cos(line.get_xdata()))
