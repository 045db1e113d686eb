"""Figures of results. Each function draws on `ax=`, or on a new figure, and returns the axes."""

from lvjax.plot.diagrams import diagram, hysteresis
from lvjax.plot.fits import fit, residuals
from lvjax.plot.interactions import interaction_graph, interactions
from lvjax.plot.planes import phase_line, phase_plane, trace_determinant
from lvjax.plot.spaces import phase_space, simplex
from lvjax.plot.sweeps import heatmap, sobol_indices
from lvjax.plot.trajectories import coefficients, early_warnings, trajectory
from lvjax.plot.uncertainty import pairs, profiles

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
