"""A model as plain JSON values, and back. Nothing in a record is ever imported or run."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from lvjax.display import json_values
from lvjax.errors import InputError, unknown_name
from lvjax.models.access import undelayed_field
from lvjax.models.catalogue import FAMILIES
from lvjax.models.driven import DrivenGLV
from lvjax.models.model import Model
from lvjax.models.scenario.disturbances import Dilution, Extinction, Harvest, Noise, Stocking
from lvjax.models.scenario.fourier import Fourier
from lvjax.models.scenario.part import Part
from lvjax.models.scenario.piecewise import Interpolated, Pulses, Ramp
from lvjax.models.scenario.scenario import Scenario, as_scenario
from lvjax.models.sparse import SparseGLV
from lvjax.models.text.equations import Equations
from lvjax.models.text.reactions import Reactions

_CUSTOM, _SCENARIO = "custom", "scenario"
_COEFFICIENTS = Fourier, Ramp, Pulses, Interpolated
_DISTURBANCES = Harvest, Stocking, Dilution, Noise, Extinction
_PARTS: dict[str, Any] = {part.__name__.lower(): part for part in _COEFFICIENTS + _DISTURBANCES}
_KINDS: dict[str, type[Model]] = {
    **FAMILIES,
    "driven-glv": DrivenGLV,
    "sparse-glv": SparseGLV,
    "equations": Equations,
    "reactions": Reactions,
}


def to_record(model: Model) -> dict[str, Any]:
    """All that defines a built-in model; of a user's subclass, enough to recognise it."""
    if isinstance(model, Scenario) and (described := _scenario_record(model)):
        return described
    kind = next((key for key, family in _KINDS.items() if type(model) is family), _CUSTOM)
    record: dict[str, Any] = {
        "family": kind,
        "species": list(model.species),
        "parameters": {name: np.asarray(v).tolist() for name, v in model.parameters.items()},
    }
    if kind == _CUSTOM:
        record["class"] = type(model).__name__
        record["rates"] = json_values(_sample_rates(model))
    elif isinstance(model, SparseGLV):
        record |= {"rows": model.rows.tolist(), "columns": model.columns.tolist()}
    elif isinstance(model, Equations):
        record |= {"equations": model.equations, "constraints": model.constraints}
        if isinstance(model, Reactions):
            record["amounts"] = list(model._amounts)
    return record


def from_record(record: Mapping[str, Any], custom: Model | type[Model] | None = None) -> Model:
    """The model of a record. One made from a user's subclass needs that class, or an instance."""
    if record["family"] == _SCENARIO:
        return _rebuild_scenario(record, custom)
    kind, values = record["family"], record["parameters"]
    if kind == _CUSTOM:
        return _rebuild_custom(record, custom)
    if kind not in _KINDS:
        raise unknown_name("model", kind, _KINDS)
    family = _KINDS[kind]
    if custom is not None:
        raise InputError(f"The saved model is the built-in {family.__name__}: leave out model=.")
    if family is SparseGLV:
        names, places = tuple(record["species"]), (record["rows"], record["columns"])
        A = scipy.sparse.coo_array((np.zeros(len(places[0])), places), shape=(len(names),) * 2)
        return SparseGLV(r=0, A=A, species=names).replace(values)
    if not issubclass(family, Equations):
        return family(**values, species=tuple(record["species"]))
    model = Equations(record["equations"], values, constraints=record["constraints"])
    model = model.replace(species=record["species"])
    if family is Reactions:
        # Reactions keep only the equations that they were written out as.
        reactions = object.__new__(Reactions)
        vars(reactions).update(vars(model), _amounts=tuple(map(str, record["amounts"])))
        return reactions
    return model


def _scenario_record(model: Scenario) -> dict[str, Any] | None:
    """None where a user's code is part of the scenario."""
    if type(model._base) not in _KINDS.values() or not all(
        type(part) in _PARTS.values() for part in model._parts().values()
    ):
        return None

    def described(part: Part) -> dict[str, Any]:
        values = {name: np.asarray(value).tolist() for name, value in part.parameters.items()}
        options = {name: value for name, value in part._options if name != "species"}
        return {"kind": type(part).__name__.lower(), **values, **options}

    base = model._filled_base()
    object.__setattr__(base, "species", model.species)
    return {
        "family": _SCENARIO,
        "model": to_record(base),
        "coefficients": {address: described(part) for address, part in model.coefficients.items()},
        "interventions": [
            described(part) | {"targets": list(targets)}
            for part, targets in zip(model._interventions, model._plan.targets, strict=True)
        ],
        "noise": model._noise and described(model._noise),
        "extinction": model._extinction and described(model._extinction),
    }


def _rebuild_scenario(record: Mapping[str, Any], custom: Any) -> Model:
    def rebuilt(described: Mapping[str, Any]) -> Any:
        arguments = dict(described)
        if (kind := arguments.pop("kind")) not in _PARTS:
            raise unknown_name("part of a scenario", kind, _PARTS)
        targets = arguments.pop("targets", None)
        if targets is not None and _PARTS[kind] is not Dilution:
            arguments["species"] = [model.species[position] for position in targets]
        return _PARTS[kind](**arguments)

    model = as_scenario(from_record(record["model"], custom))
    for address, described in record["coefficients"].items():
        # Not by `replace`: a fitted function may leave its parameter's range, and must still load.
        model = model._with_coefficient(address, rebuilt(described))
    if not (record["interventions"] or record["noise"] or record["extinction"]):
        return model
    return Scenario(
        model,
        interventions=[rebuilt(described) for described in record["interventions"]],
        noise=record["noise"] and rebuilt(record["noise"]),
        extinction_threshold=record["extinction"] and record["extinction"]["threshold"],
    )


def _rebuild_custom(record: Mapping[str, Any], given: Any) -> Model:
    name, values = record["class"], record["parameters"]
    if isinstance(given, type) and issubclass(given, Model):
        try:
            given = given(**values)
        except TypeError as error:
            raise InputError(
                f"{given.__name__} cannot be built from the saved parameters of {name} "
                f"({', '.join(values)}): {error}. Pass an instance as model=."
            ) from None
    if not isinstance(given, Model):
        raise InputError(
            f"The saved model is {name}, with code of your own that is not in the file. Pass the "
            f"class, or an instance like the one fitted, as in load_fit(path, model={name})."
        )
    shapes = [(key, np.shape(value)) for key, value in values.items()]
    if list(given.parameter_shapes.items()) != shapes:
        raise InputError(
            f"The saved {name} has the parameters and shapes {dict(shapes)}, but "
            f"{type(given).__name__} has {given.parameter_shapes}."
        )
    model = Model.replace(given, values, species=record["species"])
    saved = np.array(record["rates"], float)
    known = np.isfinite(saved)
    # Loose enough for a model saved in one float width and loaded in the other.
    if not np.allclose(_sample_rates(model)[known], saved[known], rtol=1e-4, atol=0):
        raise InputError(
            f"{type(given).__name__} does not give the rates of the saved {name}: its equations "
            "or static fields differ. Pass an instance like the one that was fitted as model=."
        )
    return model


def _sample_rates(model: Model) -> np.ndarray:
    """The vector field at a few arbitrary states, which tells one set of equations from another."""
    state = np.sqrt(np.arange(len(model.species)) + 1.37)
    rates = [
        undelayed_field(model, 0.73, jnp.asarray(size * state)) for size in (1e-2, 1, 1e2, 1e5)
    ]
    return np.array(rates, float).ravel()
