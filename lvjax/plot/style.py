"""The look and the scales that all figures share, set on each axes and never globally."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Annotation
from matplotlib.ticker import AutoLocator, Formatter, Locator, MaxNLocator

from lvjax.deferred import plt
from lvjax.errors import InputError, unknown_name

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a name with $ or _ in it is shown as it is."""

FIGURE_SIZE = (7.5, 4.2)
MAX_NAMED_SPECIES = 14
"""A legend with more entries would not fit beside the axes."""

_MAX_LABEL_LENGTH = 36
# Okabe and Ito's colour-blind-safe palette, without the yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"

_FLAT_BELOW = 0.03
_MOST_SPECIES = 8
_PLAIN_EXPONENTS = 4


def prepare_axes(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    """The given axes or new ones, labelled for abundance against time."""
    if ax is None:
        # Only here, so that drawing on a given axes never starts a window system.
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel="time", ylabel="abundance")
    # Years read 1900, 1905, not 1902.5, nor 0, 5 and "+1.9e3".
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])
    if hasattr(formatter := ax.xaxis.get_major_formatter(), "set_useOffset"):
        formatter.set_useOffset(False)
    return ax


def require_result(value: Any, kind: type, needs: str) -> None:
    """Raise unless `value` is of this type. `needs` says so in words."""
    if not isinstance(value, kind):
        raise InputError(f"{needs}; got {type(value).__name__}.")


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of a species' curve."""
    cycle, colour = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


def species_styles(species: Sequence[str]) -> list[dict[str, Any]]:
    """A `line_style` for each species. Juveniles are dashed, in the colour of their adults."""
    half = len(species) // 2
    paired = 0 < half <= len(_COLOURS) and list(species[half:]) in (
        [f"juvenile {name}" for name in species[:half]],
        [f"y{i + 1}" for i in range(half) if species[i] == f"x{i + 1}"],
    )
    if paired:
        return [line_style(stage * len(_COLOURS) + i) for stage in (0, 1) for i in range(half)]
    return [line_style(i) for i in range(len(species))]


def marker_style(index: int) -> dict[str, Any]:
    """The look of a species' observations. The shapes tell them apart in grey print."""
    return {
        "color": line_style(index)["color"],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 5,
        "markerfacecolor": "none",
        "markeredgewidth": 1.2,
        "linestyle": "none",
    }


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]] | Mapping[str, Any]) -> None:
    """A legend beside the axes, from pairs of artist and label, or from artists by label."""
    if isinstance(entries, Mapping):
        entries = [(artist, label) for label, artist in entries.items()]
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    # The labels are set afterwards, as matplotlib drops those with a leading underscore.
    legend = ax.legend(
        handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=shortened(label, _MAX_LABEL_LENGTH), **LITERAL)


def add_label(ax: Axes, text: str, place: Any, lift: float, **style: Any) -> Annotation:
    """Text centred `lift` points above a place."""
    return ax.annotate(
        text, place, (0, lift), textcoords="offset points", ha="center", va="center", **style
    )


def shortened(label: str, most: int) -> str:
    """`label`, with its middle cut out if it has more than `most` characters."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"


def add_caption(ax: Axes, parts: Sequence[str]) -> None:
    """Say above the axes what the reader must know. The centre stays free for a title."""
    if parts:
        ax.set_title("; ".join(parts), loc="left", fontsize=10, **LITERAL)


def chosen_columns(known: tuple[str, ...], wanted: str | Sequence[str] | None) -> list[int]:
    """The places of the species to draw; by default all."""
    if wanted is None:
        return list(range(len(known)))
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError("species must name at least one species to draw.")
    for name in names:
        if name not in known:
            raise unknown_name("species", name, known)
    return [known.index(name) for name in names]


def flattened(values: Float[np.ndarray, "... species"]) -> np.ndarray:
    """Which species are present, yet would lie flat on zero. Among many, none counts."""
    sizes = np.abs(np.where(np.isfinite(values), values, 0)).reshape(-1, values.shape[-1])
    peaks = sizes.max(axis=0)
    return (peaks > 0) & (peaks < _FLAT_BELOW * peaks.max()) & (len(peaks) <= _MOST_SPECIES)


def scale_hint(values: Float[np.ndarray, "... species"], names: Sequence[str]) -> list[str]:
    """A caption's remark on those species, if there are any."""
    flat = [name[:20] for name, lost in zip(names, flattened(values), strict=True) if lost]
    return [f"to see {', '.join(flat[:2])}, use log or species"] if flat else []


def plotted(values: np.ndarray, log: bool) -> np.ndarray:
    """The coordinates at which values are drawn: with `log`, their base-10 exponents."""
    return np.log10(np.where(values > 0, values, np.nan)) if log else values


def show_exponents_as_values(axis: Axis) -> None:
    """Label an axis whose coordinates are log10(value) with the values themselves.

    matplotlib's own log scale ends where floats do, at 1e-308.
    """
    axis.set_major_locator(_RoundValues())
    axis.set_major_formatter(_PowersOfTen())


class _RoundValues(Locator):
    """Whole decades over a wide range; 1, 2, 5 over a few; even steps within one."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        if vmax - vmin > 3:
            return MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
        decade = math.floor(vmin)
        if vmax - vmin > 1:
            values = np.outer(10.0 ** np.arange(4), [1, 2, 5]).ravel()
        else:
            even = MaxNLocator(6, steps=[1, 2, 5, 10])
            values = np.asarray(even.tick_values(10 ** (vmin - decade), 10 ** (vmax - decade)))
        return (decade + np.log10(values[values > 0])).tolist()


class _PowersOfTen(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = self.axis.get_view_interval() if self.axis else (x, x)
        if max(abs(low), abs(high), abs(x)) <= _PLAIN_EXPONENTS + 1:
            return f"{10**x:.10g}"
        exponent = math.floor(x + 1e-9)
        mantissa = f"{10 ** (x - exponent):.8g}"
        factor = "" if mantissa == "1" else rf"{mantissa}\times"
        return rf"$\mathdefault{{{factor}10^{{{exponent}}}}}$"
