"""Sobol indices as bars."""

import numpy as np
from matplotlib.axes import Axes

from lvjax.errors import InputError, unknown_name
from lvjax.plot.style import (
    LITERAL,
    add_caption,
    add_legend,
    line_style,
    prepare_axes,
    require_result,
)
from lvjax.sweeps.sobol import SobolIndices

_MAX_PARAMETERS = 20


def sobol_indices(
    indices: SobolIndices, output: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one output's first-order and total indices with their intervals, largest first.

    Args:
        indices: The result of `lvjax.sobol_indices`.
        output: A column such as "final[hare]"; by default the first.
    """
    require_result(indices, SobolIndices, "plot.sobol_indices needs the result of sobol_indices")
    output = indices.outputs[0] if output is None else output
    if output not in indices.outputs:
        raise unknown_name("output", output, indices.outputs)
    row = indices.outputs.index(output)
    if np.isnan(indices.total[row]).any():
        raise InputError(f"There are no indices of {output} to draw. {' '.join(indices.notes)}")

    ax = prepare_axes(ax)
    order = np.argsort(-indices.total[row], kind="stable")[:_MAX_PARAMETERS]
    places, entries = np.arange(len(order)), []
    kinds = {
        "first order": (indices.first, indices.first_interval),
        "total": (indices.total, indices.total_interval),
    }
    for kind, (label, (values, intervals)) in enumerate(kinds.items()):
        bars = ax.barh(
            places + 0.38 * (kind - 0.5),
            values[row, order],
            0.36,
            xerr=np.abs(intervals[row, order].T - values[row, order]),
            color=line_style(kind)["color"],
            error_kw={"elinewidth": 1, "capsize": 2},
        )
        entries.append((bars, label))
    names = [indices.parameters[place] for place in order]
    ax.set_yticks(places, names, **LITERAL)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(ylim=(len(order) - 0.4, -0.6), ylabel="")
    ax.set_xlabel(f"share of the variance of {output}", **LITERAL)
    add_legend(ax, entries)

    remarks = [f"{100 * indices.level:g}% intervals"]
    if len(order) < len(indices.parameters):
        remarks.append(f"largest {len(order)} of {len(indices.parameters)}")
    if filled := sum(indices.sweep.counts.values()) - indices.sweep.summary[output]["count"]:
        remarks.append(f"{filled:,} members had no finite value and were filled in")
    add_caption(ax, remarks)
    return ax
