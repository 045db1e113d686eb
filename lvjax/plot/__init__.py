"""Figures of results. Each function draws on `ax=`, or on a new figure, and returns the axes."""

from lvjax.plot.diagnostics import profiles, residuals
from lvjax.plot.diagrams import diagram
from lvjax.plot.fits import fit
from lvjax.plot.graphs import interaction_graph
from lvjax.plot.heatmaps import heatmap
from lvjax.plot.hysteresis_loops import hysteresis
from lvjax.plot.indicators import early_warnings
from lvjax.plot.interactions import interactions
from lvjax.plot.pairs import pairs
from lvjax.plot.phase_lines import phase_line
from lvjax.plot.planes import phase_plane
from lvjax.plot.schedules import coefficients
from lvjax.plot.sobol_bars import sobol_indices
from lvjax.plot.spaces import phase_space, simplex
from lvjax.plot.trace_chart import trace_determinant
from lvjax.plot.trajectories import trajectory

__all__ = [
    "coefficients",
    "diagram",
    "early_warnings",
    "fit",
    "heatmap",
    "hysteresis",
    "interaction_graph",
    "interactions",
    "pairs",
    "phase_line",
    "phase_plane",
    "phase_space",
    "profiles",
    "residuals",
    "simplex",
    "sobol_indices",
    "trace_determinant",
    "trajectory",
]
