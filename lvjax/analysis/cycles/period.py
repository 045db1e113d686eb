"""The period with which a model is driven."""

import math
from collections.abc import Iterable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.analysis.jacobian import field
from lvjax.analysis.linalg import epsilon
from lvjax.errors import InputError
from lvjax.models import JUMPS, Coefficient, Model, require_single, structure_of
from lvjax.models.arrays import AnyArray
from lvjax.models.scenario.fourier import Fourier
from lvjax.models.scenario.time_function import TimeFunction

MAX_LAPS = 10_000
"""The most times that the shortest period may fit into a common one."""

States = Float[AnyArray, "samples species"]

_SAMPLES = 509
_GOLDEN = (math.sqrt(5) - 1) / 2


def require_only_forcing(model: Model, verb: str) -> None:
    """Raise unless `model` is one set of ordinary equations, whose coefficients may vary."""
    require_single(model, verb)
    if others := [name for name in structure_of(model).complications if name != JUMPS]:
        raise InputError(
            f"{verb} needs ordinary differential equations, but this model has "
            f"{' and '.join(others)}. Use simulate or ensemble."
        )


def common_period(periods: Iterable[float]) -> float | None:
    """The least common multiple, to rounding error; None if there is none within `MAX_LAPS`."""
    shortest, *others = sorted(set(periods))
    # Any ratio is close to some fraction, so the denominator must be small beside the precision.
    tolerance, denominator = (1e-12, 1000) if epsilon() < 1e-10 else (4 * epsilon(), 32)
    laps = 1
    for period in others:
        ratio = Fraction(period / shortest).limit_denominator(denominator)
        laps = math.lcm(laps, ratio.numerator)
        if abs(ratio * shortest / period - 1) > tolerance or laps > MAX_LAPS:
            return None
    return laps * shortest


def periods_of(coefficient: Coefficient) -> list[AnyArray]:
    """The periods that a coefficient declares: none, one, or one for each frequency."""
    if coefficient.repeat_period is not None:
        return [coefficient.repeat_period]
    if isinstance(coefficient, Fourier):
        return list(2 * np.pi / coefficient.frequencies.reshape(-1))
    return []


def forcing_period(model: Model, given: float | None, states: States) -> float:
    """The period of the coefficients, or the one `given`, checked against the equations."""
    structure = structure_of(model)
    declared, unknown = [], [] if structure.base.autonomous else ["its equations use t"]
    for name, coefficient in structure.coefficients.items():
        declared += (own := [float(period) for period in periods_of(coefficient)])
        if not own and isinstance(coefficient, TimeFunction) and coefficient.is_smooth:
            unknown.append(f"the function for {name} declares none")
        elif not own:
            raise InputError(
                f"find_cycle needs periodic forcing, but the {type(coefficient).__name__} for "
                f"{name} does not repeat. Pulses, Interpolated and TimeFunction take a period."
            )
    common = common_period(declared) if declared else None
    if declared and common is None:
        listed = ", ".join(f"{period:.12g}" for period in sorted(set(declared))[:8])
        raise InputError(
            f"find_cycle needs periodic forcing, but the periods {listed} have no common multiple "
            f"within {MAX_LAPS:,} of the shortest. An almost periodic model can be simulated."
        )
    period = given or common
    if period is None or (unknown and given is None):
        raise InputError(
            f"find_cycle cannot tell this model's period, because {unknown[0]}. Give it, as in "
            "period=2 * numpy.pi."
        )
    if common is not None:
        laps = round(period / common)
        if abs(laps * common / period - 1) > _tolerance():
            raise InputError(
                f"period must be a whole multiple of the coefficients' period {common!r}; got "
                f"{period!r}."
            )
        period = laps * common
    if not has_period(model, period, states):
        raise InputError(
            f"The equations do not repeat after a time of {period!r}. Give their period, or a "
            "multiple of it, to full precision."
        )
    return period


def probing_states(x0: np.ndarray) -> States:
    """States around `x0`, with every species present, at which to compare the equations."""
    typical = np.where(x0 > 0, x0, x0.max() or 1)
    return typical * np.exp(np.random.default_rng(0).uniform(-2, 2, (_SAMPLES, len(x0))))


def has_period(model: Model, period: float, states: States) -> bool:
    """Whether the vector field repeats, at sampled times up to thousands of periods later."""
    times = period * _phases()
    laps = np.round(np.geomspace(1, 4096, _SAMPLES))[::-1] ** (np.arange(_SAMPLES) % 2)
    first, later, between = (
        np.asarray(_fields(model, times + shift * period, states)) for shift in (0, laps, _GOLDEN)
    )
    defined = np.isfinite(first) & np.isfinite(between)
    with np.errstate(invalid="ignore"):
        swing, size = (
            np.where(defined, np.abs(v), 0).max(axis=0) for v in (between - first, first)
        )
        allowed = laps[:, None] * (10 * _tolerance() * swing + 100 * epsilon() * size)
        return bool(np.all((np.abs(later - first) <= allowed) | ~defined))


def tracked_period(model: Model, period: AnyArray, states: States | None = None) -> Array:
    """`period`, with the derivative that keeps it a period as the parameters change."""
    declared = [p for part in structure_of(model).coefficients.values() for p in periods_of(part)]
    if declared:
        periods = jnp.stack(declared)
        return period * jnp.mean(periods / lax.stop_gradient(periods))
    if states is None:
        return jnp.asarray(period)
    # One Gauss-Newton step on f(t + period) = f(t) is exact to first order.
    times = period * _phases()
    later, slope = jax.jvp(
        lambda ts: _fields(model, ts, states), (times + period,), (jnp.ones_like(times),)
    )
    gap, slope = later - _fields(model, times, states), lax.stop_gradient(slope)
    usable = jnp.isfinite(gap) & jnp.isfinite(slope)
    gap, slope = jnp.where(usable, gap, 0), jnp.where(usable, slope, 0)
    weight = jnp.sum(slope**2)
    shift = jnp.sum(gap * slope) / jnp.where(weight > 0, weight, 1)
    return period - (shift - lax.stop_gradient(shift))


@jax.jit
def _fields(model: Model, times: Array, states: States) -> States:
    return jax.vmap(lambda t, x: field(model, t, x))(times, states)


def _phases() -> np.ndarray:
    """Spread over one period, and never on a round fraction of it, where a jump may lie."""
    return (np.arange(_SAMPLES) + _GOLDEN) / _SAMPLES


def _tolerance() -> float:
    return max(1e-9, 8 * epsilon())
