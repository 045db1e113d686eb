"""The parameters of a scenario against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lvjax.errors import InputError, unknown_name
from lvjax.integrate.options import check_times
from lvjax.models import Coefficient, Model, require_model, require_single, structure_of
from lvjax.plot.style import MAX_NAMED_SPECIES, add_caption, add_legend, line_style, prepare_axes

_POINTS = 4001
_MAX_BREAKS = 20_000


def coefficients(
    model: Model, ts: Any, parameters: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the parameters that are functions of time. No pulse is too short to show.

    Args:
        model: A model with such parameters.
        ts: Times, of which the first and the last are the ends of the axis.
        parameters: The keys of `model.coefficients` to draw; by default all.
        ax: Where to draw; by default on a new figure.
    """
    require_model(model, "plot.coefficients")
    require_single(model, "plot.coefficients")
    varying = structure_of(model).coefficients
    if not varying:
        raise InputError("plot.coefficients needs a parameter that is a function of time.")
    chosen = [parameters] if isinstance(parameters, str) else list(parameters or varying)
    for name in chosen:
        if name not in varying:
            raise unknown_name("function of time", name, varying)
    start, end = np.asarray(check_times(ts, None)[0], float)[[0, -1]]
    if start == end:
        raise InputError("ts must span some time, as in (0, 10).")

    ax = prepare_axes(ax)
    entries: list[tuple[Any, str]] = []
    for name in chosen:
        times = np.union1d(
            np.linspace(start, end, _POINTS), _beside_breaks(varying[name], start, end)
        )
        values = np.asarray(varying[name](times))
        for entry in np.ndindex(values.shape[1:]):
            (line,) = ax.plot(times, values[:, *entry], linewidth=1.4, **line_style(len(entries)))
            entries.append((line, name + f"[{','.join(map(str, entry))}]" * bool(entry)))
    if len(entries) > MAX_NAMED_SPECIES:
        add_caption(ax, [f"{len(entries)} functions"])
        entries = []
    add_legend(ax, entries)
    ax.set(xlim=(start, end), ylabel="value")
    return ax


def _beside_breaks(coefficient: Coefficient, start: float, end: float) -> np.ndarray:
    if coefficient.is_smooth:
        return np.zeros(0)
    breaks = np.ravel(np.asarray(coefficient.break_times(), float))
    if coefficient.repeat_period is not None:
        period = float(coefficient.repeat_period)
        laps = np.arange(min((end - start) / period + 1, max(_MAX_BREAKS // len(breaks), 1)))
        breaks = np.ravel(start + (breaks - start) % period + period * laps[:, None])
    margin = 16 * np.finfo(coefficient.break_times().dtype).eps * max(abs(start), abs(end))
    return np.concatenate([breaks - margin, breaks + margin]).clip(start, end)
