"""The periodic orbit that a start leads to."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Array

from lvjax.analysis.cycles.cycle import Cycle, ForcedCycle, make_cycle, missing_cycle, traced_cycle
from lvjax.analysis.cycles.orbit import PeriodicOrbit, log_growth
from lvjax.analysis.cycles.outline import Corners, read_states, resolved_outline
from lvjax.analysis.cycles.period import (
    States,
    forcing_period,
    has_period,
    probing_states,
    require_only_forcing,
)
from lvjax.analysis.cycles.search import NoCycle, autonomous_orbit, forced_orbit
from lvjax.analysis.cycles.shooting import Shooting, shooting_options
from lvjax.errors import ComputationError, InputError
from lvjax.integrate.options import Options, check_scalar, check_state
from lvjax.models import Model, require_autonomous, require_model, structure_of
from lvjax.models.arrays import is_traced, without_tracers

MAX_CYCLE_SPECIES = 100

_MOST_REPEATS = 64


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
    forced = structure_of(model).forced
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
    options = shooting_options(None if rtol is None else float(rtol))
    try:
        return _search(model, state, guess, limit, options)
    except NoCycle as reason:
        if throw:
            raise ComputationError(
                f"No cycle was found: {reason}. With throw=False this is a status."
            ) from None
        return missing_cycle(ForcedCycle if forced else Cycle, model.species, str(reason))


def _number(value: Any, name: str, constraint: str) -> float | None:
    if value is None:
        return None
    return float(without_tracers(check_scalar(value, name, constraint), "find_cycle"))


def _search(
    model: Model, x0: Array, period: float | None, t_end: float | None, options: Options
) -> Cycle:
    """Find the orbit at the plain values, describe it, and attach derivatives if any are traced."""
    plain, start = without_tracers((model, x0), "find_cycle")
    forced = structure_of(model).forced
    problem = Shooting(plain, start > 0, options, free_period=not forced)
    logs = np.log(np.where(start > 0, start, 1))
    states, elapsed, fields = None, 0.0, {}
    if forced:
        states = probing_states(start)
        period = forcing_period(plain, period, states)
        Corners.of(plain, period)  # Too many are refused before the search.
        orbit = forced_orbit(problem, logs, period, t_end)
        fields = _forced_fields(orbit, states)
    else:
        orbit, elapsed = autonomous_orbit(problem, logs, period, t_end)
    shape, quadrature = resolved_outline(orbit.problem, orbit.nodes, orbit.period)
    cycle = make_cycle(
        model.species, orbit.period, shape, orbit.multipliers(), orbit.isolated, **fields
    )
    # A forced model's periodic solution does not move with the start.
    inputs = model, None if forced else x0
    if not is_traced(inputs):
        return cycle
    return traced_cycle(cycle, orbit, quadrature, inputs, elapsed, states)


def _forced_fields(orbit: PeriodicOrbit, states: States) -> dict[str, Any]:
    """What a `ForcedCycle` has beyond a `Cycle`."""
    problem, period, invaders = orbit.problem, orbit.period, orbit.invaders
    names = itertools.compress(problem.model.species, invaders)
    rates = log_growth(orbit.segments, invaders) / period
    # How often the solution and its forcing both repeat within the period.
    counts = np.arange(_MOST_REPEATS, 1, -1)
    later = read_states(problem, orbit.nodes, period, problem.phases[0] + 1 / counts)
    closing = counts[np.abs(later - orbit.nodes[0])[:, orbit.present].max(axis=1, initial=0) < 1e-6]
    repeats = next((int(n) for n in closing if has_period(problem.model, period / n, states)), 1)
    return {
        "invasion_rates": dict(zip(names, rates.tolist(), strict=True)),
        "least_period": period / repeats,
    }
