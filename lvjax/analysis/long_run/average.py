"""Time averages, as integrals under the solver's error control."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lvjax.analysis.long_run.extended import ExtendedSystem, check_window, raise_for_failure
from lvjax.integrate.derivatives import with_tangent_when_differentiated
from lvjax.integrate.options import Mode, Options, check_state, make_options
from lvjax.integrate.solution import Code
from lvjax.integrate.system import Coordinates, PerMember, System
from lvjax.models import Model, require_ordinary, require_single


def time_average(
    model: Model,
    x0: Any,
    t_end: ArrayLike,
    *,
    transient: ArrayLike = 0.0,
    rtol: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 10_000_000,
    mode: Mode = "reverse",
    throw: bool = True,
) -> Float[Array, " species"]:
    """Each species' mean abundance from `transient` to `t_end`, starting from `x0` at time 0.

    It composes with `jax.jit`, `jax.vmap` and `jax.grad`. The other options are those of
    `simulate`; a failed run that does not raise gives NaN.
    """
    require_ordinary(model, "time_average")
    require_single(model, "time_average")
    start, window = check_state(model, x0, "x0"), jnp.stack(check_window(t_end, transient))
    options = make_options(
        rtol=rtol, solver=diffrax.Tsit5(), max_dt=max_dt, max_steps=max_steps, mode=mode
    )
    mean, code, stop = _average(model, start, window, options)
    if throw:
        raise_for_failure("time average", code, stop)
    return mean


class _AveragingSystem(ExtendedSystem):
    """The extra rows are the integrals of the abundances, over the window's `length`."""

    length: Array

    def extra_rates(self, s: PerMember, w: Coordinates, extra: Coordinates) -> Coordinates:
        # A rejected step's NaN must not reach the gradient.
        return self.base.abundance(jnp.where(jnp.isfinite(w), w, 0)) / self.length

    def extra_tolerance(self, before: Coordinates, after: Coordinates, rtol: Array) -> Coordinates:
        # Relative error has no meaning on the step on which a species with an inflow leaves zero.
        leaving = (before == 0) & ~jnp.array(self.model.factored)[:, None]
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        return rtol * (size + jnp.where(leaving, 1e-6 * self.base.scale, 0))


class _ForgetTransient(eqx.Module):
    """Sets the integrals back to zero at the first saved time, where the transient ends."""

    def system_before(self, system: System, slot: Array) -> System:
        return system

    def state_after(self, system: Any, y: Array, slot: Array) -> Array:
        return y.at[-len(system.extra0) :].set(0)


@eqx.filter_jit
@with_tangent_when_differentiated
def _average(
    model: Model, x0: Array, window: Array, options: Options, *, with_tangent: bool
) -> tuple[Array, Array, Array]:
    valid = (window[0] >= 0) & (window[0] < window[1]) & (window[1] < jnp.inf)
    start = jnp.where(valid, x0, jnp.nan)[:, None]
    base = System.start(model, start, jnp.zeros((), x0.dtype), with_tangent=with_tangent)
    system = _AveragingSystem(base, jnp.zeros_like(start), window[1] - window[0])
    run = system.integrate(window, options, _ForgetTransient())
    mean = system.split(run.ys[-1])[1][:, 0]
    return jnp.where(run.code[0] == Code.OK, mean, jnp.nan), run.code[0], run.stop[0]
