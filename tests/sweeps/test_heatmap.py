import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import lvjax as lv


def draw(sweep, **options):
    """The axes, and a test of whether the figure is red at a point."""
    canvas = FigureCanvasAgg(Figure())
    ax = lv.plot.heatmap(sweep, ax=canvas.figure.subplots(), **options)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def red(*point):
        column, row = ax.transData.transform(point).astype(int)
        return pixels[row, column, 0] > 200 and pixels[row, column, 1] < 80

    return ax, red


def test_cells_hold_their_members_and_failures_are_red(allee, exact):
    ax, red = draw(allee(grid={"k": [1.0, 0.2, 0.5], "x0[x]": np.linspace(2.0, 0.4, 5)}), log=True)
    np.testing.assert_allclose(
        ax.collections[0].get_array().filled(np.nan), exact[0][..., -1].T, rtol=1e-6
    )
    marked = [[red(k, x0) for x0 in np.linspace(0.4, 2, 5)] for k in (0.2, 0.5, 1)]
    np.testing.assert_array_equal(marked, ~exact[1])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("k", "x0[x]", "linear")
    assert ax.get_title("left") == "red: 2 failed (blow-up)"


def test_a_sample_is_drawn_as_dots(allee):
    sample = allee(grid=None, ranges={"k": (0.1, 2, "log"), "x0[x]": (0.4, 2)}, samples=16)
    ax, red = draw(sample)
    assert ax.get_xscale() == "log"
    assert list(map(red, sample["k"], sample["x0[x]"])) == list(~sample.ok)
    assert not sample.ok.all()


@pytest.mark.parametrize(
    ("ks", "output", "message"),
    [([1], None, "this varies 1"), ([1, 1], None, "repeats"), ([0, 1], "final", "final\\[x\\]")],
)
def test_what_has_no_heat_map_is_refused(allee, ks, output, message):
    with pytest.raises(lv.InputError, match=message):
        lv.plot.heatmap(allee(grid={"k": ks, "x0[x]": [0.1, 0.2, 0.3, 0.4]}), output)


def test_extinct_members_do_not_take_up_a_logarithmic_scale(allee):
    sweep = allee(grid={"k": [0.2, 0.5], "x0[x]": [1e-200, 0.5]})
    scale = draw(sweep, log=True)[0].collections[0]
    assert scale.norm.vmin == pytest.approx(1e-10 * scale.norm.vmax)
    assert scale.colorbar.extend == "min"
    assert draw(sweep, limits=(0, 0.1))[0].collections[0].colorbar.extend == "max"
    with pytest.raises(lv.InputError, match="rising positive"):
        draw(sweep, log=True, limits=(0, 1))
