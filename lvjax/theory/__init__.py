"""What can be proved about x_i' = x_i (r_i + sum_j A_ij x_j), with checkable certificates."""

from lvjax.theory.classes import classify, pairs
from lvjax.theory.community import TOLERANCE
from lvjax.theory.competitors import may_leonard, zeeman
from lvjax.theory.integrals import Hamiltonian, first_integrals, hamiltonian
from lvjax.theory.interior import interior_equilibrium
from lvjax.theory.lyapunov import lyapunov_function, reduced_graph
from lvjax.theory.seasonal.competition import (
    ahmad_lazer,
    redheffer,
    stage_degree,
    stage_exclusion,
    stage_permanence,
    tineo_alvarez,
)
from lvjax.theory.seasonal.dominance import diagonal_dominance
from lvjax.theory.seasonal.invasion import stage_invasion_rate
from lvjax.theory.seasonal.predation import pinghua_rui, zhao_jiang
from lvjax.theory.seasonal.rescue import rescue
from lvjax.theory.seasonal.table import coefficient_bounds
from lvjax.theory.stability import global_stability
from lvjax.theory.summary import report
from lvjax.theory.two_species import dulac, outcome
from lvjax.theory.verdict import Verdict

__all__ = [
    "TOLERANCE",
    "Hamiltonian",
    "Verdict",
    "ahmad_lazer",
    "classify",
    "coefficient_bounds",
    "diagonal_dominance",
    "dulac",
    "first_integrals",
    "global_stability",
    "hamiltonian",
    "interior_equilibrium",
    "lyapunov_function",
    "may_leonard",
    "outcome",
    "pairs",
    "pinghua_rui",
    "redheffer",
    "reduced_graph",
    "report",
    "rescue",
    "stage_degree",
    "stage_exclusion",
    "stage_invasion_rate",
    "stage_permanence",
    "tineo_alvarez",
    "zeeman",
    "zhao_jiang",
]
