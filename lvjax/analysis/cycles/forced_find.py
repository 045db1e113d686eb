"""`find_cycle` for a model that is driven periodically."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lvjax.analysis.cycles import period_map, shooting
from lvjax.analysis.cycles.cycle import stability_of
from lvjax.analysis.cycles.forced_cycle import ForcedCycle, Known, TracedForcedCycle, by_modulus
from lvjax.analysis.cycles.period import States, forcing_period, has_period, probing_states
from lvjax.analysis.cycles.period_map import Orbit
from lvjax.analysis.cycles.survey import Corners, survey
from lvjax.analysis.cycles.transient import attracting_orbit, nearest_orbit
from lvjax.errors import InputError
from lvjax.integrate.options import Options
from lvjax.models import JUMPS, Model, require_single, structure_of
from lvjax.models.arrays import is_traced, without_tracers

# States are read in batches of one size, so that one program serves every request.
_BATCH = shooting.SEGMENTS * shooting.SAMPLES
_MOST_REPEATS = 64


def require_only_forcing(model: Model, verb: str) -> None:
    """Raise unless `model` is one set of ordinary equations, whose coefficients may vary."""
    require_single(model, verb)
    if others := [name for name in structure_of(model).complications if name != JUMPS]:
        raise InputError(
            f"{verb} needs ordinary differential equations, but this model has "
            f"{' and '.join(others)}. Use simulate or ensemble."
        )


def find_forced_cycle(
    given: Model, x0: np.ndarray, period: float | None, t_end: float | None, options: Options
) -> ForcedCycle:
    """The periodic solution that attracts `x0`, or with `t_end` zero the one found from it.

    Raises:
        NoCycle: None was found.
    """
    model, states = without_tracers(given, "find_cycle"), probing_states(x0)
    period = forcing_period(model, period, states)
    Corners.of(model, period)  # Too many are refused before the search.
    if t_end == 0:
        orbit = nearest_orbit(model, x0, period, options)
    else:
        orbit = attracting_orbit(model, x0, period, t_end, options)

    read = partial(_read, model, orbit, period, options)
    for samples in shooting.SAMPLES, shooting.FINE_SAMPLES:
        ts = np.linspace(0, 1, shooting.SEGMENTS * samples + 1)
        if shooting.is_resolved(logs := read(ts[:-1])):
            break
    logs = np.concatenate([logs, logs[:1]])
    places, summary = survey(model, period, read, len(ts) // 5)
    invaders = period_map.invaders_of(model, orbit)
    multipliers = period_map.multipliers_of(orbit.transfers, invaders)
    with np.errstate(all="ignore"):
        rates = period_map.split_spectrum(orbit.transfers, invaders)[0] / period
    names = [name for name, invades in zip(model.species, invaders, strict=True) if invades]
    cycle = ForcedCycle(
        species=model.species,
        period=period,
        multipliers=multipliers[by_modulus(multipliers)],
        ts=period * ts,
        xs=np.exp(logs),
        log_xs=logs,
        **summary,  # type: ignore[arg-type]
        stability=stability_of(multipliers),
        isolated=orbit.isolated,
        invasion_rates=dict(zip(names, rates.tolist(), strict=True)),
        least_period=period / _repeats(model, orbit, period, read, states),
    )
    if not is_traced(given):
        return cycle
    known = Known(
        orbit.nodes, orbit.present, np.array(period), multipliers, ts[:-1], places, states, options
    )
    return TracedForcedCycle(cycle, given, known)


def _read(
    model: Model, orbit: Orbit, period: float, options: Options, phases: np.ndarray
) -> np.ndarray:
    batches = np.pad(phases, (0, -len(phases) % _BATCH)).reshape(-1, _BATCH)
    logs = [
        period_map.states_at(model, orbit.nodes, orbit.present, np.array(period), batch, options)
        for batch in batches
    ]
    return np.concatenate(logs)[: len(phases)]


def _repeats(model: Model, orbit: Orbit, period: float, read: Callable, states: States) -> int:
    """How often the solution and its forcing both repeat within the period."""
    counts = np.arange(_MOST_REPEATS, 1, -1)
    gaps = np.abs(read(period_map.PHASES[0] + 1 / counts) - orbit.nodes[0])[:, orbit.present]
    closing = counts[gaps.max(axis=1, initial=0) < 1e-6]
    return next((int(count) for count in closing if has_period(model, period / count, states)), 1)
