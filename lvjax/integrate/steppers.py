"""One trial step for every member of a block, by the quickest method that applies."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.fusion import stored
from lvjax.integrate.devices import on_cpu
from lvjax.integrate.interpolants import path_degree, path_weights
from lvjax.integrate.options import Options
from lvjax.integrate.system import System, next_step
from lvjax.integrate.taylor import Expansion, power_series
from lvjax.integrate.taylor_solver import Taylor
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Block = Float[Array, "state members"]
Members = Float[Array, " members"]

_FEW_ROWS = 8
# Derivatives and searches spend more of their time compiling, which grows with the degree.
_LOW_DEGREE = 8


class Trial(NamedTuple):
    """The state after a step, its estimated error, and what the next step can reuse.

    `within` gives the state after part of the step, where the method has dense output.
    """

    y: Block
    error: Block
    memory: Block
    within: Callable[[Members], Block] | None = None


class Stepper:
    """Steps by the solver's own method, one member at a time: slow, but any solver works."""

    has_dense_output = False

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

    def next_step(self, s: Members, ratio: Members, step: Members) -> Members:
        order = self.options.solver.error_order(terms_for(self.options.solver))
        return next_step(ratio, step, order, self.system.limited(self.options, s))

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

    has_dense_output = True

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

        def within(part: Members) -> Block:
            u = 2 * part / jnp.where(h > 0, h, 1) - 1
            weights = path_weights(self.options.solver, path_degree(self.options))
            shares = [power_series(column.tolist(), u) for column in weights.T]
            return y + h * sum(share * stage for share, stage in zip(shares, stages, strict=True))

        return Trial(y1, combine(tableau.b_error), stages[-1], within)


class TaylorStepper(Stepper):
    """Taylor series of the log abundances of a quadratic model: one exponential a step.

    The series itself says how far it can be trusted, except that a very rare species may grow to
    matter within the step. The equations' defect at the step's end catches that.
    """

    has_dense_output = True

    def memory(self, s: Members, y: Block) -> Block:
        return self.system.abundance(y)

    def plan(
        self, s: Members, y: Block, memory: Block, dt: Members
    ) -> tuple[Members, Callable[[Members], Trial]]:
        system, solver = self.system, self.options.solver
        order = solver.degree if isinstance(solver, Taylor) else _LOW_DEGREE
        expansion = Expansion.of(system, y, memory, jnp.where(dt > 0, dt, 1), order)

        def attempt(h: Members) -> Trial:
            y1 = y + stored(expansion.change(h))
            error = expansion.remainder(system.rates(s, y1), h)
            # Adding the estimate gains an order, and it is too small to need a new exponential.
            small = jnp.where(jnp.abs(error) < 1e-3, error, 0)
            own = small[: len(memory)]

            def within(part: Members) -> Block:
                return (
                    y
                    + expansion.change(part)
                    + small * (part / jnp.where(h > 0, h, 1)) ** (order + 1)
                )

            x1 = system.abundance(y1) * (1 + own * (1 + 0.5 * own))
            return Trial(y1 + small, error, x1, within)

        return expansion.trusted_step(system.tolerance(y, y, self.options)), attempt

    def next_step(self, s: Members, ratio: Members, step: Members) -> Members:
        return jnp.minimum(step * jnp.where(ratio <= 1, 4, 0.5), self.options.max_dt)


def choose_stepper(system: System, options: Options) -> Stepper:
    solver = options.solver
    by_series = isinstance(solver, Taylor) or (options.default_solver and system.model.quadratic)
    if by_series and options.dt is None:
        return TaylorStepper(system, options)
    if isinstance(solver, diffrax.AbstractERK) and solver.tableau.fsal:  # type: ignore[union-attr]
        return TableauStepper(system, options)
    return Stepper(system, options)
