"""What searches and solvers read from a model, whatever its class."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.models.model import AnyModel, Model, State, Time
from lvjax.models.parameters import Address
from lvjax.models.quadrature import Panels
from lvjax.models.scenario.scenario import as_scenario
from lvjax.models.scenario.timetable import Timetable, Windows


def locate_parameter(model: Model, address: str) -> Address:
    """The constant parameter or entry that text such as "A[hare,lynx]" names."""
    return model._locate(address)


def structural_entries(model: Model) -> list[Address]:
    """Entries whose value is part of the family's definition, and so is never fitted."""
    return model._structural_entries()


def known_parameters(model: Model) -> list[str]:
    """Parameters that an experiment usually gives, and that `fit` holds unless they are freed."""
    return [
        f"{label}.{name}"
        for label, part in as_scenario(model)._parts().items()
        for name in part.parameters
        if name in part._known
    ]


def parameter_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """Limits on some parameters that are tighter than their constraints."""
    return {
        f"{label}.{name}": limits
        for label, part in as_scenario(model)._parts().items()
        for name, limits in part._ranges.items()
        if name in part.parameters
    }


def check_coefficient_ranges(model: Model) -> None:
    """Raise if a function of time is seen to break its parameter's constraint."""
    as_scenario(model)._validate_ranges()


def is_admissible(model: Model) -> Bool[Array, ""]:
    """For one member, what construction cannot check of traced values: delays and events."""
    scenario = as_scenario(model)
    valid = jnp.all(scenario._base._delays() >= 0)
    for part in scenario._parts().values():
        valid &= part._admissible()
    return valid


def placeholder_member(family: type[AnyModel], count: int) -> AnyModel:
    """A member of `family` with `count` species, where that is free, and placeholder values."""
    return family._template(count)


def timetable_of(model: Model, windows: Windows | None = None) -> Timetable:
    """The reader of the model's functions of time, each kept inside its window if one is given."""
    return as_scenario(model)._timetable(windows)


def delays_of(model: Model) -> Float[Array, " terms"]:
    """The delay of each term, in the order of `Structure.delayed_species`."""
    return as_scenario(model)._base._delays()


def rates_given_past(
    model: Model,
    method: str,
    t: Time,
    x: State,
    past: Float[Array, " terms"],
    timetable: Timetable | None = None,
) -> State:
    """`per_capita` or `vector_field`, given the abundance that each delayed term reads."""
    timetable = timetable or timetable_of(model)
    return timetable.model_at(t)._rates_given_past(method, t, x, past, timetable)


def undelayed_field(model: Model, t: Time, x: State, fading: Any = 1.0) -> State:
    """The vector field if the past were the present times `fading`: good for a first guess."""
    past = x[np.array(model._delay_terms().species, int)] * fading
    return rates_given_past(model, "vector_field", t, x, past)


def start_from_history(
    model: Model, x0: State, t0: Array, history: Callable[[Array], Array], panels: Panels
) -> State:
    """`x0`, with the species that follow from the free ones' `history` filled in."""
    timetable = timetable_of(model)
    return timetable.model._with_derived_start(x0, t0, history, panels, timetable)


def longest_step_of(model: Model, t: Time) -> Array | None:
    """The longest step that is sure to notice what repeats in time; None if nothing does.

    Error control alone can stride over whole seasons while the state is at rest.
    """
    scenario = as_scenario(model)
    if not scenario._coefficients:
        return scenario._base._longest_step(t)
    steps = [coefficient.longest_step for coefficient in scenario._coefficients]
    steps.append(scenario._at(t)._longest_step(t))
    known = [step for step in steps if step is not None]
    return jnp.stack(known).min() if known else None
