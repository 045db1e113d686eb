"""The log posterior density of a fit's unknowns and noise levels, for any sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.display import listing
from lvjax.errors import InputError
from lvjax.inference.bayes.priors import Prior
from lvjax.inference.likelihood import Variation
from lvjax.inference.options import NOISE
from lvjax.inference.problem.objective import FEW_UNKNOWNS, Objective
from lvjax.inference.problem.problem import make_problem
from lvjax.inference.result import Fit, solved
from lvjax.integrate.derivatives import with_forward_gradient
from lvjax.integrate.solution import Code
from lvjax.models.arrays import AnyArray, as_float_array
from lvjax.models.parameters import Address, parse_address

OTHERS = "*"

Priors = Mapping[str, Callable[[Any], Any]]
Vector = Float[AnyArray, " sampled"]


class JointPrior(eqx.Module):
    """Independent priors, and a bijection from the real line to each number's range.

    Attributes:
        members: For each of `distributions`, the numbers that it applies to.
    """

    distributions: tuple[Callable, ...]
    members: tuple[np.ndarray, ...]
    low: Vector
    high: Vector

    def constrain(self, z: Vector) -> tuple[Array, Array]:
        """The values at `z`, and the logarithm of the size of each one's derivative."""
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0), jnp.where(above, self.high, 0)
        both, one = below & above, below ^ above
        width, gap = jnp.where(both, high - low, 1), jnp.exp(jnp.where(one, z, 0))
        # Measured from the nearer end, so that rounding never leaves the range.
        between = jnp.where(
            z < 0, low + width * jax.nn.sigmoid(z), high - width * jax.nn.sigmoid(-z)
        )
        values = jnp.where(
            both, between, jnp.where(below, low + gap, jnp.where(above, high - gap, z))
        )
        squeeze = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return values, jnp.where(both, squeeze, jnp.where(one, z, 0))

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `constrain`; not finite for a value outside its range."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        with np.errstate(all="ignore"):
            up = np.log(np.where(below, values - self.low, 1))
            down = np.log(np.where(above, self.high - values, 1))
            return np.where(below, up - down, np.where(above, down, values))

    def terms(self, z: Vector) -> Array:
        """Each coordinate's log prior density, with its Jacobian."""
        values, terms = self.constrain(z)
        for distribution, members in zip(self.distributions, self.members, strict=True):
            terms = terms.at[members].add(jax.vmap(lambda x, f=distribution: f(x))(values[members]))
        return terms


def _noise_groups(fit: Fit) -> tuple[list[str], Float[np.ndarray, "levels species"]]:
    """The noise levels that some observation depends on, and the species that each serves."""
    likelihood = solved(fit).problem.likelihood
    groups = likelihood.observation.groups
    used = (groups @ likelihood.data.weights.sum(axis=(0, 2)) > 0) & likelihood.profiles_noise
    names = [f"{NOISE}[{name}]" for name in fit.model.species]
    names = names if fit.settings.noise == "species" else [NOISE]
    return [name for name, keep in zip(names, used, strict=True) if keep], groups[used]


def _joint_prior(fit: Fit, priors: Priors) -> JointPrior:
    """Give each unknown and noise level its most specific prior, and the range that both allow."""
    if not isinstance(priors, Mapping):
        raise InputError(
            'priors must map names to distributions, as in {"a": lvjax.priors.Normal(1, 0.5)}; '
            f"got {type(priors).__name__}."
        )
    problem, levels = solved(fit).problem, _noise_groups(fit)[0]
    names = [*fit.names, *levels]
    chosen = _choose(fit, priors, names)

    (least, most), observation = problem.limits, problem.likelihood.observation
    # Below this the negative binomial is Poisson, and its formula is lost in rounding.
    floor = observation.least_noise[0] if observation.errors.counts else 0.0
    low, high = np.append(least, [floor] * len(levels)), np.append(most, [np.inf] * len(levels))
    distributions, members = [], []
    for key in dict.fromkeys(chosen):
        own = np.flatnonzero([key == other for other in chosen])
        prior = priors[key]
        support = prior.support if isinstance(prior, Prior) else (-np.inf, np.inf)
        for i in own[np.maximum(low[own], support[0]) >= np.minimum(high[own], support[1])]:
            raise InputError(
                f"The prior {prior!r} allows no value of {names[i]} in its range, "
                f"{low[i]:g} to {high[i]:g}."
            )
        low[own], high[own] = np.maximum(low[own], support[0]), np.minimum(high[own], support[1])
        distributions.append(prior if isinstance(prior, Prior) else _UserPrior(prior))
        members.append(own)
    return JointPrior(tuple(distributions), tuple(members), low, high)


class _UserPrior:
    """A user's function, compared by identity: it need be neither hashable nor a pytree."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.function(x), x.dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _UserPrior) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


def _choose(fit: Fit, priors: Priors, names: Sequence[str]) -> list[str]:
    """For each name, the key of its prior: by series, then entry, then parameter, then "*"."""
    layout, species = solved(fit).problem.layout, fit.model.species
    levels = names[len(fit.names) :]
    if levels and NOISE in layout.shapes:
        raise InputError(f"{NOISE!r} names the noise level here; rename the model's parameter.")
    shapes = {NOISE: (len(species),)} | layout.shapes
    places = [
        Address(name, entry) for name, shape in layout.shapes.items() for entry in np.ndindex(shape)
    ]
    addresses = [places[column] for column in solved(fit).problem.columns]
    addresses += [
        Address(NOISE, () if fit.settings.noise == "shared" else (int(group.argmax()),))
        for group in _noise_groups(fit)[1]
    ]

    keys: dict[Any, str] = {}
    for key, prior in priors.items():
        by_series = key in names and key not in (*layout.labels(), *levels)
        target = key if key == OTHERS or by_series else parse_address(key, shapes, species)
        if target in keys:
            raise InputError(f"{keys[target]!r} and {key!r} give two priors for the same number.")
        _check_distribution(key, prior)
        keys[target] = key

    candidates = [
        [keys[t] for t in (name, address, Address(address.name), OTHERS) if t in keys]
        for name, address in zip(names, addresses, strict=True)
    ]
    matched = {key for found in candidates for key in found}
    for key in (key for key in priors if key not in matched):
        raise InputError(
            f"The prior for {key!r} would be ignored: it is fixed, or not part of this fit, whose "
            f"unknowns are {listing(names)}."
        )
    if missing := [name for name, found in zip(names, candidates, strict=True) if not found]:
        raise InputError(
            f"No prior for {listing(missing)}. Give one, or ask for flat priors on all the rest "
            'with "*": lvjax.priors.Flat().'
        )
    return [found[0] for found in candidates]


def _check_distribution(key: str, prior: Any) -> None:
    if isinstance(prior, Prior):
        return
    need = (
        f"The prior for {key!r} must be one of lvjax.priors, such as Normal(0, 1), or a JAX "
        "function from a number to its log density"
    )
    if isinstance(prior, type) or not callable(prior):
        raise InputError(f"{need}; got {prior!r}.")
    try:
        shape = jax.eval_shape(lambda x: _UserPrior(prior)(x), np.ones(())).shape
    except (TypeError, ValueError) as error:
        raise InputError(f"{need}; it raised {str(error).splitlines()[0]}") from error
    if shape:
        raise InputError(f"{need}; it returned shape {shape}.")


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
    prior, (levels, groups) = _joint_prior(fit, priors), _noise_groups(fit)
    mode: Any = "forward" if len(fit.names) <= FEW_UNKNOWNS else "reverse"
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
