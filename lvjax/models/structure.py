"""What a model has, as one record, and the checks by which a verb refuses what it cannot take."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from lvjax.errors import InputError
from lvjax.models.model import Model, defining_class, require_model, require_no_members
from lvjax.models.scenario.coefficient import Coefficient
from lvjax.models.scenario.disturbances import Extinction, Intervention, Noise
from lvjax.models.scenario.scenario import Scenario, as_scenario

JUMPS = "jumps or corners in time"


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What a model has, whatever its class. Every verb chooses its method from this.

    Attributes:
        model: The model that is described.
        base: Its equations alone: itself, or what a `Scenario` was made from. A parameter that a
            function of time replaces is None there.
        free_count: How many species, from the first, have a start of their own. The rest follow
            from those species' history.
        delayed_species: For each delayed term, the species whose past it reads.
        delay_parameters: The parameters that the delays depend on.
        coefficients: The function of time that stands for each varying parameter or entry.
        interventions: Its harvests, stockings and dilutions, in the order in which they act.
        targets: For each intervention, the positions of its species.
        noise: Its noise, if it has any.
        extinction: Its threshold of extinction, if it has one.
    """

    model: Model
    base: Model
    free_count: int
    delayed_species: tuple[int, ...]
    delay_parameters: frozenset[str]
    coefficients: dict[str, Coefficient]
    interventions: tuple[Intervention, ...]
    targets: tuple[tuple[int, ...], ...]
    noise: Noise | None
    extinction: Extinction | None

    @property
    def family(self) -> str:
        """The name of the equations, for messages and reports."""
        return type(self.base).__name__

    @property
    def quadratic(self) -> bool:
        """Whether the per-capita rates are known to be r + A x, with constant r and A."""
        return self.model.quadratic

    @property
    def invariant_faces(self) -> tuple[bool, ...]:
        """For each species, whether its equation is known to keep it absent once it is."""
        return self.model.factored

    @property
    def smooth_at_zero(self) -> bool:
        """Whether the per-capita rates are known to be smooth where a species is absent."""
        return self.base.quadratic or vars(defining_class(self.base)).get("_smooth_rates", False)

    @property
    def forced(self) -> bool:
        """Whether the rates depend on the time, or interventions act at given times."""
        return not self.model.autonomous

    @property
    def delayed(self) -> bool:
        """Whether the rates depend on past abundances."""
        return bool(self.delayed_species)

    @property
    def switching(self) -> bool:
        """Whether the rates jump or have corners at known times."""
        return not all(coefficient.is_smooth for coefficient in self.coefficients.values())

    @property
    def noisy(self) -> bool:
        """Whether the equations are stochastic."""
        return self.noise is not None

    @property
    def disturbed(self) -> bool:
        """Whether anything but the rates changes abundances: interventions, noise or extinction."""
        return bool(self.interventions) or self.noisy or self.extinction is not None

    @property
    def complications(self) -> tuple[str, ...]:
        """What the model has beyond smooth ordinary differential equations, in words."""
        present = {
            "delays": self.delayed,
            JUMPS: self.switching,
            "interventions": self.interventions,
            "noise": self.noisy,
            "an extinction threshold": self.extinction is not None,
        }
        return tuple(name for name, has in present.items() if has)


def structure_of(model: Model) -> Structure:
    """The record of what `model` has. It is cheap, and works under tracing."""
    scenario, terms = as_scenario(model), model._delay_terms()
    return Structure(
        model=model,
        base=scenario._base,
        free_count=len(model.species) - terms.derived_count,
        delayed_species=terms.species,
        delay_parameters=terms.parameters,
        coefficients=scenario.coefficients,
        interventions=scenario._interventions,
        targets=scenario._plan.targets,
        noise=scenario._noise,
        extinction=scenario._extinction,
    )


def without_disturbances(model: Model) -> Model:
    """The model with its functions of time, but no interventions, noise or extinction."""
    scenario = as_scenario(model)
    plan = dataclasses.replace(scenario._plan, targets=())
    undisturbed = scenario._with(_interventions=(), _noise=None, _extinction=None, _plan=plan)
    return undisturbed if undisturbed.coefficients else undisturbed.at(0.0)


def with_noise(model: Model, intensities: Mapping[str, Any]) -> Model:
    """The model with `Noise(**intensities)` in place of any that it has."""
    return Scenario(model, noise=Noise(**intensities))


def without_noise(model: Model) -> Model:
    """The model with all that it has but its noise."""
    has = structure_of(model)
    if not has.noisy:
        return model
    quiet = as_scenario(model)._with(_noise=None)
    return quiet if quiet._parts() else without_disturbances(model)


def require_single(model: Model, verb: str) -> None:
    """Raise unless `model` is one parameter set, of a size that `verb` can take."""
    require_no_members(model, verb)
    # Every verb on one parameter set starts here, so a new one cannot exhaust memory either.
    as_scenario(model)._base._check_size(verb)


def require_ordinary(model: Model, verb: str) -> None:
    """Raise unless `model` is a system of smooth ordinary differential equations."""
    require_model(model, verb)
    if complications := structure_of(model).complications:
        raise InputError(
            f"{verb} needs smooth ordinary differential equations, but this model has "
            f"{' and '.join(complications)}. Use simulate or ensemble."
        )


def require_autonomous(model: Model, verb: str) -> None:
    """Raise unless `model` is one parameter set of ordinary equations with no use of time."""
    require_model(model, verb)
    require_single(model, verb)
    if structure_of(model).forced:
        remedy = " model.at(t) freezes its coefficients." if hasattr(model, "at") else ""
        raise InputError(f"{verb} needs an autonomous model, but this one depends on t.{remedy}")
    require_ordinary(model, verb)
