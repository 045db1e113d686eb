"""The panels of a saved figure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lvjax.cli.report import Drawing
from lvjax.deferred import plt


def one_panel(plot: Callable[..., Any], *args: Any, **options: Any) -> Drawing:
    """The drawing in which one call of `plot` fills the figure."""
    return lambda figure: plot(*args, ax=figure.subplots(), **options)


def own_panels(plot: Callable[..., Any], *args: Any, **options: Any) -> Drawing:
    """The drawing in which `plot` divides the figure as it needs."""
    return lambda figure: plot(*args, ax=figure, **options)


def draw_over_time(
    plot: Callable[..., Any], species: Sequence[str], xs: Any, log: bool, figure: "plt.Figure"
) -> None:
    """`plot` in one panel, or in one for each species if the abundances `xs` differ widely."""
    from lvjax.plot.style import flattened

    if log or not flattened(np.asarray(xs)).any():
        plot(log=log, ax=figure.subplots())
        return
    figure.set_size_inches(7.5, 0.6 + 2.1 * len(species))
    for name, ax in zip(species, figure.subplots(len(species), sharex=True), strict=True):
        plot(species=name, ax=ax).label_outer()
    figure.align_ylabels()
