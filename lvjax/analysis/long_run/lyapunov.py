"""Lyapunov exponents, by carrying tangents along and orthonormalising them (Benettin's method).

Tangents are in log abundance, which keeps a deep trough as accurate as a peak. But a species that
dies out would then have exponent 0. So outside the range that it covered in the transient, a
species' tangent is measured against the nearer end of that range. The units stay bounded, and the
exponents are therefore those of the abundances themselves.
"""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from lvjax.analysis import linalg
from lvjax.analysis.long_run.extended import ExtendedSystem, check_window, raise_for_failure
from lvjax.errors import InputError, whole_number
from lvjax.integrate.options import Options, check_state, make_options
from lvjax.integrate.solution import Code
from lvjax.integrate.system import (
    Coordinates,
    PerMember,
    System,
    smallest_step,
    with_trace_of_absent,
)
from lvjax.models import Model, checked_rates, require_ordinary, require_single
from lvjax.models.arrays import as_float_array

MAX_TANGENT_VALUES = 2**22

MARKS = 128
"""The measured time is cut into this many equal parts, and so is the transient."""

_TANGENT_OVERFLOW = -1


class TangentGrowth(NamedTuple):
    """The log growth of each tangent since the transient, at even times; and how the run ended."""

    logs: Float[Array, "marks count"]
    log_x: Float[Array, " species"]
    code: Array
    stop: Array


def lyapunov_exponents(
    model: Model,
    x0: Any,
    t_end: ArrayLike,
    *,
    transient: ArrayLike | None = None,
    count: int | None = None,
    rtol: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 100_000_000,
    throw: bool = True,
) -> Float[Array, " count"]:
    """The Lyapunov exponents of the abundances along the trajectory from `x0`, descending.

    A species that is absent or dies out contributes its invasion rate. The function composes with
    `jax.jit` and `jax.vmap`.

    Args:
        t_end: The end of the run, which starts at time 0.
        transient: The part of the run that is not measured; by default the first tenth.
        count: How many of the largest exponents to find; by default all.

    The other options are those of `simulate`; a failed run that does not raise gives NaN.
    """
    require_ordinary(model, "lyapunov_exponents")
    require_single(model, "lyapunov_exponents")
    start, (begin, end) = check_state(model, x0, "x0"), check_window(t_end, transient)
    species = len(model.species)
    most = min(species, MAX_TANGENT_VALUES // species)
    count = whole_number(species if count is None else count, "count", 1, most)
    options = tangent_options(rtol=rtol, max_dt=max_dt, max_steps=max_steps)
    exponents, growth = _exponents(model, start, begin, end, options, count)
    if throw:
        raise_for_failure("Lyapunov exponents", growth.code, growth.stop)
    return exponents


def kaplan_yorke_dimension(exponents: Any) -> Float[Array, ""]:
    """The dimension at which the running sum of the descending exponents falls to zero.

    It is the number of exponents if their whole sum is not negative.
    """
    values = as_float_array(exponents, "exponents")
    if values.ndim != 1 or not values.size:
        raise InputError(f"exponents must be a list of numbers; got shape {values.shape}.")
    values = -jnp.sort(-values)
    before = jnp.cumsum(values) - values
    shares = jnp.where(values >= 0, 1, jnp.clip(before / jnp.where(values < 0, -values, 1), 0, 1))
    return jnp.where(jnp.isnan(values).any(), jnp.nan, shares.sum())


def tangent_options(**choices: Any) -> Options:
    """The options of a run that carries tangents, which cannot take Taylor steps."""
    return make_options(solver=diffrax.Tsit5(), mode="forward", **choices)


class _VariationalSystem(ExtendedSystem):
    """The system with its variational equations: tangents, (species, count) flattened.

    Their units start at exp(`log_unit`). That of a factored species moves with its abundance.
    """

    log_unit: Float[Array, " species"]

    def units(self, w: Coordinates) -> Float[Array, " species"]:
        """The log units at the state `w`."""
        return self.log_unit + jnp.where(
            jnp.array(self.model.factored), (w - self.base.w0)[:, 0], 0
        )

    def extra_rates(self, s: PerMember, w: Coordinates, extra: Coordinates) -> Coordinates:
        base, model = self.base, self.model
        t, x = (base.t0 + s)[0], base.abundance(w)[:, 0]
        tangents = extra.reshape(len(x), -1)
        # Nothing acts on an absent species, so its effect on others changes no exponent.
        absent = base.scale[:, 0] == 0
        changes = jnp.where(absent, 0, jnp.exp(self.units(w)))[:, None] * tangents

        def along(method: str, x: Array) -> Array:
            linear = jax.linearize(lambda x: checked_rates(model, method, t, x), x)[1]
            return jax.vmap(linear, 1, 1)(changes)

        rates = jnp.zeros_like(tangents)
        if not all(model.factored):
            rates = along("vector_field", x) * jnp.exp(-self.log_unit)[:, None]
        if any(model.factored):
            share = jnp.where(absent, 0, jnp.exp(base.w0[:, 0] - self.log_unit))[:, None]
            effects = share * along("per_capita", with_trace_of_absent(model, x, x == 0))
            rates = jnp.where(jnp.array(model.factored)[:, None], effects, rates)
        return rates.reshape(extra.shape)

    def extra_tolerance(self, before: Coordinates, after: Coordinates, rtol: Array) -> Coordinates:
        sizes = jnp.maximum(jnp.abs(before), jnp.abs(after)).reshape(len(self.log_unit), -1)
        # An exponent is an average, whose sampling error is far above that of a step.
        allowed = jnp.minimum(100 * rtol, jnp.maximum(rtol, 1e-5)) * sizes.max(axis=0)
        # Once a tangent has grown too far, no step is accepted, and a shorter interval is tried.
        allowed = jnp.where(_too_long(before), jnp.nan, allowed)
        return jnp.broadcast_to(allowed, sizes.shape).reshape(before.shape)

    def diagnose(self, s: PerMember, y: Coordinates, options: Options) -> Array:
        code = super().diagnose(s, y, options)
        return jnp.where(_too_long(self.split(y)[1]), _TANGENT_OVERFLOW, code)


def _too_long(tangents: Array) -> Array:
    return jnp.abs(tangents).max() > jnp.finfo(tangents.dtype).eps ** -4


class _BenettinState(NamedTuple):
    """The state after an orthonormalisation.

    Attributes:
        least: With `greatest`, the range of log abundance that each species covered.
        total: The log growth of each tangent so far.
        interval: The time to try until the next orthonormalisation.
    """

    t: Array
    w: Array
    basis: Array
    least: Array
    greatest: Array
    total: Array
    interval: Array
    steps: Array
    code: Array


@eqx.filter_jit
def _exponents(
    model: Model, x0: Array, begin: Array, end: Array, options: Options, count: int
) -> tuple[Array, TangentGrowth]:
    growth = tangent_growth(model, x0, None, jnp.ones(len(x0), bool), begin, end, options, count)
    # A fitted slope is far less affected than the two ends alone by a bounded wobble.
    centred = np.linspace(-0.5, 0.5, MARKS + 1)
    slopes = (centred / (centred @ centred)).astype(x0.dtype) @ growth.logs / (end - begin)
    return jnp.where(growth.code == Code.OK, -jnp.sort(-slopes), jnp.nan), growth


@eqx.filter_jit
def tangent_growth(
    model: Model,
    x0: Array,
    state: Array | None,
    perturbed: Bool[Array, " species"],
    begin: Array,
    end: Array,
    options: Options,
    count: int,
) -> TangentGrowth:
    """Carry `count` tangents in the `perturbed` species, from `x0` or from the solver's `state`."""
    valid = (begin >= 0) & (begin < end) & (end < jnp.inf)
    origin = System.start(model, jnp.where(valid, x0, jnp.nan)[:, None], jnp.zeros_like(end))
    factored, absent = jnp.array(model.factored), origin.scale[:, 0] == 0
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x0), count)))[0]
    fresh = jnp.where(perturbed[:, None], generic.astype(x0.dtype), 0)
    # The e-folds by which tangents may stretch or shrink between two orthonormalisations.
    aim = -math.log(jnp.finfo(x0.dtype).eps) / 7

    def size(w: Array) -> Array:
        """Log abundance; for a species in plain abundance, never far below its scale."""
        plain = jnp.log(origin.scale[:, 0] * (jnp.abs(w[:, 0]) + 1e-6))
        return jnp.where(absent, 0, jnp.where(factored, w[:, 0], plain))

    def advance(now: _BenettinState, target: Array, learning: Array) -> _BenettinState:
        span = jnp.minimum(now.interval, target - now.t)
        log_unit = jnp.clip(size(now.w), now.least, now.greatest)
        base = System(model, now.t[None], now.w, origin.scale, origin.valid, False)
        system = _VariationalSystem(base, now.basis.reshape(-1, 1), log_unit)
        run = system.integrate(span[None], options, max_steps=options.max_steps - now.steps)
        w, tangents = system.split(run.ys[0])

        least = jnp.where(learning, jnp.minimum(now.least, size(w)), now.least)
        greatest = jnp.where(learning, jnp.maximum(now.greatest, size(w)), now.greatest)
        shift = system.units(w) - jnp.clip(size(w), least, greatest)
        tangents = tangents.reshape(now.basis.shape) * jnp.exp(shift)[:, None]
        basis, triangle = linalg.qr(tangents)
        gains = jnp.log(jnp.abs(jnp.diagonal(triangle)))
        spread = jnp.maximum(jnp.log(jnp.abs(triangle).max()), 0) - jnp.minimum(gains.min(), 0)

        code = run.code[0]
        spread = jnp.where((code == Code.OK) & (spread < jnp.inf), spread, jnp.inf)
        keep = spread < 2 * aim
        interval = span * jnp.clip(aim / spread, 0.1, 3)
        interval = jnp.where(
            keep & (span < now.interval), jnp.maximum(interval, now.interval), interval
        )
        t = jnp.where(now.interval < target - now.t, now.t + span, target)
        moved = now._replace(
            t=t, w=w, basis=basis, least=least, greatest=greatest, total=now.total + gains
        )
        after = jax.tree.map(lambda new, old: jnp.where(keep, new, old), moved, now)
        stuck = ~keep & (interval < smallest_step(now.t))
        code = jnp.where(code > 0, code, jnp.where(stuck, Code.STALLED.value, Code.OK.value))
        return after._replace(
            t=jnp.where(code == Code.OK, after.t, now.t + run.stop[0]),
            interval=interval,
            steps=now.steps + run.steps[0],
            code=code,
        )

    def to_mark(now: _BenettinState, mark: Array) -> tuple[_BenettinState, Array]:
        # The transient's second quarter gives the ranges, with a margin for extremes that fell
        # between samples. In its last quarter, fresh tangents turn to their final directions.
        forget = mark <= MARKS // 4 + 1
        margin = jnp.where(mark == MARKS // 2 + 1, (now.greatest - now.least) / 2, 0)
        now = now._replace(
            least=jnp.where(forget, size(now.w), now.least - margin),
            greatest=jnp.where(forget, size(now.w), now.greatest + margin),
            basis=jnp.where(mark == 3 * MARKS // 4 + 1, fresh, now.basis),
        )
        target = jnp.where(
            mark <= MARKS, begin * mark, begin * MARKS + (end - begin) * (mark - MARKS)
        )
        now = lax.while_loop(
            lambda now: (now.t < target / MARKS) & (now.code == Code.OK),
            lambda now: advance(now, target / MARKS, mark <= MARKS // 2),
            now,
        )
        return now, now.total

    w = origin.w0 if state is None else state[:, None]
    code = jnp.where(origin.valid[0], Code.OK.value, Code.INVALID.value).astype(jnp.int32)
    zero, total = jnp.zeros_like(end), jnp.zeros(count, x0.dtype)
    first = _BenettinState(zero, w, fresh, size(w), size(w), total, end, jnp.int32(0), code)
    last, totals = lax.scan(to_mark, first, jnp.arange(1, 2 * MARKS + 1))
    return TangentGrowth(totals[MARKS - 1 :] - totals[MARKS - 1], size(last.w), last.code, last.t)
