"""Moved to `scales`."""

from lvjax.plot.scales import show_exponents_as_values

__all__ = ["show_exponents_as_values"]
