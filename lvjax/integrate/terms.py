"""A `System` as diffrax sees it: its term, and the controller of its step sizes."""

from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from lvjax.errors import InputError
from lvjax.integrate.options import Options
from lvjax.integrate.system import System, accepts, next_step, smallest_step


def _rates(s: Array, y: Array, system: System) -> Array:
    return system.rates(s, y)


def _no_rates(s: Array, y: Array, system: System) -> Array:
    return jnp.zeros_like(y)


def terms_for(solver: diffrax.AbstractSolver) -> diffrax.AbstractTerm:
    """The term that `solver` expects. It takes the `System` as its `args`."""
    term = diffrax.ODETerm(_rates)  # type: ignore[arg-type]
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        # An implicit-explicit solver treats the whole system implicitly.
        return diffrax.MultiTerm(diffrax.ODETerm(_no_rates), term)  # type: ignore[arg-type]
    structure = solver.term_structure
    if isinstance(structure, tuple) or get_origin(structure) is diffrax.MultiTerm:
        raise InputError(f"{type(solver).__name__} does not solve general ordinary equations.")
    return term


def solver_with_tolerances(options: Options) -> diffrax.AbstractSolver:
    """The solver, with our tolerances wherever its root finder left them open."""

    def fill(solver: Any) -> Any:
        if not isinstance(solver, diffrax.AbstractImplicitSolver):
            return solver
        open_value = diffrax.with_stepsize_controller_tols(optx.Newton)().rtol
        rtol = jax.lax.stop_gradient(options.rtol)
        ours = {"rtol": 1e-2 * rtol, "atol": rtol, "norm": optx.max_norm}
        names = [name for name in ours if getattr(solver.root_finder, name) is open_value]
        return eqx.tree_at(
            lambda s: [getattr(s.root_finder, name) for name in names],
            solver,
            [ours[name] for name in names],
        )

    return jax.tree.map(
        fill, options.solver, is_leaf=lambda s: isinstance(s, diffrax.AbstractImplicitSolver)
    )


class Controller(diffrax.AbstractStepSizeController):
    """Steps by the system's own error measure, and stops where no step is small enough."""

    options: Options

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Callable,
        error_order: Any,
    ) -> tuple[Array, None]:
        return t0 + args.first_step(args.rates(t0, y0), t1 - t0, self.options), None

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: None,
    ) -> tuple:
        error = jnp.zeros_like(y0) if y_error is None else y_error
        ratio = args.error_ratio(y0, y1_candidate, error, self.options)
        keep = accepts(ratio, self.options)
        step = next_step(ratio, t1 - t0, error_order, self.options)
        start = jnp.where(keep, t1, t0)
        # A short step that was kept may only have been cut to fit the last time.
        stuck = (step < smallest_step(start)) & (step < t1 - t0)
        step = jnp.maximum(step, jax.lax.stop_gradient(smallest_step(start)))
        result = diffrax.RESULTS.where(
            stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return keep, start, start + step, False, None, result
