"""Which species to draw, and on what scale."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from lvjax.errors import InputError, unknown_name

_FLAT_BELOW = 0.03
_MOST_SPECIES = 8
_PLAIN_EXPONENTS = 4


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
