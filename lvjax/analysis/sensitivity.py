"""Exact derivatives of a trajectory in its parameters and its start."""

from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from lvjax.analysis.jacobian import ByName, Selection
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.integrate.arguments import check_single, complete_options, with_room_for_history
from lvjax.integrate.options import (
    Options,
    check_result_size,
    check_state,
    check_times,
    make_options,
)
from lvjax.integrate.simulate import solve_with
from lvjax.integrate.solution import Solution, Status, raise_if_failed
from lvjax.models import Model, require_model, require_single, with_parameters
from lvjax.models.arrays import concrete
from lvjax.models.parameters import START


class Sensitivity(ByName):
    """Derivatives by name, each of shape (time, species, *parameter); "x0" is the start.

    Attributes:
        solution: The trajectory itself.
        relative: Whether the derivatives are elasticities, d log x / d log p.
    """

    solution: Solution
    relative: bool = eqx.field(static=True)

    @property
    def ts(self) -> Array:
        return self.solution.ts

    @property
    def ok(self) -> Array:
        return self.solution.ok

    @property
    def status(self) -> Status:
        return self.solution.status

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each parameter entry, indexed by time and species."""
        index = pd.MultiIndex.from_product(
            [np.asarray(self.ts), self.species], names=["time", "species"]
        )
        return pd.DataFrame({name: array.ravel() for name, array in self._entries().items()}, index)

    def __repr__(self) -> str:
        kind = "Elasticities" if self.relative else "Derivatives"
        if concrete(self.solution.xs) is None or self.solution.xs.ndim > 2:
            return f"{kind} in {', '.join(self.names)}"
        rows = [(name, *array[-1, :8].tolist()) for name, array in self._entries().items()]
        table = format_table(["in", *self.species[:8]], rows[:30])
        return f"{kind} at the last of {len(self.ts)} times, t = {self.ts[-1]:g}\n{table}"


def sensitivity(
    model: Model,
    x0: Any,
    ts: Any,
    *,
    wrt: str | Sequence[str] | None = None,
    relative: bool = False,
    t0: ArrayLike | None = None,
    history: Any = None,
    history_steps: int | None = None,
    key: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 10_000_000,
    throw: bool = True,
) -> Sensitivity:
    """How the trajectory responds to each parameter and start value.

    Args:
        wrt: Parameters or entries ("k", "A[0,1]", "x0", "x0[hare]"); by default all.
        relative: Give elasticities, d log x / d log p. They stay exact where an abundance
            underflows, and are NaN for a species that is absent.

    The other options are those of `simulate`.
    """
    require_model(model, "sensitivity")
    require_single(model, "sensitivity")
    start = check_state(model, x0, "x0")
    times, start_time = check_times(ts, t0)
    options = make_options(
        rtol=rtol,
        atol=atol,
        solver=solver,
        dt=dt,
        max_dt=max_dt,
        max_steps=max_steps,
        mode="forward",
    )
    options = complete_options(
        options, model, times, start_time, history=history, history_steps=history_steps, key=key
    )
    check_single(model, start, start_time, options)
    selection = Selection.of(wrt, model.parameters | {START: start}, model.species)
    check_result_size(selection.size, len(times), len(start))
    result = with_room_for_history(
        lambda options: _sensitivity(
            model, start, times, start_time, options, selection, bool(relative)
        ),
        options,
        history_steps is None,
    )
    if throw:
        raise_if_failed(result.solution)
    return result


@eqx.filter_jit
def _sensitivity(
    model: Model,
    x0: Array,
    ts: Array,
    t0: Array,
    options: Options,
    selection: Selection,
    relative: bool,
) -> Sensitivity:
    def trajectory(values: dict[str, Array]) -> tuple[Array, Solution]:
        start = values.pop(START)
        solution = solve_with(
            with_parameters(model, values), start, ts, t0, options, with_tangent=True
        )
        return solution.log_xs if relative else solution.xs, solution

    values = model.parameters | {START: x0}
    found, solution = selection.differentiate(trajectory, values, relative=relative)
    defined = jnp.isfinite(solution.log_xs if relative else solution.xs)
    arrays = tuple(jnp.where(defined.T, array.T, jnp.nan).T for array in found._arrays)
    return Sensitivity(arrays, found.names, found._shapes, found.species, solution, relative)
