import numpy as np
import pytest
from bifurcating import GRAZING, GROUP_DEFENCE, HARVESTED, RM, SIGMOID, SWITCH, THREE_LEVELS
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv


def check_points(diagram, *expected, scale=1.0):
    """Exactly these points, in order: of equilibria to 1e-8, and of cycles to 1e-6."""
    assert [point.kind for point in diagram.points] == [kind for kind, _ in expected], diagram
    for point, (kind, value) in zip(diagram.points, expected, strict=True):
        tolerance = 1e-8 if kind in ("fold", "branch", "hopf") else 1e-6
        assert point.value / scale == pytest.approx(value, abs=tolerance)
    assert not any("not be" in note or "early" in note for note in diagram.notes), diagram


def test_rosenzweig_macarthur():
    diagram = lv.diagram(RM, "k", (0.1, 3))
    check_points(diagram, ("branch", 0.3), ("hopf", 0.9))
    hopf, (cycles,), inner = diagram.points[1], diagram.cycles, diagram.branches[-1]
    assert hopf.period == pytest.approx(15.390597962, abs=1e-8)
    assert hopf.lyapunov_coefficient == pytest.approx(-2.72165527, abs=1e-8)
    for k, period, least, multiplier in [
        (1, 16.384557782, 0.114512674, 0.428877222),
        (2, 26.973088400, 0.00106231542, 0.000633506),
        (3, 38.139273965, 7.495544e-6, 3.353e-6),
    ]:
        (cycle,) = cycles.at(k)
        assert cycle.period == pytest.approx(period, abs=1e-6)
        assert cycle.least[0] == pytest.approx(least, rel=1e-6)
        assert cycle.multipliers[1] == pytest.approx(multiplier, rel=1e-6, abs=1e-9)
    assert cycles.ends == ("hopf", "range") and cycles.stable[1:].all()
    assert (cycles.values[-1], cycles.least[-1, 0]) == pytest.approx((3, 7.495544e-6), rel=1e-5)

    assert inner.ends == ("boundary", "range")
    np.testing.assert_allclose(inner.xs[:, 1], 0.6 * (1 - 0.3 / inner.values), atol=1e-10)
    np.testing.assert_array_equal(inner.stable, (inner.values > 0.3001) & (inner.values < 0.8999))
    assert inner.at(2)[0].description == "unstable spiral"
    assert diagram.tables().keys() == {"points", "equilibria", "cycles"}


def test_the_same_diagram_in_other_units_and_over_a_wide_range():
    model = lv.RosenzweigMacArthur(r=1e-5, k=1e9, a=1e7, h=3e8, d=5e-6, e=1e-12)
    diagram = lv.diagram(model, "k", (1e7, 1.5e9))
    check_points(diagram, ("branch", 0.3), ("hopf", 0.9), scale=1e9)
    assert diagram.cycles[0].at(1e9)[0].period == pytest.approx(16.384557782e5, rel=1e-7)


def test_single_branches_from_a_start():
    branch = lv.equilibrium_branch(RM, "k", (0.1, 3), [0.4, 0.4])
    assert [(p.kind, round(p.value, 9)) for p in branch.points] == [("branch", 0.3), ("hopf", 0.9)]
    assert lv.cycle_branch(branch.points[1], (0.1, 1)).periods[-1] == pytest.approx(
        16.384557782, abs=1e-6
    )


@pytest.mark.parametrize("span", [(0.1, 1.2), (0.4, 1.05), (0.5, 1), (0.02, 3), (0.55, 0.995)])
def test_one_branch_of_cycles_joins_two_hopf_points_with_no_fold(span):
    diagram = lv.diagram(SIGMOID, "d", span)
    check_points(diagram, ("hopf", 0.5641943236), ("hopf", 0.9580900368), ("branch", 100 / 101))
    (cycles,) = diagram.cycles
    assert cycles.ends == ("hopf", "hopf") and cycles.stable[1:-1].all()
    (cycle,) = cycles.at(0.8)
    assert cycle.period == pytest.approx(17.628578448, abs=1e-6)
    np.testing.assert_allclose(
        [cycle.least[0], cycle.greatest[0]], [0.0489549369, 0.804612851], rtol=1e-6
    )


def test_two_hopf_points_close_together_are_both_found():
    # The nullcline turns where 2 x^3 - x^2 + h^2 = 0; the turns merge at h^2 = 1/27.
    h = np.sqrt(1 / 27) * (1 - 1e-6)
    turns = np.sort(np.roots([2, -1, 0, h**2]))[1:]
    diagram = lv.diagram(SIGMOID.replace(h=h), "d", (0.1, 1.2))
    hopfs = [("hopf", x**2 / (h**2 + x**2)) for x in turns]
    check_points(diagram, *hopfs, ("branch", 1 / (1 + h**2)))
    assert [cycles.ends for cycles in diagram.cycles] == [("hopf", "hopf")]


def test_grazing_and_the_switch():
    check_points(lv.diagram(GRAZING, "g", (0, 0.5)), ("fold", 0.1787230200), ("fold", 0.2604365171))
    diagram = lv.diagram(SWITCH, "b", (0.2, 0.8))
    check_points(diagram, ("fold", 0.4352071344), ("fold", 0.5528062501))
    assert sorted(eq.stable for eq in diagram.branches[0].at(0.5)) == [False, True, True]


@settings(max_examples=12)
@given(st.floats(-9, -1.2), st.floats(0.7, 5))
def test_two_folds_are_both_found_however_close_to_the_cusp(exponent, highest):
    a = 1 / 8 - 10**exponent
    # A fold has a (1 + s)^2 = s (1 - s) in s = x^2, and b = 2 x / (1 + s)^2.
    squares = np.sort(np.roots([a + 1, 2 * a - 1, a]))
    folds = [("fold", 2 * np.sqrt(s) / (1 + s) ** 2) for s in squares]
    check_points(lv.diagram(SWITCH.replace(a=a), "b", (0.1, highest), samples=3), *folds)


def test_a_harvested_prey_whose_cycles_end_with_a_diverging_period():
    diagram = lv.diagram(HARVESTED, "p", (0, 1))
    check_points(
        diagram,
        ("branch", 0.6),
        ("hopf", 0.6715938475),
        ("branch", 0.8219043454),
        ("fold", 0.8329293222),
    )
    (cycles,) = diagram.cycles
    assert cycles.at(0.7)[0].period == pytest.approx(17.129890882, abs=1e-6)
    assert cycles.ends[1] == "diverging period" and cycles.values[-1] == pytest.approx(
        0.70807, abs=1e-5
    )


def test_a_subcritical_hopf_point_a_fold_of_cycles_and_a_fold_with_zero_trace():
    diagram = lv.diagram(GROUP_DEFENCE, "d", (0.1, 0.6))
    check_points(
        diagram, ("cycle_fold", 0.2283753593), ("hopf", 0.3), ("branch", 0.4), ("fold", 0.5)
    )
    assert diagram.points[1].lyapunov_coefficient == pytest.approx(0.19517404, abs=1e-8)
    inner, outer = diagram.cycles[0].at(0.28)
    assert (inner.period, outer.period) == pytest.approx((15.006922811, 19.197856489), abs=1e-6)
    assert (inner.stability, outer.stability) == ("unstable", "stable")


def test_three_levels_double_their_period():
    points = lv.diagram(THREE_LEVELS, "b", (1.5, 3)).points
    for kind, value, tolerance in [
        ("hopf", 2.1137865206, 1e-8),
        ("period_doubling", 2.2908832198, 1e-6),
        ("cycle_fold", 2.5546613094, 1e-6),
        ("cycle_fold", 2.4466142245, 1e-6),
    ]:
        assert [p.kind for p in points if abs(p.value - value) < tolerance] == [kind]


def test_a_family_of_centres_is_no_run_of_hopf_points():
    diagram = lv.diagram(lv.Classic(a=1, b=1, c=1, d=1), "a", (0.5, 2))
    assert not diagram.points and not diagram.cycles and "family of centres" in repr(diagram)
    assert set(diagram.branches[-1].stability) == {"neutral"}


def test_a_matrix_entry_an_unbounded_branch_and_a_neutral_saddle():
    # The interior point is (1 + a, 1.5) / (1 - a / 2): it leaves at a = -1, and diverges at 2.
    diagram = lv.diagram(lv.GLV(r=[1, 1], A=[[-1, 0], [0.5, -1]]), "A[0,1]", (-3, 3))
    check_points(diagram, ("branch", -1))
    assert diagram.branches[-1].ends == ("boundary", "unbounded")
    # This saddle's trace, x1 - x2, passes through zero at r[0] = 1.
    saddle = lv.diagram(lv.GLV(r=[1, 1], A=[[1, -2], [0, -1]]), "r[0]", (0.5, 1.5))
    check_points(saddle)


def test_a_disconnected_closed_branch():
    isola = lv.Equations({"x": "x*(0.01 - (x - 2)^2 - (p - 1)^2)"}, {"p": 0})
    diagram = lv.diagram(isola, "p", (0, 2))
    check_points(diagram, ("fold", 0.9), ("fold", 1.1))
    assert diagram.branches[-1].ends == ("closed", "closed")


@pytest.mark.exhaustive
def test_a_pitchfork_inside_the_orthant_is_one_branch_point():
    diagram = lv.diagram(
        lv.Equations({"x": "a/(1 + y^2) - x", "y": "a/(1 + x^2) - y"}, {"a": 1}), "a", (0.5, 4)
    )
    check_points(diagram, ("branch", 2))
    assert len(diagram.branches) == 2


@pytest.mark.exhaustive
def test_two_stages_of_a_disease_invade_together():
    model = lv.Equations({"S": "1 - S - b*S*I", "E": "b*S*I - 2*E", "I": "E - 2*I"}, {"b": 1})
    diagram = lv.diagram(model, "b", (1, 8))
    check_points(diagram, ("branch", 4))
    assert diagram.branches[-1].ends == ("boundary", "range")


@pytest.mark.exhaustive
def test_a_subclass_that_hides_its_factors():
    class Hidden(lv.Model):
        species = ("x", "y")
        k: float

        def vector_field(self, t, x):
            eaten = x[0] * x[1] / (0.3 + x[0])
            return [x[0] - x[0] ** 2 / self.k - eaten, eaten - 0.5 * x[1]]

    diagram = lv.diagram(Hidden(k=1), "k", (0.1, 3))
    check_points(diagram, ("branch", 0.3), ("hopf", 0.9))
    assert diagram.cycles[0].periods[-1] == pytest.approx(38.139273965, abs=1e-6)


@pytest.mark.exhaustive
def test_may_leonard_has_a_degenerate_hopf_point_and_no_fold_of_cycles():
    diagram = lv.diagram(lv.MayLeonard(alpha=0.8, beta=1.3), "beta", (1.05, 1.6))
    check_points(diagram, ("hopf", 1.2))
    assert diagram.points[0].description == "degenerate hopf"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RM, "q", (0, 1)), "Unknown parameter 'q'"),
        ((RM, "k", (-1, 1)), "must be positive"),
        ((RM, "k", (1, 1)), "is empty"),
        ((RM, "k", 3), "two numbers"),
        ((lv.GLV(r=[1], A=[[-1]]), "A", (0, 1)), r"A\[0,0\]"),
        ((lv.GLV(r=np.ones(9), A=-np.eye(9)), "r[0]", (0, 1)), "equilibrium_branch"),
        ((lv.Equations({"x": "a*t - x"}, {"a": 1}), "a", (0, 1)), "autonomous"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(lv.InputError, match=message):
        lv.diagram(*arguments)
