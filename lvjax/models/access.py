"""What a search over a model's parameters must know of them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from lvjax.models.model import AnyModel, Model
from lvjax.models.parameters import Address
from lvjax.models.scenario.scenario import as_scenario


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
