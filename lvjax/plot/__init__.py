"""Figures of results. Each function draws on `ax=`, or on a new figure, and returns the axes."""

from lvjax.plot.diagnostics import profiles, residuals
from lvjax.plot.fits import fit
from lvjax.plot.interactions import interactions
from lvjax.plot.pairs import pairs
from lvjax.plot.trajectories import trajectory

__all__ = ["fit", "interactions", "pairs", "profiles", "residuals", "trajectory"]
