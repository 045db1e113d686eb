"""One step of an Itô equation that keeps every abundance at or above zero.

Environmental noise is additive in log abundance, where Heun's method has weak order 2. The other
kinds follow it in a step of their own, which leaves weak order 1.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from lvjax.fusion import stored
from lvjax.integrate.piecewise.equations import DelayEquations, DenseStep, Scalar
from lvjax.integrate.piecewise.events import Vector, for_every_row, is_absent, set_abundance
from lvjax.integrate.system import by_kind
from lvjax.models import structure_of

DENSE_DEGREE = 1


def noisy_step(equations: DelayEquations, s: Scalar, w: Vector, h: Scalar, key: Array) -> DenseStep:
    """Step by `h` from (s, w), with the random numbers of `key`."""
    system, model = equations.system, equations.system.model
    noise = structure_of(model).noise
    assert noise is not None
    root = jnp.where(h > 0, jnp.sqrt(jnp.where(h > 0, h, 1)), 0)
    spread = {kind: for_every_row(size, system) * root for kind, size in noise.parameters.items()}
    kinds = [*spread, *["bridge"] * ("additive" in spread)]
    # XLA would invert the normal distribution again in each loop that reads the step.
    normals = stored(jax.random.normal(key, (len(kinds), len(w)), w.dtype))
    draws = dict(zip(kinds, normals, strict=True))

    kick = jnp.zeros_like(w)
    if "environmental" in spread:
        kick = spread["environmental"] * (draws["environmental"] - spread["environmental"] / 2)

    def not_negative(w: Vector) -> Vector:
        return by_kind(model, lambda: w, lambda: jnp.where(w < 0, 0, w))

    first = equations.rates(s, w)
    second = equations.rates(s + h, not_negative(system.shifted(w + h * first, kick)))
    end = not_negative(system.shifted(w + h / 2 * first, kick) + h / 2 * second)
    path_end, scale = end, system.scale

    if set(spread) != {"environmental"}:
        x = system.abundance(end)
        perturbed = jnp.zeros(len(w), bool)
        if "demographic" in spread:
            x = _demographic_step(x, spread["demographic"], draws["demographic"])
            perturbed |= spread["demographic"] > 0
        if "additive" in spread:
            x = _additive_step(x, spread["additive"], draws)
            perturbed |= spread["additive"] > 0
        # A species too rare for plain abundance is lost only if some noise can take it.
        changed = jnp.isfinite(end) & ~is_absent(system, end) & (perturbed | (x > 0))
        path_end, scale = set_abundance(system, end, x, changed)
        end, path_end = path_end, jnp.where(scale == system.scale, path_end, end)
    return DenseStep(end, scale, jnp.zeros_like(w), jnp.stack([path_end + w, path_end - w]) / 2)


def _demographic_step(x: Vector, spread: Vector, z: Vector) -> Vector:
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


def _additive_step(x: Vector, spread: Vector, draws: dict[str, Vector]) -> Vector:
    moved = jnp.where(x > 0, x + spread * draws["additive"], x)
    # Between two positive values, the path may still have touched zero. Ignoring that would add
    # individuals, by the root of the step.
    touched = jnp.log(ndtr(draws["bridge"])) * spread**2 < -2 * x * moved
    return jnp.where(touched, 0, moved)
