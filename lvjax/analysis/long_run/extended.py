"""A system with further rows after its state, which the solver steps under error control too."""

from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lvjax.errors import ComputationError, InputError
from lvjax.integrate.driver import Schedule, integrate_smooth
from lvjax.integrate.options import Options, check_scalar
from lvjax.integrate.solution import Code, Status
from lvjax.integrate.steppers import BlockRun
from lvjax.integrate.system import Coordinates, PerMember, System
from lvjax.models import Model
from lvjax.models.arrays import concrete


class ExtendedSystem(eqx.Module):
    """What `integrate_smooth` needs of a `System`. It takes a named solver, not Taylor steps."""

    base: System
    extra0: Coordinates

    diffusion_rows: ClassVar[int] = 0

    def extra_rates(self, s: PerMember, w: Coordinates, extra: Coordinates) -> Coordinates:
        """The derivative of the further rows, where the base system's state is `w`."""
        raise NotImplementedError

    def extra_tolerance(self, before: Coordinates, after: Coordinates, rtol: Array) -> Coordinates:
        """The error allowed in the further rows, on a step from `before` to `after`."""
        raise NotImplementedError

    def integrate(
        self,
        elapsed: Float[Array, " time"],
        options: Options,
        schedule: Schedule | None = None,
        max_steps: Array | None = None,
    ) -> BlockRun:
        system = cast(System, self)
        return integrate_smooth(system, elapsed, options, schedule=schedule, max_steps=max_steps)

    def split(self, y: Coordinates) -> tuple[Coordinates, Coordinates]:
        """The rows of the base system, and the others."""
        return y[: -len(self.extra0)], y[-len(self.extra0) :]

    @property
    def y0(self) -> Coordinates:
        return jnp.concatenate([self.base.y0, self.extra0])

    @property
    def w0(self) -> Coordinates:
        """The rows that are saved: all."""
        return self.y0

    @property
    def valid(self) -> Array:
        return self.base.valid

    @property
    def model(self) -> Model:
        return self.base.model

    def rates(self, s: PerMember, y: Coordinates) -> Coordinates:
        state, extra = self.split(y)
        w = state[: len(self.base.w0)]
        return jnp.concatenate([self.base.rates(s, state), self.extra_rates(s, w, extra)])

    def first_step(self, rates: Coordinates, span: PerMember, options: Options) -> PerMember:
        return self.base.first_step(self.split(rates)[0], span, options)

    def limited(self, options: Options, s: PerMember) -> Options:
        return self.base.limited(options, s)

    def error_ratio(
        self, y0: Coordinates, y1: Coordinates, error: Coordinates, options: Options
    ) -> PerMember:
        states, extras = zip(*map(self.split, lax.stop_gradient((y0, y1, error))), strict=True)
        floor = 1e6 * jnp.finfo(y0.dtype).tiny
        tolerance = self.extra_tolerance(extras[0], extras[1], options.rtol) + floor
        ratios = jnp.where(jnp.isfinite(extras[1]), jnp.abs(extras[2]) / tolerance, jnp.inf)
        worst = jnp.where(ratios < jnp.inf, ratios, jnp.inf).max(axis=0)
        own = self.base.error_ratio(states[0], states[1], states[2], options)
        return lax.stop_gradient(jnp.maximum(own, worst))

    def diagnose(self, s: PerMember, y: Coordinates, options: Options) -> Array:
        return self.base.diagnose(s, self.split(y)[0], options)


def check_window(t_end: object, transient: object) -> tuple[Array, Array]:
    """The start and end of the time that is measured. By default the first tenth is left out."""
    end = check_scalar(t_end, "t_end", "positive")
    begin = end / 10 if transient is None else check_scalar(transient, "transient", "nonnegative")
    first, last = concrete(begin), concrete(end)
    if first is not None and last is not None and first >= last:
        raise InputError(
            f"transient is part of t_end, so it must be less; got {first:g} and {last:g}."
        )
    return begin, end


def raise_for_failure(what: str, code: Array, stop: Array) -> None:
    """Raise for a run that failed, unless tracing hides that."""
    if (known := concrete(code)) is None or known == Code.OK:
        return
    status = Status(jnp.asarray(known))
    remedy = "Raise max_steps, or shorten t_end." if known == Code.STEP_LIMIT else status.message
    if known == Code.STALLED:
        remedy = "The equations, or their derivatives, are singular or undefined there."
    raise ComputationError(
        f"No {what}: the trajectory ended in {status} at t = {concrete(stop):.10g}. {remedy} "
        "With throw=False the result is NaN."
    )
