"""Lotka-Volterra models in JAX: write the equations once, then simulate, fit and analyse them."""

from importlib import import_module as _import_module
from importlib.metadata import version as _installed_version
from typing import TYPE_CHECKING as _TYPE_CHECKING

from lvjax import theory
from lvjax.analysis.equilibria import equilibria, find_equilibrium
from lvjax.analysis.find_cycle import find_cycle
from lvjax.analysis.jacobian import jacobian
from lvjax.analysis.long_run.average import time_average
from lvjax.analysis.long_run.basins import basins
from lvjax.analysis.long_run.fate import fate
from lvjax.analysis.long_run.lyapunov import kaplan_yorke_dimension, lyapunov_exponents
from lvjax.analysis.plane.index import index
from lvjax.analysis.sensitivity import sensitivity
from lvjax.bifurcation.cycle_branch import cycle_branch
from lvjax.bifurcation.diagram import diagram
from lvjax.bifurcation.equilibrium_branch import equilibrium_branch
from lvjax.bifurcation.find_point import find_fold, find_hopf
from lvjax.bifurcation.follow import follow
from lvjax.bifurcation.threshold import threshold_interval
from lvjax.bifurcation.tipping import nearest_tipping_point
from lvjax.data.read import read_series
from lvjax.data.records import hare_lynx
from lvjax.data.series import Series
from lvjax.data.series_set import SeriesSet
from lvjax.errors import ComputationError, InputError
from lvjax.inference import priors
from lvjax.inference.bands import bands
from lvjax.inference.bootstrap import bootstrap
from lvjax.inference.compare import compare
from lvjax.inference.density import log_density
from lvjax.inference.fit import fit
from lvjax.inference.holdout import holdout
from lvjax.inference.posterior import Posterior
from lvjax.inference.profile import profile
from lvjax.inference.result import Fit
from lvjax.inference.sampling import sample
from lvjax.inference.storage import load_fit
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.simulate import simulate
from lvjax.integrate.solution import Solution
from lvjax.models.glv import GLV, Competition, DrivenGLV, FoodChain, MayLeonard
from lvjax.models.model import Model
from lvjax.models.parameters import parameter
from lvjax.models.predation import Classic, PredatorPrey, RosenzweigMacArthur, SigmoidPredation
from lvjax.models.random import random_community
from lvjax.models.single_species import Allee, Grazing, Logistic, Switch
from lvjax.models.text.equations import Equations
from lvjax.models.text.reactions import Reactions
from lvjax.runtime import configure_jax as _configure_jax
from lvjax.theory.classes import classify

_configure_jax()

__version__ = _installed_version("lvjax")

__all__ = [
    "GLV",
    "Allee",
    "Classic",
    "Competition",
    "ComputationError",
    "DrivenGLV",
    "Equations",
    "Fit",
    "FoodChain",
    "Grazing",
    "InputError",
    "Logistic",
    "MayLeonard",
    "Model",
    "Posterior",
    "PredatorPrey",
    "Reactions",
    "RosenzweigMacArthur",
    "Series",
    "SeriesSet",
    "SigmoidPredation",
    "Solution",
    "Switch",
    "bands",
    "basins",
    "bootstrap",
    "classify",
    "compare",
    "cycle_branch",
    "diagram",
    "ensemble",
    "equilibria",
    "equilibrium_branch",
    "fate",
    "find_cycle",
    "find_equilibrium",
    "find_fold",
    "find_hopf",
    "fit",
    "follow",
    "hare_lynx",
    "holdout",
    "index",
    "jacobian",
    "kaplan_yorke_dimension",
    "load_fit",
    "log_density",
    "lyapunov_exponents",
    "nearest_tipping_point",
    "parameter",
    "priors",
    "profile",
    "random_community",
    "read_series",
    "sample",
    "sensitivity",
    "simulate",
    "theory",
    "threshold_interval",
    "time_average",
]

if _TYPE_CHECKING:
    from lvjax import plot as plot
else:

    def __getattr__(name: str) -> object:
        # matplotlib is slow to import, so it waits for the first use of `lvjax.plot`.
        if name == "plot":
            return _import_module("lvjax.plot")
        raise AttributeError(f"module 'lvjax' has no attribute {name!r}")
