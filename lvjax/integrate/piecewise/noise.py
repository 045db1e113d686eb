"""One step of an Itô equation that keeps every abundance at or above zero.

Environmental noise is additive in log abundance, where Heun's method has weak order 2. The other
kinds follow it in a step of their own, which leaves weak order 1.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from lvjax.integrate.piecewise.changes import Vector, for_every_row, is_absent, set_abundance
from lvjax.integrate.piecewise.dense import Recall, Scalar, Step
from lvjax.integrate.piecewise.moment import Moment
from lvjax.integrate.system import by_kind
from lvjax.models import structure_of

PATH_DEGREE = 1


def noisy_step(moment: Moment, recall: Recall, s: Scalar, w: Vector, h: Scalar, key: Array) -> Step:
    """Step by `h` from (s, w), with the random numbers of `key`."""
    model = moment.model
    noise = structure_of(model).noise
    assert noise is not None
    root = jnp.where(h > 0, jnp.sqrt(jnp.where(h > 0, h, 1)), 0)
    spread = {kind: for_every_row(size, moment) * root for kind, size in noise.parameters.items()}
    kinds = [*spread, *["bridge"] * ("additive" in spread)]
    draws = dict(zip(kinds, jax.random.normal(key, (len(kinds), len(w)), w.dtype), strict=True))

    kick = jnp.zeros_like(w)
    if "environmental" in spread:
        kick = spread["environmental"] * (draws["environmental"] - spread["environmental"] / 2)

    def kicked(w: Vector) -> Vector:
        return by_kind(model, lambda: w + kick, lambda: w * jnp.exp(kick))

    def not_negative(w: Vector) -> Vector:
        return by_kind(model, lambda: w, lambda: jnp.where(w < 0, 0, w))

    first = moment.reading(recall(s)).rates(s, w)
    second = moment.reading(recall(s + h)).rates(s + h, not_negative(kicked(w + h * first)))
    end, scale = not_negative(kicked(w + h / 2 * first) + h / 2 * second), moment.scale
    path_end = end

    if set(spread) != {"environmental"}:
        x = moment.abundance(end)
        shaken = jnp.zeros(len(w), bool)
        if "demographic" in spread:
            x = _born_and_dead(x, spread["demographic"], draws["demographic"])
            shaken |= spread["demographic"] > 0
        if "additive" in spread:
            x = _jostled(x, spread["additive"], draws)
            shaken |= spread["additive"] > 0
        # A species too rare for plain abundance is lost only if some noise can take it.
        changed = jnp.isfinite(end) & ~is_absent(moment, end) & (shaken | (x > 0))
        path_end, scale = set_abundance(moment, end, x, changed)
        end, path_end = path_end, jnp.where(scale == moment.scale, path_end, end)
    return Step(end, scale, jnp.zeros_like(w), jnp.stack([path_end + w, path_end - w]) / 2)


def _born_and_dead(x: Vector, spread: Vector, z: Vector) -> Vector:
    """A value that is not negative, with mean x and variance spread^2 x, and may be zero.

    This is the quadratic-exponential scheme of Andersen (2008). Cutting a normal off at zero
    would add individuals.
    """
    size = jnp.maximum(x, jnp.sqrt(jnp.finfo(x.dtype).tiny))
    ratio = spread**2 / size
    few = ratio > 1.5
    mild = jnp.where(few, 1, ratio)
    c = spread / jnp.sqrt(size * (2 - mild + jnp.sqrt(4 - 2 * mild)))
    survival = 2 / (1 + jnp.where(few, ratio, 2))
    tail = jnp.maximum(jnp.log(survival / ndtr(-z)), 0) / survival
    return x * jnp.where(few, tail, (1 + c * z) ** 2 / (1 + c**2))


def _jostled(x: Vector, spread: Vector, draws: dict[str, Vector]) -> Vector:
    moved = jnp.where(x > 0, x + spread * draws["additive"], x)
    # Between two positive values, the path may still have touched zero. Ignoring that would add
    # individuals, by the root of the step.
    touched = jnp.log(ndtr(draws["bridge"])) * spread**2 < -2 * x * moved
    return jnp.where(touched, 0, moved)
