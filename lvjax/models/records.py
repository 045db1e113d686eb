"""A model as plain JSON values, and back. Nothing in a record is ever imported or run."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from lvjax.errors import InputError, unknown_name
from lvjax.models.catalogue import FAMILIES
from lvjax.models.glv import DrivenGLV
from lvjax.models.model import Model
from lvjax.models.text.equations import Equations
from lvjax.models.text.reactions import Reactions

_CUSTOM = "custom"
_KINDS: dict[str, type[Model]] = {
    **FAMILIES,
    "driven-glv": DrivenGLV,
    "equations": Equations,
    "reactions": Reactions,
}


def to_record(model: Model) -> dict[str, Any]:
    """All that defines a built-in model; of a user's subclass, enough to recognise it."""
    kind = next((key for key, family in _KINDS.items() if type(model) is family), _CUSTOM)
    record: dict[str, Any] = {
        "family": kind,
        "species": list(model.species),
        "parameters": {name: np.asarray(v).tolist() for name, v in model.parameters.items()},
    }
    if kind == _CUSTOM:
        rates = _sample_rates(model)
        record["class"] = type(model).__name__
        record["rates"] = [rate if np.isfinite(rate) else None for rate in rates.tolist()]
    elif isinstance(model, Equations):
        record |= {"equations": model.equations, "constraints": model.constraints}
        if isinstance(model, Reactions):
            record["amounts"] = list(model._amounts)
    return record


def from_record(record: Mapping[str, Any], custom: Model | type[Model] | None = None) -> Model:
    """The model of a record. One made from a user's subclass needs that class, or an instance."""
    kind, values = record["family"], record["parameters"]
    if kind == _CUSTOM:
        return _rebuild_custom(record, custom)
    if kind not in _KINDS:
        raise unknown_name("model", kind, _KINDS)
    family = _KINDS[kind]
    if custom is not None:
        raise InputError(f"The saved model is the built-in {family.__name__}: leave out model=.")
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
            f"The saved model is {name}, a subclass whose code is not in the file. "
            f"Pass the class or an instance of it, as in load_fit(path, model={name})."
        )
    shapes = [(key, np.shape(value)) for key, value in values.items()]
    if list(given.parameter_shapes.items()) != shapes:
        raise InputError(
            f"The saved {name} has the parameters and shapes {dict(shapes)}, but "
            f"{type(given).__name__} has {given.parameter_shapes}."
        )
    model = given.replace(values, species=record["species"])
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
    rates = [model.vector_field(0.73, jnp.asarray(size * state)) for size in (1e-2, 1, 1e2, 1e5)]
    return np.array(rates, float).ravel()
