import numpy as np
import pytest

import lvjax as lv


def labels(texts):
    return [text.get_text() for text in texts]


def test_rows_are_the_affected_species_and_zero_is_central(ax):
    assert lv.plot.interactions(lv.Classic(a=1, b=2, c=3, d=0.5), ax=ax) is ax
    (image,) = ax.images
    np.testing.assert_array_equal(image.get_array(), [[0, -2], [0.5, 0]])
    assert image.norm(0) == 0.5 and ax.yaxis_inverted()


def test_rates_have_their_own_columns_and_names_stay_text(ax):
    names = (r"$\broken{$", "a" * 50 + "z")
    model = lv.DrivenGLV(r=[1, 2], A=-np.eye(2), B=[[3], [-4]], u=[1], species=names)
    lv.plot.interactions(model, rates=True, ax=ax).figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.images[0].get_array(), [[1, 3], [2, -4]])
    first, second, *rest = labels(ax.get_xticklabels())
    assert first == names[0] and second.endswith("z") and "…" in second
    assert rest == ["growth", "input 1"]


def test_a_fit_names_its_inputs_and_hides_what_is_undetermined(ax):
    data = lv.Series([0, 1, 2], [[1, 0], [2, 0], [3, 0]], inputs={"drug": [1, 0, 0]})
    lv.plot.interactions(lv.fit(lv.GLV, data, penalty=1, refine=False), rates=True, ax=ax)
    assert labels(ax.get_xticklabels())[-1] == "drug"
    assert ax.images[1].get_array().mask.tolist() == [[False, True], [True, True]]
    assert "undetermined" in ax.get_title("left")


def test_other_models_are_refused(ax):
    with pytest.raises(lv.InputError, match="no interaction matrix"):
        lv.plot.interactions(lv.Equations({"x": "1 - x^3"}), ax=ax)
    with pytest.raises(lv.InputError, match="needs a model"):
        lv.plot.interactions(np.eye(2), ax=ax)
