"""One trial step for every member of a block, by the quickest method that applies."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.integrate.devices import on_cpu
from lvjax.integrate.options import Options
from lvjax.integrate.system import System, next_step
from lvjax.integrate.taylor import Expansion
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Block = Float[Array, "state members"]
Members = Float[Array, " members"]

_FEW_ROWS = 8


class Trial(NamedTuple):
    """The state after a step, its estimated error, and what the next step can reuse."""

    y: Block
    error: Block
    memory: Block


class Stepper:
    """Steps by the solver's own method, one member at a time: slow, but any solver works."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options

    def memory(self, s: Members, y: Block) -> Block:
        """What a step from (s, y) would otherwise inherit from the one before."""
        return y[:0]

    def plan(
        self, s: Members, y: Block, memory: Block, dt: Members
    ) -> tuple[Members, Callable[[Members], Trial]]:
        """The longest step worth trying, at most `dt`, and a function that tries one."""
        return dt, lambda h: self._attempt(s, y, memory, h)

    def next_step(self, ratio: Members, step: Members) -> Members:
        order = self.options.solver.error_order(terms_for(self.options.solver))
        return next_step(ratio, step, order, self.options)

    def _attempt(self, s: Members, y: Block, memory: Block, h: Members) -> Trial:
        solver, terms = solver_with_tolerances(self.options), terms_for(self.options.solver)

        def one(member: System, s: Array, h: Array, y: Array) -> tuple[Array, Array]:
            state = solver.init(terms, s, s + h, y, member)
            y1, error, _, _, result = solver.step(terms, s, s + h, y, member, state, False)
            error = jnp.zeros_like(y) if error is None else error
            return y1, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)

        if len(y) > _FEW_ROWS and on_cpu():
            # jaxlib can deadlock on two large batches of LAPACK calls at once.
            ys, errors = lax.map(
                lambda i: one(self.system.members(i), s[i], h[i], y[:, i]), jnp.arange(len(s))
            )
            return Trial(ys.T, errors.T, memory)
        axes = self.system.member_axes(), 0, 0, -1
        return Trial(*jax.vmap(one, axes, out_axes=-1)(self.system, s, h, y), memory)


class TableauStepper(Stepper):
    """An explicit solver written out from its tableau, so that XLA fuses each stage into one loop.

    Its last stage must be the next step's first.
    """

    def memory(self, s: Members, y: Block) -> Block:
        return self.system.rates(s, y)

    def _attempt(self, s: Members, y: Block, memory: Block, h: Members) -> Trial:
        tableau = self.options.solver.tableau  # type: ignore[attr-defined]
        stages = [memory]

        def combine(weights: np.ndarray) -> Block:
            terms = [float(w) * stage for w, stage in zip(weights, stages, strict=True) if w != 0]
            return h * sum(terms[1:], start=terms[0])

        for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = y + combine(weights)
            stages.append(self.system.rates(s + float(fraction) * h, y1))
        return Trial(y1, combine(tableau.b_error), stages[-1])


class TaylorStepper(Stepper):
    """Taylor series of the log abundances of a quadratic model: one exponential a step.

    The series itself says how far it can be trusted, except that a very rare species may grow to
    matter within the step. The equations' defect at the step's end catches that.
    """

    def memory(self, s: Members, y: Block) -> Block:
        return self.system.abundance(y)

    def plan(
        self, s: Members, y: Block, memory: Block, dt: Members
    ) -> tuple[Members, Callable[[Members], Trial]]:
        system = self.system
        expansion = Expansion.of(system, y, memory, jnp.where(dt > 0, dt, 1))

        def attempt(h: Members) -> Trial:
            y1 = y + expansion.change(h)
            error = expansion.remainder(system.rates(s, y1), h)
            # Adding the estimate gains an order, and it is too small to need a new exponential.
            small = jnp.where(jnp.abs(error) < 1e-3, error, 0)
            own = small[: len(memory)]
            return Trial(y1 + small, error, system.abundance(y1) * (1 + own * (1 + 0.5 * own)))

        return expansion.trusted_step(system.tolerance(y, y, self.options)), attempt

    def next_step(self, ratio: Members, step: Members) -> Members:
        return jnp.minimum(step * jnp.where(ratio <= 1, 4, 0.5), self.options.max_dt)


def choose_stepper(system: System, options: Options) -> Stepper:
    solver = options.solver
    if options.default_solver and options.dt is None and system.model.quadratic:
        return TaylorStepper(system, options)
    if isinstance(solver, diffrax.AbstractERK) and solver.tableau.fsal:  # type: ignore[union-attr]
        return TableauStepper(system, options)
    return Stepper(system, options)
