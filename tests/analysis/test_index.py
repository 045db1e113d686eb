import numpy as np
import pytest

import lvjax as lv

# An unstable node at (0, 0), stable nodes at (3, 0) and (0, 2), and a saddle at (1, 1).
RIVALS = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
INDICES = {(0, 0): 1, (3, 0): 1, (0, 2): 1, (1, 1): -1}
ANGLES = np.linspace(0, 2 * np.pi, 41)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def box(left, right, bottom, top):
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], float)


@pytest.mark.parametrize(("centre", "expected"), [*INDICES.items(), ((2, 2), 0)])
def test_a_small_circle_has_the_index_of_its_equilibrium(centre, expected):
    curve = centre + 0.3 * CIRCLE
    assert lv.index(RIVALS, curve) == lv.index(RIVALS, curve[::-1]) == expected


def test_the_index_is_the_sum_over_the_inside_in_any_units():
    rng = np.random.default_rng(0)
    for _ in range(40):
        (left, right), (bottom, top) = np.sort(rng.uniform(-1.5, 4, (2, 2)))
        units = 10 ** rng.uniform(-9, 9, 2)
        model = lv.GLV(r=RIVALS.r, A=np.asarray(RIVALS.A) / units)
        inside = [i for (x, y), i in INDICES.items() if left < x < right and bottom < y < top]
        assert lv.index(model, box(left, right, bottom, top) * units) == sum(inside)


def test_a_side_that_grazes_an_equilibrium_is_refined():
    assert lv.index(RIVALS, box(1 - 1e-10, 2, 0.3, 1.9)) == -1
    assert lv.index(RIVALS, box(1 + 1e-10, 2, 0.3, 1.9)) == 0


def test_a_degenerate_point_can_have_index_two():
    # z' = z^2, about z = 1 + i.
    model = lv.Equations({"x": "(x - a)^2 - (y - a)^2", "y": "2*(x - a)*(y - a)"}, {"a": 1})
    assert lv.index(model, box(0.5, 2, 0.5, 2)) == 2
    with pytest.raises(lv.InputError, match="through an equilibrium"):
        lv.index(model, box(1, 2, 0.3, 1.9))


@pytest.mark.exhaustive
def test_a_cycle_has_index_one():
    model = lv.RosenzweigMacArthur(r=1, k=2, a=1, h=0.3, d=0.5)
    assert lv.index(model, lv.find_cycle(model, [1, 1])) == 1


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (box(1, 2, 0.3, 1.9), r"through an equilibrium near \(1, 1\)"),
        (box(0, 0.5, 0, 0.5), r"through an equilibrium near \(0, 0\)"),
        (box(0.5, 2, 0.5, 2)[[0, 2, 1, 3]], "without crossing itself"),
        (np.vstack([CIRCLE, CIRCLE]), "once round"),
        ([[0, 1], [1, 2], [2, 3]], "once round an area"),
        ([[1, 1], [1, 1], [1, 1]], "once round an area"),
        ([[0, 1], [1, 2]], "shape"),
        (box(0, 1, 0, np.nan), "finite"),
    ],
)
def test_bad_curves_are_refused(curve, message):
    with pytest.raises(lv.InputError, match=message):
        lv.index(RIVALS, curve)


def test_only_a_pair_has_an_index():
    with pytest.raises(lv.InputError, match="two species"):
        lv.index(lv.Logistic(r=1, k=1), CIRCLE)
