"""Which optimiser a fit gets, and how long it may search."""

from typing import Any

import optax

from lvjax.errors import InputError, check_seed, whole_number
from lvjax.inference.optimise.multistart import Multistart
from lvjax.inference.optimise.optimum import Optimiser
from lvjax.inference.optimise.refinement import Refinement
from lvjax.inference.options import SearchOptions, Settings
from lvjax.inference.problem.arguments import check_model_size
from lvjax.inference.problem.penalties import UNPENALISED
from lvjax.models import Model

# Forward sensitivities carry one tangent for each; past this many, optax gets reverse mode.
_FEW_UNKNOWNS = 24


def choose_optimiser(
    model: Model, settings: Settings, search: SearchOptions, optimizer: Any
) -> Optimiser:
    """A refinement where there is a penalty, and otherwise a search from many starts."""
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}."
        )
    if search.max_iterations is None:
        usual, with_optimizer = (300, 2000) if settings.penalty else (500, 10_000)
        iterations = usual if optimizer is None else with_optimizer
    else:
        iterations = whole_number(search.max_iterations, "max_iterations", 0, 10**9)

    if settings.penalty:
        _refuse_ignored(settings, search, optimizer)
        return Refinement(iterations, optimizer)
    many = check_model_size(model) > _FEW_UNKNOWNS
    starts = 8 if optimizer is not None or many else 32
    return Multistart(
        starts=whole_number(
            starts if search.starts is None else search.starts, "starts", 1, 100_000
        ),
        rounds=3 if search.starts is None else 1,
        iterations=iterations,
        seed=check_seed(search.seed),
        optimizer=optimizer,
        mode="reverse" if many and optimizer is not None else "forward",
    )


def _refuse_ignored(settings: Settings, search: SearchOptions, optimizer: Any) -> None:
    """Raise for an option that a penalised fit would not use."""
    if search.starts is not None or search.seed != 0:
        name = "seed" if search.starts is None else "starts"
        raise InputError(
            f"A penalised fit has no random starts, so {name} would be ignored. {UNPENALISED}"
        )
    for name, value in {"optimizer": optimizer, "max_iterations": search.max_iterations}.items():
        if value is not None and not settings.refine:
            raise InputError(f"With refine=False, {name} would be ignored.")
