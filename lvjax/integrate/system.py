"""A model in the coordinates that the solvers see.

A species that is a factor of its own equation is x = scale * exp(w). If it is present, scale is
1 and w its log abundance. If it is absent, scale is its start value 0 and w its accumulated
growth: it stays exactly zero, and the derivative in its start value is still right. Any other
species is x = scale * w, with scale its size at the start, so that no tolerance has units.

Time runs from the start of the run, so a late start costs no precision. Species lie along the
first axis; a block of members adds a last axis.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lvjax import models
from lvjax.fusion import row_max
from lvjax.integrate.diffusion import Diffusion
from lvjax.integrate.options import Options
from lvjax.integrate.solution import Code
from lvjax.models import Model

Coordinates = Float[Array, "state *members"]
PerMember = Float[Array, "*members"]


class System(eqx.Module):
    """The equations w' = rates(s, w) of one run, or of a block of runs.

    Step sizes follow the error of the state alone, which says nothing of its derivatives: from
    an equilibrium, steps grow without limit while a perturbation may oscillate. A system
    `with_tangent` therefore carries a control tangent after its state: the state's derivative in
    one generic direction of the start and the parameters, whose error limits the steps too.

    A system with a `diffusion` carries that one's rows instead. Its state is then the centre of
    the cloud of runs that noise would make.
    """

    model: Model
    t0: PerMember
    w0: Coordinates
    scale: Coordinates
    valid: Bool[Array, "*members"]
    with_tangent: bool = eqx.field(static=True)
    diffusion: Diffusion | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def start(
        cls, model: Model, x0: Coordinates, t0: Array, *, with_tangent: bool = False
    ) -> "System":
        """The system of a run from `x0` at `t0`. Traced bad input shows in `valid`."""
        valid = jnp.all(jnp.isfinite(x0) & (x0 >= 0), axis=0) & _meets_constraints(model)
        x0 = jnp.where(valid, x0, 1)
        present = x0 > 0
        largest = jnp.max(x0, axis=0)
        size = lax.stop_gradient(jnp.where(present, x0, jnp.where(largest > 0, largest, 1)))
        w0 = by_kind(model, lambda: jnp.log(jnp.where(present, x0, 1)), lambda: x0 / size)
        scale = by_kind(model, lambda: jnp.where(present, 1, x0), lambda: size)
        return cls(model, jnp.broadcast_to(t0, valid.shape), w0, scale, valid, with_tangent)

    @property
    def y0(self) -> Coordinates:
        """The solver's first state."""
        if self.diffusion is not None:
            return jnp.concatenate([self.w0, self.diffusion.first_rows])
        if not self.with_tangent:
            return self.w0
        tangent = jnp.broadcast_to(_generic(self.w0.shape[:1]), self.w0.T.shape).T
        return jnp.concatenate([self.w0, tangent])

    @property
    def diffusion_rows(self) -> int:
        """The number of rows after the state that are saved with it."""
        return 0 if self.diffusion is None else self.diffusion.row_count

    def abundance(self, y: Coordinates) -> Coordinates:
        w = y[: len(self.w0)]
        # The cap keeps an absent species at 0 * finite, however fast it could have invaded.
        cap = _largest_log(w) + 1
        return self.scale * by_kind(self.model, lambda: jnp.exp(jnp.minimum(w, cap)), lambda: w)

    def log_abundance(self, y: Coordinates) -> Coordinates:
        w = y[: len(self.w0)]

        def plain() -> Coordinates:
            logarithm = jnp.log(jnp.where(w > 0, w * self.unit, 1))
            return jnp.where(w > 0, logarithm, jnp.where(w == 0, -jnp.inf, jnp.nan))

        return by_kind(self.model, lambda: jnp.where(self.scale > 0, w, -jnp.inf), plain)

    def coordinates(self, x: Coordinates) -> Coordinates:
        """The inverse of `abundance`, for species that are present."""
        return by_kind(self.model, lambda: jnp.log(x), lambda: x / self.unit)

    def shifted(self, w: Coordinates, logs: Coordinates) -> Coordinates:
        """The state `w` with each abundance multiplied by exp(`logs`)."""
        return by_kind(self.model, lambda: w + logs, lambda: w * jnp.exp(logs))

    def rates(self, s: PerMember, y: Coordinates) -> Coordinates:
        """The derivative of the solver's state at elapsed time `s`."""
        if self.diffusion is not None:
            return self._moment_rates(self.diffusion, s, y)
        if not self.with_tangent:
            return self.state_rates(s, y)
        w, frozen_time = y[: len(self.w0)], lax.stop_gradient(s)
        trial, tangent_rates = self.along_tangent(lambda at, w: at.state_rates(frozen_time, w), y)
        # A trial step may leave the domain. It is rejected, but its zero cotangent times a NaN
        # would still reach the gradient, so differentiate at a harmless point instead.
        usable = jnp.all(jnp.isfinite(trial), axis=0)
        rates = self.state_rates(
            jnp.where(usable, s, 0), jnp.where(usable, w, lax.stop_gradient(self.w0))
        )
        return jnp.concatenate([jnp.where(usable, rates, jnp.nan), tangent_rates])

    def per_capita(self, x: Coordinates) -> Coordinates:
        """The per-capita rates of a model that does not depend on time."""
        return _evaluate(self.model, "per_capita", self.t0, x)

    def along_tangent(
        self, function: Callable[["System", Coordinates], Any], y: Coordinates
    ) -> tuple:
        """`function(system, w)` and its derivative along the control tangent, with no gradient."""
        frozen, (w, tangent) = lax.stop_gradient((self, jnp.split(y, 2)))
        value, slope = jax.jvp(
            lambda model, w: function(frozen.with_model(model), w),
            (frozen.model, w),
            (generic_direction(frozen.model), tangent),
        )
        return value, jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slope)

    def tolerance(self, y0: Coordinates, y1: Coordinates, options: Options) -> Coordinates:
        """The error allowed in each row on a step from `y0` to `y1`."""
        count, precision = len(self.w0), jnp.finfo(y0.dtype)
        sizes = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        size = sizes[:count]

        def logarithmic() -> Coordinates:
            return options.rtol + size * jnp.where(self.scale > 0, 4 * precision.eps, options.rtol)

        def plain() -> Coordinates:
            # Relative error has no meaning on the step that leaves zero.
            floor = jnp.where(y0[:count] == 0, 1e-6 * options.rtol, 1e6 * precision.tiny)
            return options.rtol * size + options.atol / self.unit + floor

        tolerance = by_kind(self.model, logarithmic, plain)
        if self.with_tangent:
            tolerance = jnp.concatenate([tolerance, 10 * options.rtol * (1 + sizes[count:])])
        if self.diffusion is not None:
            own = self.diffusion.tolerance(sizes[count:], options.rtol)
            tolerance = jnp.concatenate([tolerance, own])
        return tolerance

    def error_ratio(
        self, y0: Coordinates, y1: Coordinates, error: Coordinates, options: Options
    ) -> PerMember:
        """A step's worst error over its tolerance; infinite if the step left the number range."""
        y0, y1, error = lax.stop_gradient((y0, y1, error))
        ratios = jnp.abs(error) / self.tolerance(y0, y1, options)
        worst = row_max(jnp.where(ratios < jnp.inf, ratios, jnp.inf))
        in_range = row_max(self._excess(y1, _largest_log(y1))) < 0
        return lax.stop_gradient(jnp.where(in_range, worst, jnp.inf))

    def first_step(self, rates: Coordinates, span: PerMember, options: Options) -> PerMember:
        """A step over which nothing changes much, given the rates at the start."""
        if options.dt is not None:
            return jnp.broadcast_to(options.dt, self.valid.shape)
        fastest = jnp.max(jnp.abs(jnp.nan_to_num(rates)), axis=0)
        step = jnp.minimum(options.rtol**0.2 / fastest, 1e-2 * span)
        return lax.stop_gradient(jnp.minimum(step, self.limited(options, 0).max_dt))

    def limited(self, options: Options, s: Any) -> Options:
        """`options`, with `max_dt` cut to what the model's seasons allow at the time `s`."""
        each: Callable = models.longest_step_of
        if self.t0.ndim:
            each = jax.vmap(each, (_member_axes(self.model), 0))
        longest = each(*lax.stop_gradient((self.model, self.t0 + s)))
        if longest is None:
            return options
        shorter = (longest > 0) & (longest < options.max_dt)
        return dataclasses.replace(options, max_dt=jnp.where(shorter, longest, options.max_dt))

    def diagnose(self, s: PerMember, y: Coordinates, options: Options) -> Int[Array, "*members"]:
        """Why no step from (s, y) was acceptable."""
        self, s, y = lax.stop_gradient((self, s, y))
        w = y[: len(self.w0)]
        rates = self.state_rates(s, w)
        growth = by_kind(self.model, lambda: rates, lambda: rates / w)
        grown = by_kind(self.model, lambda: w >= self.w0, lambda: jnp.abs(w) >= 1)
        # Towards a blow-up the e-folding time shrinks along with the step, down to the resolution
        # of time. At other singularities the state hardly moves in a step.
        step = smallest_step(s) if options.dt is None else 1e-6 * options.dt
        diverging = grown & (self.scale > 0) & (growth * step > 1e-6)
        if w.dtype == jnp.float32:
            # Here a long run exhausts the resolution of time on a bounded orbit too. A blow-up
            # has also grown far, and its growth rate still rises on the time scale that it sets.
            ahead = self.state_rates(s, w + rates * (0.01 / jnp.abs(growth).max(axis=0)))
            far = by_kind(self.model, lambda: w > self.w0 + 3, lambda: jnp.abs(w) > 20)
            diverging &= far & (ahead / rates > 1.0001)
        huge = self._excess(y, 0.45 * _largest_log(w)) > 0
        return jnp.select(
            [jnp.any(diverging, axis=0), jnp.any(huge, axis=0)],
            [Code.BLOW_UP.value, Code.OVERFLOW.value],
            Code.STALLED.value,
        ).astype(jnp.int32)

    def restarted(self, w0: Coordinates, scale: Coordinates) -> "System":
        """The system from a start that is given in the solver's own coordinates."""
        return dataclasses.replace(self, w0=w0, scale=scale)

    def with_model(self, model: Model) -> "System":
        return dataclasses.replace(self, model=model)

    def members(self, index: Int[Array, " members"]) -> "System":
        """The block of the members at `index`."""

        def pick(axis: int | None, leaf: Array) -> Array:
            return leaf if axis is None else leaf.at[..., index].get(mode="clip")

        return jax.tree.map(pick, self.member_axes(), self, is_leaf=lambda axis: axis is None)

    def member_axes(self) -> "System":
        """The `in_axes` that map a block to its members."""
        last = jax.tree.map(lambda _: -1, self)
        return last.with_model(_member_axes(self.model))

    @property
    def unit(self) -> Coordinates:
        """`scale` for species in plain abundance, and no zero in the rows that are discarded."""
        return jnp.where(self.scale > 0, self.scale, 1)

    def state_rates(self, s: PerMember, w: Coordinates) -> Coordinates:
        """`rates` of the state alone, without a control tangent."""
        model, t, x = self.model, self.t0 + s, self.abundance(w)
        models.require_ordinary(model, "This computation")
        return by_kind(
            model,
            lambda: _evaluate(
                model, "per_capita", t, with_trace_of_absent(model, x, self.scale == 0)
            ),
            lambda: _evaluate(model, "vector_field", t, x) / self.unit,
        )

    def _moment_rates(self, diffusion: Diffusion, s: PerMember, y: Coordinates) -> Coordinates:
        w, rows = jnp.split(y, [len(self.w0)])

        def growth(logs: Coordinates) -> Coordinates:
            moved = self.shifted(w, logs)
            rates = self.state_rates(s, moved)
            # A species that flows in from zero would have an infinite per-capita rate.
            return by_kind(self.model, lambda: rates, lambda: rates / (jnp.abs(moved) + 1e-9))

        added, changes = diffusion.rates(growth, self.abundance(w), rows)
        added = by_kind(self.model, lambda: added, lambda: added * w)
        return jnp.concatenate([self.state_rates(s, w) + added, changes])

    def _excess(self, y: Coordinates, log_limit: float) -> Coordinates:
        """Positive where an abundance is above exp(log_limit). It takes no slow logarithm."""
        w = y[: len(self.w0)]
        return by_kind(
            self.model,
            lambda: jnp.where(self.scale > 0, w, 0 * w) - log_limit,
            lambda: jnp.abs(w * self.unit) - math.exp(log_limit),
        )


def with_trace_of_absent(model: Model, x: Array, absent: Array) -> Array:
    """`x` with zeros made barely positive, so that rates such as log(k/x) stay finite."""
    if models.structure_of(model).smooth_at_zero:
        return x
    return x + jnp.where(absent, 10 * math.sqrt(jnp.finfo(x.dtype).tiny), 0).astype(x.dtype)


def next_step(ratio: PerMember, step: PerMember, order: Any, options: Options) -> PerMember:
    """The step to try after one of size `step` had the error `ratio`."""
    if options.dt is not None:
        return jnp.where(ratio < jnp.inf, options.dt, 0)
    # Single precision is ample for a step size, and its logarithm vectorises on a CPU.
    factor = 0.9 * jnp.exp(-jnp.log(ratio.astype(jnp.float32)) / order)
    factor = jnp.clip(factor, 0.2, jnp.where(ratio <= 1, 10, 0.8).astype(jnp.float32))
    return lax.stop_gradient(jnp.minimum(step * factor.astype(step.dtype), options.max_dt))


def accepts(ratio: PerMember, options: Options) -> Bool[Array, "*members"]:
    """Whether a step with the error `ratio` is kept."""
    return ratio <= 1 if options.dt is None else ratio < jnp.inf


def smallest_step(s: PerMember) -> PerMember:
    """Below this, a step no longer moves the elapsed time `s` reliably."""
    precision = jnp.finfo(s.dtype)
    return 4 * precision.eps * s + 1e3 * precision.tiny


def _evaluate(model: Model, method: str, t: PerMember, x: Coordinates) -> Coordinates:
    """Call a model's method, written for one state, on one state or on a block."""
    if x.ndim == 1:
        return models.checked_rates(model, method, t, x)
    return jax.vmap(models.checked_rates, (_member_axes(model), None, 0, -1), -1)(
        model, method, t, x
    )


def _member_axes(model: Model) -> Model:
    varying = models.member_counts(model)
    return models.with_parameters(
        model, {name: -1 if name in varying else None for name in model.parameters}
    )


def by_kind(model: Model, factored: Callable[[], Array], plain: Callable[[], Array]) -> Array:
    """Rows from `factored` for species in log abundance and from `plain` for the rest."""
    mask = np.array(model.factored)
    if mask.all():
        return factored()
    if not mask.any():
        return plain()
    rows = factored()
    return jnp.where(mask.reshape(-1, *[1] * (rows.ndim - 1)), rows, plain())


def _largest_log(w: Array) -> float:
    return 0.974 * math.log(jnp.finfo(w.dtype).max)


def _meets_constraints(model: Model) -> Bool[Array, "*members"]:
    meets = jnp.array(True)
    values = model.parameters
    for name, (constraint, axes) in model.parameter_specs.items():
        value = values[name]
        lowest = {"real": value > -jnp.inf, "nonnegative": value >= 0, "positive": value > 0}
        meets &= jnp.all(lowest[constraint] & (value < jnp.inf), axis=range(len(axes)))
    return meets


def _generic(shape: tuple[int, ...], offset: float = 0) -> np.ndarray:
    """Numbers near 1 with no pattern, so that no symmetry of a model cancels them."""
    golden = (offset + 1 + np.arange(math.prod(shape))) * 0.6180339887 % 1
    return (0.5 + golden).reshape(shape).astype(jnp.result_type(float))


def generic_direction(model: Model) -> Model:
    """A relative change in every parameter; an absolute one in a scalar that is zero."""
    direction = {}
    specs = model.parameter_specs
    for position, (name, value) in enumerate(model.parameters.items()):
        size = value if specs[name].axes else jnp.where(value == 0, 1, value)
        # Unrelated to the start's direction, or the tangent could move along with an equilibrium.
        direction[name] = size * _generic((), (position + 1) * math.sqrt(53))
    return models.with_parameters(model, direction)
