"""Models, and the one interface through which every other package reads them.

`structure_of(model)` says what a model has. The functions beside it evaluate a model and address
its parameters, whatever its class. They are functions, not methods, because a model's attributes
are its parameters, and users may call those anything.
"""

from lvjax.models.access import check_coefficient_ranges as check_coefficient_ranges
from lvjax.models.access import delays_of as delays_of
from lvjax.models.access import is_admissible as is_admissible
from lvjax.models.access import known_parameters as known_parameters
from lvjax.models.access import locate_parameter as locate_parameter
from lvjax.models.access import longest_step_of as longest_step_of
from lvjax.models.access import parameter_ranges as parameter_ranges
from lvjax.models.access import placeholder_member as placeholder_member
from lvjax.models.access import rates_given_past as rates_given_past
from lvjax.models.access import start_from_history as start_from_history
from lvjax.models.access import structural_entries as structural_entries
from lvjax.models.access import timetable_of as timetable_of
from lvjax.models.access import undelayed_field as undelayed_field
from lvjax.models.families.communities import GLV as GLV
from lvjax.models.model import Model as Model
from lvjax.models.model import State as State
from lvjax.models.model import Time as Time
from lvjax.models.model import checked_rates as checked_rates
from lvjax.models.model import member_counts as member_counts
from lvjax.models.model import refuse_delays as refuse_delays
from lvjax.models.model import require_model as require_model
from lvjax.models.model import with_parameters as with_parameters
from lvjax.models.scenario.coefficient import Coefficient as Coefficient
from lvjax.models.scenario.coefficient import earliest_break as earliest_break
from lvjax.models.structure import JUMPS as JUMPS
from lvjax.models.structure import Structure as Structure
from lvjax.models.structure import require_autonomous as require_autonomous
from lvjax.models.structure import require_ordinary as require_ordinary
from lvjax.models.structure import require_single as require_single
from lvjax.models.structure import structure_of as structure_of
from lvjax.models.structure import with_noise as with_noise
from lvjax.models.structure import without_disturbances as without_disturbances
from lvjax.models.structure import without_noise as without_noise
