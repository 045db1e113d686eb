"""Sampling a posterior with blackjax's No-U-Turn sampler.

The chains advance in short rounds of one compiled program. Between rounds the metric is learnt
from all chains at once, progress is reported, and an interrupt can be heard.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from lvjax.errors import InputError, check_seed, whole_number
from lvjax.inference.bayes.density import (
    DensityTarget,
    JointPrior,
    LogDensity,
    Priors,
    Vector,
    differentiable,
    log_density,
    target_of,
)
from lvjax.inference.bayes.posterior import MAX_DOUBLINGS, Posterior, import_extra, make_posterior
from lvjax.inference.result import Fit, solved
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.options import MAX_SAVED_VALUES
from lvjax.models.arrays import AnyArray
from lvjax.progress import Progress, reporting

Covariance = Float[np.ndarray, "sampled sampled"]

_ROUND = 25
# The ends of the warm-up's windows, as parts of it. The last one tunes the step size alone.
_WINDOWS = (0.1, 0.25, 0.5, 0.8, 1.0)


class _ChainState(NamedTuple):
    """A chain's random key, and blackjax's states of the sampler and of its step size's tuning."""

    key: AnyArray
    state: Any
    tuning: Any


class _RoundPlan(NamedTuple):
    """How the chains take their next `steps`: whether tuning goes on, and whether afresh."""

    covariance: Covariance
    acceptance: np.ndarray
    steps: np.ndarray
    restart: np.ndarray
    adapt: np.ndarray


def sample(
    fit: Fit,
    priors: Priors,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    acceptance: float = 0.8,
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> Posterior:
    """Draw from the posterior of a fit's unknowns and noise levels. Needs the `bayes` extra.

    Args:
        priors: As in `log_density`.
        draws: The draws kept from each chain, after `warmup` that tune the sampler.
        acceptance: The acceptance rate to tune for. Nearer 1, steps are shorter and diverge less.
        progress: True for a bar, or a function of a stage's name, the work done and its amount.
    """
    chains, draws = whole_number(chains, "chains", 1, 1024), whole_number(draws, "draws", 10, 10**7)
    warmup, seed = whole_number(warmup, "warmup", 50, 10**6), check_seed(seed)
    if not isinstance(acceptance, float | np.floating) or not 0 < acceptance < 1:
        raise InputError(f"acceptance must lie between 0 and 1, such as 0.9; got {acceptance!r}.")
    import_extra("blackjax")
    density = log_density(fit, priors)
    if chains * max(draws, warmup) * len(density.names) > MAX_SAVED_VALUES:
        raise InputError(
            f"The chains would hold more than {MAX_SAVED_VALUES:,} numbers: take fewer draws."
        )
    with reporting(progress) as report:
        return _run_chains(fit, density, chains, draws, warmup, acceptance, seed, report)


def _run_chains(
    fit: Fit,
    density: LogDensity,
    chains: int,
    draws: int,
    warmup: int,
    acceptance: float,
    seed: int,
    report: Progress,
) -> Posterior:
    blackjax = import_extra("blackjax")
    report("warming up", 0, warmup)

    rng, target = np.random.default_rng(seed), target_of(density)
    centre = _nearest_mode(fit, density)
    covariance = _first_covariance(fit, target, centre)
    starts = [_overdispersed_start(target, centre, covariance, rng) for _ in range(chains)]
    tuning = blackjax.adaptation.step_size.dual_averaging_adaptation(acceptance)[0](0.5)
    batch = _ChainState(
        rng.integers(2**32, size=(chains, 2), dtype=np.uint32),
        blackjax.mcmc.hmc.HMCState(*map(np.array, zip(*starts, strict=True))),
        jax.tree.map(lambda leaf: np.full(chains, leaf), tuning),
    )

    def run(stage: str, first: int, last: int, total: int, adapt: bool) -> dict[str, np.ndarray]:
        nonlocal batch
        parts = []
        for done in range(first, last, _ROUND):
            count = min(_ROUND, last - done)
            numbers = acceptance, count, adapt and done == first, adapt
            plan = _RoundPlan(covariance, *map(np.array, numbers))
            batch, trace = jax.device_get(_advance(target, batch, plan))
            parts.append({name: values[:, :count] for name, values in trace.items()})
            report(stage, done + count, total)
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}

    ends = [round(part * warmup) for part in _WINDOWS]
    for first, last in zip([0, *ends], ends, strict=False):
        positions = run("warming up", first, last, warmup, adapt=True)["position"]
        if first > 0 and last < warmup:
            covariance = _learn_covariance(positions, covariance)
    statistics = run("sampling", 0, draws, draws, adapt=False)
    return make_posterior(fit, density, statistics.pop("position"), statistics)


@eqx.filter_jit
def _advance(
    target: DensityTarget, batch: _ChainState, plan: _RoundPlan
) -> tuple[_ChainState, dict[str, Array]]:
    """One round of every chain. A device takes its chains in turn, so none waits for another."""
    blackjax = import_extra("blackjax")
    arrays, structure = eqx.partition(target, eqx.is_array)

    def one_chain(block: _ChainState, shared: tuple) -> tuple:
        density, plan = differentiable(eqx.combine(shared[0], structure)), shared[1]
        begin, update, tuned = blackjax.adaptation.step_size.dual_averaging_adaptation(
            plan.acceptance
        )
        kernel = blackjax.nuts.build_kernel()

        def either(condition: Array, new: Any, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)

        def step(i: Array, carry: tuple) -> tuple:
            (key, state, tuning), trace = carry
            key, own = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
            size = jnp.where(plan.adapt, jnp.exp(tuning.log_step_size), tuned(tuning))
            state, info = kernel(own, state, density, size, plan.covariance, MAX_DOUBLINGS)
            tuning = either(plan.adapt, update(tuning, info.acceptance_rate), tuning)
            row = {
                "position": state.position,
                "lp": state.logdensity,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "step_size": size,
                "n_steps": info.num_integration_steps,
                "diverging": info.is_divergent,
            }
            trace = {name: trace[name].at[i].set(value) for name, value in row.items()}
            return _ChainState(jax.random.key_data(key), state, tuning), trace

        chain = jax.tree.map(lambda leaf: leaf[0], block)
        fresh = begin(jnp.exp(chain.tuning.log_step_size))
        chain = chain._replace(tuning=either(plan.restart, fresh, chain.tuning))
        trace = {n: jnp.zeros(_ROUND) for n in ("lp", "energy", "acceptance_rate", "step_size")}
        trace["position"] = jnp.zeros((_ROUND, len(plan.covariance)))
        trace |= {"n_steps": jnp.zeros(_ROUND, int), "diverging": jnp.zeros(_ROUND, bool)}
        result = lax.fori_loop(0, plan.steps, step, (chain, trace))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return map_blocks(one_chain, batch, (arrays, plan), block=1)


@eqx.filter_jit
def _value_and_gradient(target: DensityTarget, z: Vector) -> tuple[Array, Array]:
    return jax.value_and_grad(differentiable(target))(z)


@eqx.filter_jit
def _prior_shape(prior: JointPrior, z: Vector) -> tuple[Array, ...]:
    """Each coordinate's log prior and its curvature, and its value and that value's slope."""
    ones = jnp.ones_like(z)
    bend = jax.jvp(jax.grad(lambda z: prior.terms(z).sum()), (z,), (ones,))[1]
    return prior.terms(z), -bend, *jax.jvp(lambda z: prior.constrain(z)[0], (z,), (ones,))


def _nearest_mode(fit: Fit, density: LogDensity) -> np.ndarray:
    """The mode nearest the fit. An estimate that ran away may lie far out in its prior's tail."""
    target, z = target_of(density), density.start
    for i in np.flatnonzero(~np.isfinite(_prior_shape(target.prior, z)[0])):
        raise InputError(
            f"The prior of {density.names[i]} has no density at the fit's estimate. If it excludes "
            "some values, fit with bounds that do the same."
        )
    if not np.isfinite(_value_and_gradient(target, z)[0]):
        raise InputError(
            "No trajectory can be computed once the estimates are moved inside the priors' "
            "ranges. Fit with bounds that match the priors."
        )

    # Damped Newton steps. A quasi-Newton method would let one steep tail drag the other
    # coordinates far from the fit, where a cyclic model has many false modes.
    value, gradient = jax.device_get(_value_and_gradient(target, z))
    for _ in range(300):
        step = _first_covariance(fit, target, z) @ gradient
        if not step @ gradient > 0.05:
            break
        step /= max(1, np.abs(step / _sizes(fit, target.prior, z)).max())
        for part in 0.5 ** np.arange(12):
            trial = jax.device_get(_value_and_gradient(target, z + part * step))
            if trial[0] > value:
                z, (value, gradient) = z + part * step, trial
                break
        else:
            break
    return z


def _sizes(fit: Fit, prior: JointPrior, z: np.ndarray) -> np.ndarray:
    """A large change in each coordinate: an e-fold, or its own size where it has no bound."""
    scale = np.ones_like(z)
    scale[: len(fit.names)] = solved(fit).problem.unknowns.scale
    return np.where(np.isfinite(prior.low) | np.isfinite(prior.high), 1, np.maximum(abs(z), scale))


def _first_covariance(fit: Fit, target: DensityTarget, z: np.ndarray) -> Covariance:
    """The fit's covariance in the sampler's coordinates, narrowed by the priors."""
    prior, unknowns, count = target.prior, solved(fit).problem.unknowns, len(fit.names)
    _, bend, values, slopes = (np.asarray(part, float) for part in _prior_shape(prior, z))
    # Where neither data nor prior curve the density, assume a wide spread.
    sizes = _sizes(fit, prior, z)
    precision = np.diag(np.fmax(np.where(np.isfinite(bend), bend, 0) * sizes**2, 1))

    own = solved(fit).slopes
    if np.isfinite(fit.covariance).all():
        information = scipy.linalg.pinvh(fit.covariance / np.outer(own, own))
        stretch = (sizes * slopes)[:count] / unknowns.slopes(unknowns.coordinates(values[:count]))
        precision[:count, :count] += information * np.outer(stretch, stretch)
    observed = target.groups @ target.objective.likelihood.data.used.sum(axis=(0, 2))
    precision[count:, count:] += np.diag(2 * observed * (slopes / values)[count:] ** 2)

    scale = np.sqrt(np.abs(np.diagonal(precision)))
    curvatures, directions = np.linalg.eigh(precision / np.outer(scale, scale))
    directions *= (sizes / scale)[:, None]
    least = math.sqrt(np.finfo(jnp.result_type(float)).eps)
    return (directions / np.maximum(curvatures, least)) @ directions.T


def _overdispersed_start(
    target: DensityTarget, centre: np.ndarray, covariance: Covariance, rng: np.random.Generator
) -> tuple:
    """A start wider of the centre than a typical draw, so that R-hat has something to detect."""
    offset = 2 * np.linalg.cholesky(covariance) @ rng.standard_normal(len(centre))
    least = float(_value_and_gradient(target, centre)[0]) - 10 * len(centre)
    for shrink in [*0.5 ** np.arange(20), 0]:
        z = centre + shrink * offset
        value, gradient = jax.device_get(_value_and_gradient(target, z))
        if value > least and np.isfinite(gradient).all():
            break
    return z, value, gradient


def _learn_covariance(
    positions: Float[np.ndarray, "chains steps sampled"], previous: Covariance
) -> Covariance:
    """The covariance within chains. With few steps, it keeps to the previous one's axes."""
    root, size = np.linalg.cholesky(previous), len(previous)
    deviations = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, size)
    white = scipy.linalg.solve_triangular(root, deviations.T, lower=True)
    seen, trust = white @ white.T / len(deviations), len(deviations) / (len(deviations) + 5 * size)
    blend = trust * seen + (1 - trust) * np.diag(np.diagonal(seen) + 1e-2)
    return root @ blend @ root.T
