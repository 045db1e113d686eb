# The public names. `__init__.py` reads this list, and imports each at its first use.

from . import plot as plot
from . import theory as theory
from .analysis.cycles.find import find_cycle as find_cycle
from .analysis.equilibria.find import equilibria as equilibria
from .analysis.equilibria.find import find_equilibrium as find_equilibrium
from .analysis.jacobian import jacobian as jacobian
from .analysis.long_run.average import time_average as time_average
from .analysis.long_run.basins import basins as basins
from .analysis.long_run.fate import fate as fate
from .analysis.long_run.lyapunov import kaplan_yorke_dimension as kaplan_yorke_dimension
from .analysis.long_run.lyapunov import lyapunov_exponents as lyapunov_exponents
from .analysis.plane.index import index as index
from .analysis.sensitivity import sensitivity as sensitivity
from .bifurcation.cycle_branch import cycle_branch as cycle_branch
from .bifurcation.diagram import diagram as diagram
from .bifurcation.early_warnings import early_warnings as early_warnings
from .bifurcation.equilibrium_branch import equilibrium_branch as equilibrium_branch
from .bifurcation.find_point import find_fold as find_fold
from .bifurcation.find_point import find_hopf as find_hopf
from .bifurcation.follow import follow as follow
from .bifurcation.hysteresis import hysteresis as hysteresis
from .bifurcation.threshold import threshold_interval as threshold_interval
from .bifurcation.tipping import nearest_tipping_point as nearest_tipping_point
from .data.read import hare_lynx as hare_lynx
from .data.read import read_series as read_series
from .data.series import Series as Series
from .data.series import SeriesSet as SeriesSet
from .errors import ComputationError as ComputationError
from .errors import InputError as InputError
from .inference.bayes import priors as priors
from .inference.bayes.density import log_density as log_density
from .inference.bayes.posterior import Posterior as Posterior
from .inference.bayes.sampling import sample as sample
from .inference.fit import fit as fit
from .inference.result import Fit as Fit
from .inference.result import load_fit as load_fit
from .inference.uncertainty.bands import bands as bands
from .inference.uncertainty.bootstrap import bootstrap as bootstrap
from .inference.uncertainty.compare import compare as compare
from .inference.uncertainty.compare import holdout as holdout
from .inference.uncertainty.profile import profile as profile
from .integrate.ensemble import ensemble as ensemble
from .integrate.simulate import simulate as simulate
from .integrate.solution import Solution as Solution
from .integrate.taylor import Taylor as Taylor
from .models.driven import DrivenGLV as DrivenGLV
from .models.model import Model as Model
from .models.parameters import parameter as parameter
from .models.random import random_community as random_community
from .models.scenario.disturbances import Dilution as Dilution
from .models.scenario.disturbances import Harvest as Harvest
from .models.scenario.disturbances import Noise as Noise
from .models.scenario.disturbances import Stocking as Stocking
from .models.scenario.fourier import Fourier as Fourier
from .models.scenario.piecewise import Interpolated as Interpolated
from .models.scenario.piecewise import Pulses as Pulses
from .models.scenario.piecewise import Ramp as Ramp
from .models.scenario.scenario import Scenario as Scenario
from .models.scenario.time_function import TimeFunction as TimeFunction
from .models.sparse import SparseGLV as SparseGLV
from .models.text.equations import Equations as Equations
from .models.text.reactions import Reactions as Reactions
from .sweeps.run import sweep as sweep
from .sweeps.sobol import sobol_indices as sobol_indices
from .sweeps.store import load_sweep as load_sweep
from .theory.classes import classify as classify

# The families. `lvjax models` lists them in this order, and configs and saved fits can name them.
# isort: off
from .models.families.single_species import Logistic as Logistic
from .models.families.single_species import Allee as Allee
from .models.families.predation import Classic as Classic
from .models.families.predation import PredatorPrey as PredatorPrey
from .models.families.communities import Competition as Competition
from .models.families.communities import GLV as GLV
from .models.families.communities import MayLeonard as MayLeonard
from .models.families.communities import FoodChain as FoodChain
from .models.families.predation import RosenzweigMacArthur as RosenzweigMacArthur
from .models.families.predation import SigmoidPredation as SigmoidPredation
from .models.families.single_species import Grazing as Grazing
from .models.families.single_species import Switch as Switch
from .models.families.stages import StageStructured as StageStructured
# isort: on

__version__: str
