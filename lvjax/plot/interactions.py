"""The interaction matrix of a community, as a heat map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm

from lvjax.errors import InputError
from lvjax.inference.result import Fit
from lvjax.models import Model, require_autonomous
from lvjax.models.driven import DrivenGLV
from lvjax.plot.style import LITERAL, add_caption, prepare_axes, shortened

_MAX_LABELS = 60
_MAX_LABEL_LENGTH = 44


def interactions(source: Model | Fit, *, rates: bool = False, ax: Axes | None = None) -> Axes:
    """Draw A, where row i and column j is the effect of species j on the growth of species i.

    Args:
        source: A `quadratic` model, or a fit of one. Estimates that the data cannot
            determine are grey.
        rates: Whether to add columns for growth and for the susceptibility to each input. Their
            units differ from those of A, so they have a colour scale of their own.
    """
    fit = source if isinstance(source, Fit) else None
    model = source.model if isinstance(source, Fit) else source
    require_autonomous(model, "plot.interactions")
    matrix, extra, headings = _tables(model, fit)
    count = len(matrix)
    margin = 0.06 * min(max(map(len, model.species)), _MAX_LABEL_LENGTH)
    side = min(3.4 + 0.13 * count, 10) + margin
    ax = prepare_axes(ax, (side + 1.2 + 1.4 * rates, side - 0.2 * margin))
    ax.spines[:].set_visible(False)

    columns, names = np.arange(count, dtype=float), list(model.species)
    if rates:
        _draw(ax, extra, count + 0.5, "PuOr", "growth, susceptibility")
    _draw(ax, matrix, 0, "RdBu", "effect on per-capita growth")
    step = -(-count // _MAX_LABELS)
    points = float(np.clip(380 * step / count, 6, 9))
    _label(ax.yaxis, columns[::step], names[::step], points)
    columns, names = columns[::step], names[::step]
    if rates:
        columns = np.append(columns, count + 0.5 + np.arange(len(headings)))
        names += headings
    _label(ax.xaxis, columns, names, points)
    if len(columns) > 12 or max(map(len, names)) > 4:
        for text in ax.get_xticklabels():
            text.set(rotation=50 if count <= 25 else 90, ha="right", rotation_mode="anchor")
            text.set(va="top" if count <= 25 else "center")
    ax.tick_params(length=0)
    ax.set(
        xlim=(-0.5, count - 0.5 + rates * (0.5 + len(headings))),
        ylim=(count - 0.5, -0.5),
        xlabel="acting species",
        ylabel="affected species",
    )
    if fit is not None:
        remarks = {
            f"fit ended in {fit.status}": not fit.ok,
            "first series": any(
                not np.array_equal(value, other.parameters[name])
                for other in fit.models
                for name, value in model.parameters.items()
            ),
            "grey: undetermined": np.isnan(matrix).any() or (rates and np.isnan(extra).any()),
        }
        add_caption(ax, [text for text, applies in remarks.items() if applies])
    return ax


def _tables(model: Model, fit: Fit | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The interactions, and the other columns with their headings; NaN where undetermined."""
    if not model.quadratic:
        raise InputError(
            f"{type(model).__name__} has no interaction matrix: its per-capita rates are not "
            "known to be linear in the abundances."
        )
    driven = type(model) is DrivenGLV
    values = {n: np.array(v) for n, v in (model if driven else model.to_glv()).parameters.items()}
    if fit is not None and "A" in model.parameters:
        for name, errors in fit.stderr.items():
            if name in values:
                first = np.reshape(errors, (-1, *values[name].shape))[0]
                values[name][np.isinf(first)] = np.nan
    if not driven:
        return values["A"], values["r"][:, None], ["growth"]
    named = list(fit.settings.inputs) if fit is not None else []
    inputs = named or [f"input {k + 1}" for k in range(len(values["u"]))]
    return values["A"], np.column_stack([values["r"], values["B"]]), ["growth", *inputs]


def _draw(ax: Axes, table: np.ndarray, left: float, colours: str, label: str) -> None:
    rows, columns = table.shape
    image = ax.imshow(
        table,
        cmap=colours,
        norm=CenteredNorm(0, np.abs(np.nan_to_num(table)).max() or 1),
        extent=(left - 0.5, left + columns - 0.5, rows - 0.5, -0.5),
        origin="upper",
        aspect="auto",
        interpolation="nearest",
    )
    image.set_cmap(image.get_cmap().with_extremes(bad="0.6"))
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=30).outline.set_visible(False)  # type: ignore[operator]


def _label(axis: Axis, places: np.ndarray, names: Sequence[str], points: float) -> None:
    short = [shortened(name, _MAX_LABEL_LENGTH) for name in names]
    axis.set_ticks(places, short, fontsize=points, **LITERAL)
