"""A `System` as diffrax sees it: its term, its step sizes' controller and its saved times."""

import dataclasses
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

MAX_IMPLICIT_SPECIES = 4_000
"""An implicit solver factorises a dense Jacobian, also where the model is sparse."""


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


def check_solver_size(solver: diffrax.AbstractSolver, species: int) -> None:
    """Refuse a solver whose matrices would exhaust the memory of an ordinary machine."""
    if species > MAX_IMPLICIT_SPECIES and has_implicit_solver(solver):
        raise InputError(
            f"{type(solver).__name__} works on the full Jacobian, so it takes at most "
            f"{MAX_IMPLICIT_SPECIES:,} species; the model has {species:,}. Use an explicit solver."
        )


def has_implicit_solver(tree: Any) -> bool:
    """Whether a pytree holds an implicit solver, perhaps wrapped in another."""
    return any(map(_is_implicit, jax.tree.leaves(tree, is_leaf=_is_implicit)))


def _is_implicit(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def solver_with_tolerances(options: Options) -> diffrax.AbstractSolver:
    """The solver, with our tolerances wherever its root finder left them open.

    It supports the mode of differentiation that `options` asks for.
    """

    def fill(solver: Any) -> Any:
        if not _is_implicit(solver):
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

    solver = jax.tree.map(fill, options.solver, is_leaf=_is_implicit)
    if options.mode == "reverse":
        return solver
    return jax.tree.map(_for_forward_mode, solver, is_leaf=_is_runge_kutta)


def _is_runge_kutta(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractRungeKutta)


def _for_forward_mode(solver: Any) -> Any:
    """By default the loop over a solver's stages can be differentiated only in reverse."""
    if not _is_runge_kutta(solver) or solver.scan_kind is not None:
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda kind: kind is None)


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
        step = next_step(ratio, t1 - t0, error_order, args.limited(self.options, t0))
        start = jnp.where(keep, t1, t0)
        # A short step that was kept may only have been cut to fit the last time.
        stuck = (step < smallest_step(start)) & (step < t1 - t0)
        step = jnp.maximum(step, jax.lax.stop_gradient(smallest_step(start)))
        result = diffrax.RESULTS.where(
            stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return keep, start, start + step, False, None, result


class SavingAt(diffrax.AbstractAdjoint):
    """`adjoint`, saving at the times `ts` too. They lie in order between t0 and t1.

    diffrax checks the times of a `SaveAt` by a call back to Python, which keeps a program out of
    the compilation cache and ties it to its host. So they are brought in here, after that check.
    The solution's `ts` and `ys` become pairs: at these times, and what `saveat` asked for.
    """

    adjoint: diffrax.AbstractAdjoint
    ts: Array

    def loop(self, *, saveat: Any, init_state: Any, **rest: Any) -> Any:  # type: ignore[override]
        asked = init_state.save_state
        blank = dataclasses.replace(
            asked,
            ts=jnp.full_like(self.ts, jnp.inf),
            ys=jnp.full((len(self.ts), *init_state.y.shape), jnp.inf, init_state.y.dtype),
        )
        both = [diffrax.SubSaveAt(ts=self.ts), saveat.subs]
        return self.adjoint.loop(
            saveat=eqx.tree_at(lambda saveat: saveat.subs, saveat, both),
            init_state=dataclasses.replace(init_state, save_state=[blank, asked]),
            **rest,
        )
