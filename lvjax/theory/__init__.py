"""What can be proved about x_i' = x_i (r_i + sum_j A_ij x_j), with checkable certificates."""

from lvjax.theory.canonical import Hamiltonian, hamiltonian
from lvjax.theory.classes import classify
from lvjax.theory.community import TOLERANCE
from lvjax.theory.competitors import may_leonard, zeeman
from lvjax.theory.integrals import first_integrals
from lvjax.theory.interior import interior_equilibrium
from lvjax.theory.lyapunov import lyapunov_function
from lvjax.theory.pair_types import pairs
from lvjax.theory.reduction import reduced_graph
from lvjax.theory.stability import global_stability
from lvjax.theory.summary import report
from lvjax.theory.two_species import dulac, outcome
from lvjax.theory.verdict import Verdict

__all__ = [
    "TOLERANCE",
    "Hamiltonian",
    "Verdict",
    "classify",
    "dulac",
    "first_integrals",
    "global_stability",
    "hamiltonian",
    "interior_equilibrium",
    "lyapunov_function",
    "may_leonard",
    "outcome",
    "pairs",
    "reduced_graph",
    "report",
    "zeeman",
]
