"""The keys that say how a model with delays or noise is run, shared by the studies that run one."""

from typing import Annotated, Any

import pydantic
from pydantic import AfterValidator

import lvjax as lv
from lvjax.cli import formulas
from lvjax.cli.schema import SOLVERS, Constants, Count, NumbersOrNamed, Seed, Table, one_of
from lvjax.errors import InputError

_BY_NAME, _IN_ORDER = pydantic.TypeAdapter(dict[str, Constants]), pydantic.TypeAdapter(Constants)


def _check_history(value: Any) -> Any:
    return (_BY_NAME if isinstance(value, dict) else _IN_ORDER).validate_python(value)


class RunTable(Table):
    """A start, and the options of `simulate`, with `seed` for its key."""

    x0: NumbersOrNamed
    history: Annotated[Any, AfterValidator(_check_history)] = None
    seed: Seed | None = None
    members: Count | None = None
    solver: Annotated[str, one_of("solver", SOLVERS)] | None = None
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None
    max_steps: Count | None = None

    def start(self, model: "lv.Model", place: str) -> Any:
        """One checked state. `ensemble` would take several for members, which nobody counted."""
        from lvjax.integrate.options import check_state
        from lvjax.models import structure_of

        x0 = [self.x0] * structure_of(model).free_count if isinstance(self.x0, float) else self.x0
        return check_state(model, x0, f"{place}.x0")

    def arguments(self, model: "lv.Model", place: str) -> dict[str, Any]:
        """The library's keywords. `place` is the table's name, for messages."""
        import diffrax

        from lvjax.models import structure_of

        options = self.given("members", "rtol", "atol", "dt", "max_steps")
        if structure_of(model).noisy:
            if self.dt is None:
                raise InputError(f"{place}.dt is missing: noise needs a step size, such as 0.01.")
            options["key"] = self.seed or 0
        elif unused := self.given("seed", "members"):
            raise InputError(f"{place}.{min(unused)} would be ignored: the model has no noise.")
        if self.solver is not None:
            options["solver"] = getattr(diffrax, SOLVERS[self.solver])()
        if self.history is not None:
            options["history"] = _history(self.history, model, f"{place}.history")
        return options


def remedy_for(status: Any) -> str:
    """What to do about a failed run, with a solver spelt as in a config."""
    return status.message.replace("diffrax.Kvaerno5()", '"kvaerno5"')


def _history(given: Any, model: "lv.Model", place: str) -> Any:
    """Constants, or a function of time if any species has text that depends on it."""
    import jax.numpy as jnp

    from lvjax.integrate.arguments import order_by_species
    from lvjax.models import structure_of
    from lvjax.models.text.expression import number

    names = model.species[: structure_of(model).free_count]
    if isinstance(given, dict):
        given = order_by_species(given, names, place)
    entries = given if isinstance(given, list) else [given] * len(names)
    if len(entries) != len(names) or any(isinstance(entry, list) for entry in entries):
        raise InputError(f"{place} needs one number or formula for each of {', '.join(names[:8])}.")
    trees = [formulas.read_formula(e, place) if isinstance(e, str) else number(e) for e in entries]
    if all(tree.op == "number" for tree in trees):
        return [tree.value for tree in trees]
    return lambda t: jnp.array([formulas.as_function(tree)(t) for tree in trees])
