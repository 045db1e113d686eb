"""Lotka-Volterra models in JAX: write the equations once, then simulate, fit and analyse them."""

from importlib.metadata import version as _installed_version

from lvjax.errors import ComputationError, InputError
from lvjax.models.glv import GLV, Competition, FoodChain, MayLeonard
from lvjax.models.model import Model
from lvjax.models.parameters import parameter
from lvjax.models.predation import Classic, PredatorPrey, RosenzweigMacArthur, SigmoidPredation
from lvjax.models.single_species import Allee, Grazing, Logistic, Switch
from lvjax.runtime import configure_jax as _configure_jax

_configure_jax()

__version__ = _installed_version("lvjax")

__all__ = [
    "GLV",
    "Allee",
    "Classic",
    "Competition",
    "ComputationError",
    "FoodChain",
    "Grazing",
    "InputError",
    "Logistic",
    "MayLeonard",
    "Model",
    "PredatorPrey",
    "RosenzweigMacArthur",
    "SigmoidPredation",
    "Switch",
    "parameter",
]
