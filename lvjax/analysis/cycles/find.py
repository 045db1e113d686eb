"""The periodic orbit that a start leads to."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.analysis.cycles import shooting
from lvjax.analysis.cycles.cycle import Cycle, stability_of
from lvjax.analysis.cycles.derivatives import Known, TracedCycle
from lvjax.analysis.cycles.forced_cycle import ForcedCycle
from lvjax.analysis.cycles.forced_find import find_forced_cycle, require_only_forcing
from lvjax.analysis.cycles.recurrence import NoCycle, Return, near_returns, track
from lvjax.analysis.cycles.shooting import SAMPLES, Nodes, Outline
from lvjax.analysis.equilibria.faces import Present, safe_logs
from lvjax.analysis.newton import Root, newton
from lvjax.errors import ComputationError, InputError
from lvjax.integrate.options import Options, check_scalar, check_state
from lvjax.models import Model, require_autonomous, require_model
from lvjax.models.arrays import AnyArray, is_traced, without_tracers

MAX_CYCLE_SPECIES = 100


class _Orbit(NamedTuple):
    nodes: np.ndarray
    period: float
    multipliers: np.ndarray
    isolated: bool


def find_cycle(
    model: Model,
    x0: Any,
    *,
    period: float | None = None,
    t_end: float | None = None,
    rtol: float | None = None,
    throw: bool = True,
) -> Cycle:
    """The cycle that attracts `x0`; in a conservative system, the closed orbit through it.

    For a periodically forced model it is a fixed point of the period map, and `x0` is the state at
    t = 0. Under `jax.grad`, the period, multipliers, mean and extremes have exact derivatives.

    Args:
        period: For an autonomous model, a guess. The search then starts at `x0` itself, with no
            transient, and can find an unstable cycle. For a forced model, the period of the
            forcing or a multiple of it; by default the common period of the coefficients.
        t_end: How long to wait for the transient; by default 100,000 of the model's time scales,
            or 10,000 periods of a forced model. There, 0 starts the search at `x0` itself.
        rtol: The solver's tolerance; by default 1e-10.
        throw: Whether finding no cycle raises, or gives a result with `ok` false.
    """
    require_model(model, "find_cycle")
    forced = not model.autonomous
    (require_only_forcing if forced else require_autonomous)(model, "find_cycle")
    if len(model.species) > MAX_CYCLE_SPECIES:
        raise InputError(
            f"find_cycle takes up to {MAX_CYCLE_SPECIES} species; got {len(model.species)}."
        )
    if period is not None and t_end is not None and not forced:
        raise InputError("With a period there is no transient, so t_end would be ignored.")
    state = check_state(model, x0, "x0")
    guess = _number(period, "period", "positive")
    limit = _number(t_end, "t_end", "nonnegative" if forced else "positive")
    options = shooting.shooting_options(None if rtol is None else float(rtol))
    try:
        if forced:
            start = without_tracers(state, "find_cycle")
            return find_forced_cycle(model, start, guess, limit, options)
        return _autonomous_cycle((model, state), guess, limit, options)
    except NoCycle as reason:
        if throw:
            raise ComputationError(
                f"No cycle was found: {reason}. With throw=False this is a status."
            ) from None
        return (ForcedCycle if forced else Cycle)._missing(model.species, str(reason))


def _number(value: Any, name: str, constraint: str) -> float | None:
    if value is None:
        return None
    return float(without_tracers(check_scalar(value, name, constraint), "find_cycle"))


def _autonomous_cycle(
    given: tuple[Model, Array], period: float | None, t_end: float | None, options: Options
) -> Cycle:
    model = given[0]
    plain, start = without_tracers(given, "find_cycle")
    if (np.array(model.factored) & (start == 0)).sum() > len(start) - 2:
        raise NoCycle("a single species cannot oscillate")
    if period is None:
        near, orbit = _first_attractor(plain, start, t_end, options)
    else:
        near = Return(np.asarray(safe_logs(start)), start > 0, 0.0, period)
        if (found := _close(plain, near, options)) is None:
            raise NoCycle("Newton's method found no closed orbit near x0 and this period")
        orbit = found

    shape = resolved_outline(plain, orbit.nodes, near.present, orbit.period, options)
    cycle = Cycle._of(model.species, orbit.period, shape, orbit.multipliers, orbit.isolated)
    if not is_traced(given):
        return cycle
    times = np.array(orbit.period), np.array(near.elapsed)
    known = Known(orbit.nodes, times[0], orbit.multipliers, near.present, times[1], options)
    return TracedCycle(cycle, *given, known)


def resolved_outline(
    model: Model, nodes: Nodes, present: np.ndarray, period: float, options: Options
) -> Outline:
    """An orbit's outline, sampled finely enough for its sharpest outbreak."""
    for samples in SAMPLES, shooting.FINE_SAMPLES:
        shape = jax.device_get(_outline(model, nodes, present, np.array(period), options, samples))
        if shooting.is_resolved(shape.logs):
            break
    return shape


def _first_attractor(
    model: Model, x0: np.ndarray, t_end: float | None, options: Options
) -> tuple[Return, _Orbit]:
    for near in near_returns(model, x0, t_end, options):
        orbit = _close(model, near, options)
        if orbit is None:
            continue
        # Only species that can come back count against the cycle, and only if it lies on our path.
        living = _multipliers_within(orbit, near.present, x0 > 0, model, options)
        path = np.asarray(
            track(model, orbit.nodes[0], near.present, np.array(orbit.period), options)[0]
        )
        distance = np.abs(path - near.logs).max(axis=1).min() / np.ptp(path, axis=0).max()
        if not orbit.isolated or (stability_of(living) != "unstable" and distance < 0.03):
            return near, orbit
    raise AssertionError("near_returns ends by raising")


def _multipliers_within(
    orbit: _Orbit, present: np.ndarray, started: np.ndarray, model: Model, options: Options
) -> np.ndarray:
    """The multipliers, less those of species that were absent from the start and so stay absent."""
    never = ~present & ~started
    if not never.any():
        return orbit.multipliers
    root = _shoot(model, orbit.nodes, present, np.array(orbit.period), np.array(1), options)
    transfers, tangents = root.extras
    kept = np.flatnonzero(~never)
    return shooting.other_multipliers(
        shooting.return_map(transfers[:, kept][:, :, kept], tangents[:, kept])
    )


def _close(model: Model, near: Return, options: Options) -> _Orbit | None:
    """The closed orbit near a return, if there is one."""
    resolution = 1e3 * float(options.rtol)
    period = near.period
    for _ in range(6):
        path, rates = map(
            np.asarray, track(model, near.logs, near.present, np.array(period), options)
        )
        gap = path[-1] - path[0]
        with np.errstate(all="ignore"):
            late = gap @ rates[0] / (rates[-1] @ rates[0])
        if not 1e-3 * resolution * period < abs(late) < 0.2 * period:
            break
        period, tried = period - late, period
    else:
        period = tried
    nodes, size = path[:-1:SAMPLES], np.ptp(path, axis=0).max()
    if not 100 * resolution < size < np.inf:
        return None

    def multipliers_at(root: Root) -> np.ndarray:
        matrix = np.asarray(_return_map(*root.extras))
        return (
            shooting.other_multipliers(matrix)
            if np.isfinite(matrix).all()
            else np.full(len(matrix), np.inf)
        )

    if np.abs(gap).max() < resolution * max(size, 1):
        # Closed already. With a second multiplier of 1, Newton's method would slide along a family.
        multipliers = multipliers_at(
            _shoot(model, nodes, near.present, np.array(period), np.array(1), options)
        )
        if (neutral := np.abs(multipliers - 1) < 100 * resolution).any():
            return _Orbit(nodes, float(period), np.where(neutral, 1, multipliers), False)
    root = _shoot(model, nodes, near.present, np.array(period), np.array(25), options)
    z = np.asarray(root.z)
    nodes = z[:-1].reshape(nodes.shape)
    if not root.converged or np.ptp(nodes, axis=0).max() < 100 * resolution:
        return None
    period = float(np.exp(z[-1]))
    # An orbit that is gone round twice or three times is the same orbit.
    path = np.asarray(track(model, nodes[0], near.present, np.array(period), options)[0])
    for laps in (2, 3):
        part = np.asarray(track(model, nodes[0], near.present, np.array(period / laps), options)[0])
        if np.abs(part[-1] - part[0]).max() < 10 * resolution * np.ptp(path, axis=0).max():
            return _close(model, near._replace(logs=nodes[0], period=period / laps), options)
    return _Orbit(nodes, period, multipliers_at(root), True)


_outline = eqx.filter_jit(shooting.outline)
_return_map = jax.jit(shooting.return_map)


@eqx.filter_jit
def _shoot(
    model: Model,
    guess: Nodes,
    present: Present,
    period: AnyArray,
    iterations: AnyArray,
    options: Options,
) -> Root:
    """Newton's method on the nodes and the log period, keeping the guess's phase."""
    heading = shooting.velocities(model, guess, present).ravel() * period

    def linearise(z: Array) -> tuple[Array, Array, tuple]:
        nodes, period = z[:-1].reshape(guess.shape), jnp.exp(z[-1])
        end, transfers, _ = shooting.linearise_segments(model, nodes, present, period, options)
        gaps, jacobian = shooting.periodicity(model, nodes, present, period, end, transfers)
        residual = jnp.append(gaps, heading @ (z[:-1] - guess.ravel()))
        extras = transfers, shooting.velocities(model, nodes, present)
        return residual, jnp.vstack([jacobian, jnp.append(heading, 0)]), extras

    start = jnp.append(guess.ravel(), jnp.log(period))
    return newton(linearise, start, iterations=iterations, tolerance=30 * options.rtol, longest=1.0)
