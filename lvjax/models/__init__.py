"""Models, and the one interface through which every other package reads them.

`structure_of(model)` says what a model has. The functions beside it evaluate a model and address
its parameters, whatever its class. They are functions, not methods, because a model's attributes
are its parameters, and users may call those anything.
"""

from lvjax.models.access import (
    check_coefficient_ranges,
    is_admissible,
    known_parameters,
    locate_parameter,
    parameter_ranges,
    placeholder_member,
    structural_entries,
)
from lvjax.models.families.communities import GLV
from lvjax.models.model import (
    Model,
    State,
    Time,
    checked_rates,
    member_counts,
    refuse_delays,
    require_model,
    with_parameters,
)
from lvjax.models.rates import (
    delays_of,
    longest_step_of,
    rates_given_past,
    start_from_history,
    timetable_of,
    undelayed_field,
)
from lvjax.models.scenario.coefficient import Coefficient, earliest_break
from lvjax.models.structure import (
    JUMPS,
    Structure,
    require_autonomous,
    require_ordinary,
    require_single,
    structure_of,
    without_disturbances,
)

__all__ = [
    "GLV",
    "JUMPS",
    "Coefficient",
    "Model",
    "State",
    "Structure",
    "Time",
    "check_coefficient_ranges",
    "checked_rates",
    "delays_of",
    "earliest_break",
    "is_admissible",
    "known_parameters",
    "locate_parameter",
    "longest_step_of",
    "member_counts",
    "parameter_ranges",
    "placeholder_member",
    "rates_given_past",
    "refuse_delays",
    "require_autonomous",
    "require_model",
    "require_ordinary",
    "require_single",
    "start_from_history",
    "structural_entries",
    "structure_of",
    "timetable_of",
    "undelayed_field",
    "with_parameters",
    "without_disturbances",
]
