"""The log posterior density of a fit's unknowns and noise levels, for any sampler."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.forward import with_forward_gradient
from lvjax.display import listing
from lvjax.errors import InputError
from lvjax.inference.bayes.joint_prior import (
    JointPrior,
    Priors,
    Vector,
    make_joint_prior,
    noise_groups,
)
from lvjax.inference.likelihood.interface import Variation
from lvjax.inference.problem.objective import Objective
from lvjax.inference.problem.problem import make_problem
from lvjax.inference.result import Fit, solved
from lvjax.integrate.status import Code
from lvjax.models.arrays import AnyArray, as_float_array

# Forward mode carries one tangent for each unknown; past this many, reverse mode is quicker.
_FEW_UNKNOWNS = 24


class DensityTarget(eqx.Module):
    """All that the density depends on, as a pytree.

    Attributes:
        groups: The species that each sampled noise level serves.
    """

    objective: Objective
    prior: JointPrior
    groups: Float[AnyArray, "levels species"]


class LogDensity:
    """A log posterior density, up to a constant, of one vector without bounds.

    It is -inf, with a gradient of zero, where the trajectory cannot be computed.

    Attributes:
        names: The fit's unknowns, then the noise levels.
        start: The vector at the fit's estimates, moved off any bound.
    """

    def __init__(self, target: DensityTarget, names: tuple[str, ...], start: Vector) -> None:
        self._target, self.names, self.start = target, names, start

    def __call__(self, z: Any) -> Float[Array, ""]:
        z = self._vectors(z)
        if z.ndim > 1:
            raise InputError(f"The density takes one vector; for shape {z.shape}, use jax.vmap.")
        return differentiable(self._target)(z)

    def constrain(self, z: Any) -> dict[str, Array]:
        """The values by name in their own units, from vectors along the last axis."""
        values = self._target.prior.constrain(self._vectors(z))[0]
        return dict(zip(self.names, jnp.moveaxis(values, -1, 0), strict=True))

    def __repr__(self) -> str:
        return f"Log density of {len(self.names)} unconstrained numbers: {listing(self.names)}"

    def _vectors(self, z: Any) -> Array:
        z = as_float_array(z, "The density's argument")
        if z.shape[-1:] != (len(self.names),):
            raise InputError(
                f"The density takes {len(self.names)} numbers, one for each of its names; "
                f"got shape {z.shape}."
            )
        return z


def log_density(fit: Fit, priors: Priors) -> LogDensity:
    """The posterior under a fit's data, error model and settings; it suits jit, vmap and grad.

    Args:
        priors: Distributions from `lvjax.priors`, or JAX functions that give a log density, by
            parameter ("A"), entry ("A[0,1]"), "x0", "noise", or "*" for all the rest. Each is cut
            to its parameter's constraint and bounds.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"A posterior needs the result of lvjax.fit; got {type(fit).__name__}.")
    if not np.isfinite(fit.log_likelihood):
        raise InputError(f"A posterior needs a fit with a trajectory; this ended in {fit.status}.")
    prior, (levels, groups) = make_joint_prior(fit, priors), noise_groups(fit)
    mode: Any = "forward" if len(fit.names) <= _FEW_UNKNOWNS else "reverse"
    problem = make_problem(fit.model, fit.data, fit.settings, guessed=True, mode=mode)
    start = _start(fit, prior, fit.noise[groups.argmax(axis=1)])
    return LogDensity(DensityTarget(problem.objective, prior, groups), (*fit.names, *levels), start)


def target_of(density: LogDensity) -> DensityTarget:
    """What a density computes from, to be passed into compiled code."""
    return density._target


def differentiable(target: DensityTarget) -> Callable[[Vector], Array]:
    """The density, with the gradient that suits the target's mode."""

    def density(z: Vector) -> Array:
        return _evaluate(target, z)

    if target.objective.likelihood.dynamics.options.mode == "forward":
        return with_forward_gradient(density)
    guarded = jax.custom_jvp(density)

    @guarded.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        # In reverse, the NaN of a failed trajectory passes through the `where` that hides it.
        value, gradient = jax.value_and_grad(density)(*primals)
        return value, jnp.where(value > -jnp.inf, gradient, 0) @ tangents[0]

    return guarded


@eqx.filter_jit
def _evaluate(target: DensityTarget, z: Vector) -> Array:
    unknowns, likelihood, _ = target.objective
    estimates, levels = jnp.split(target.prior.constrain(z)[0], [len(unknowns)])
    predictors, effort = likelihood.predict(unknowns.rows(estimates[None]), Variation())
    noise = jnp.where(target.groups.any(axis=0), levels @ target.groups, 1)
    terms = likelihood.log_densities(predictors[0], noise, likelihood.data)
    total = terms.sum() + target.prior.terms(z).sum()
    return jnp.where((effort.code == Code.OK).all() & jnp.isfinite(total), total, -jnp.inf)


def _start(fit: Fit, prior: JointPrior, noise: np.ndarray) -> np.ndarray:
    """The estimates, kept a little inside their ranges: the ends are infinitely far away."""
    values = np.append(fit.estimates, noise)
    sizes = np.append(solved(fit).problem.unknowns.scale, noise)
    margin = 0.01 * np.minimum(sizes, prior.high - prior.low)
    stuck = np.pad(fit.at_bound, (0, len(noise))) | ~np.isfinite(prior.unconstrain(values))
    inside = np.clip(values, prior.low + margin, prior.high - margin)
    return prior.unconstrain(np.where(stuck, inside, values))
