"""An axis that holds base-10 exponents. matplotlib's log scale ends where floats do, at 1e-308."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator

_PLAIN_EXPONENTS = 4


def show_exponents_as_values(axis: Axis) -> None:
    """Label an axis whose coordinates are log10(value) with the values themselves."""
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
