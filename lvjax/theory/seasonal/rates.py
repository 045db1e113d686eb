"""A model's growth rates and interactions as `Signal`s: formulas in time that can be bounded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lvjax.errors import InputError
from lvjax.models import (
    Coefficient,
    Model,
    checked_rates,
    delays_of,
    require_model,
    require_single,
    structure_of,
    timetable_of,
)
from lvjax.models.families.stages import has_stages
from lvjax.models.scenario.fourier import Fourier
from lvjax.models.scenario.piecewise import Interpolated, Pulses, Ramp
from lvjax.theory.community import require_values
from lvjax.theory.seasonal.signals.signal import (
    Piecewise,
    Retimed,
    Signal,
    delayed,
    trailing_integral,
)
from lvjax.theory.seasonal.signals.tracing import Affine, NotAffine, run, symbols

MAX_SPECIES = 200

_TIME = symbols([Affine(Signal(trend=1.0))])


class Stages(NamedTuple):
    """The rates of a `StageStructured` model. `maturing` is B: births that survive the delay."""

    mortality: np.ndarray
    a: np.ndarray
    tau: np.ndarray
    maturing: np.ndarray


def read_rates(model: Model, verb: str) -> tuple[np.ndarray, np.ndarray]:
    """r(t) and A(t), where x_i' = x_i (r_i + sum_j A_ij x_j)."""
    _require_undisturbed(model, verb)
    structure, count = structure_of(model), len(model.species)
    if structure.delayed:
        raise InputError(
            f"{verb} does not apply to a model with delays. For StageStructured there are "
            "stage_permanence and stage_exclusion."
        )
    state = symbols((Affine(Signal(), {j: Signal(1.0)}) for j in range(count)), (count,))
    try:
        if not all(model.factored):
            raise NotAffine
        (rates,) = _run(model, lambda now, t, x: checked_rates(now, "per_capita", t, x), state)
    except NotAffine:
        raise InputError(
            f"{verb} applies to models of the form x_i' = x_i (r_i(t) + sum_j A_ij(t) x_j), and "
            f"this {structure.family} is not written as one."
        ) from None
    A = [[rate.slopes.get(j, Signal()) for j in range(count)] for rate in rates]
    return np.array([rate.offset for rate in rates], object), np.array(A, object)


def read_stages(model: Model, verb: str) -> Stages:
    """The rates of a `StageStructured` model, as signals."""
    require_stages(model, verb)
    _require_undisturbed(model, verb)
    found = _run(model, lambda now, t: (now.birth, now.mortality, now.a))
    birth, mortality, a = map(np.vectorize(lambda entry: entry.signal, otypes=[object]), found)
    tau = np.asarray(delays_of(model), float)
    maturing = [
        delayed(born, age) * (-trailing_integral(dying, age)).through("exp")
        for born, dying, age in zip(birth, mortality, tau.tolist(), strict=True)
    ]
    return Stages(mortality, a, tau, np.array(maturing, object))


def require_stages(model: Model, verb: str) -> None:
    require_model(model, verb)
    if not has_stages(model):
        raise InputError(f"{verb} takes a StageStructured model; got {structure_of(model).family}.")
    require_single(model, verb)


def _require_undisturbed(model: Model, verb: str) -> None:
    require_model(model, verb)
    require_values(model, verb)
    structure = structure_of(model)
    if structure.free_count > MAX_SPECIES:
        raise InputError(f"{verb} takes up to {MAX_SPECIES} species; got {structure.free_count}.")
    if structure.disturbed:
        raise InputError(
            f"{verb} does not hold under interventions, noise or an extinction threshold."
        )


def _run(model: Model, function: Callable[..., Any], *more: np.ndarray) -> list[np.ndarray]:
    """Evaluate `function(model at time t, t, *more)` symbolically."""

    def program(t: Any, *rest: Any) -> Any:
        now = timetable_of(model).model_with(rest[len(more) :])
        return function(now, t, *rest[: len(more)])

    values = [_symbols_of(part, name) for name, part in structure_of(model).coefficients.items()]
    return run(program, _TIME, *more, *values)


def _symbols_of(coefficient: Coefficient, name: str) -> np.ndarray:
    own = {key: np.asarray(value, float) for key, value in coefficient.parameters.items()}
    period = float(own["period"]) if "period" in own else None
    if (convert := _CONVERTERS.get(type(coefficient))) is not None:
        return symbols([Affine(convert(coefficient, own, period))])
    (entries,) = run(lambda t: coefficient.value_at(t), _TIME)
    jumps = None if coefficient.is_smooth else np.asarray(coefficient.break_times(), float)
    declared = (Affine(_as_declared(entry.signal, period, jumps, name)) for entry in entries.flat)
    return symbols(declared, entries.shape)


def _as_declared(signal: Signal, period: float | None, jumps: Any, name: str) -> Signal:
    """A user's function with its jumps, and with its period where the formula shows none."""
    timing = signal.timing
    if period is not None and timing.period is None:
        times = period * np.random.default_rng(0).uniform(size=256)
        now, later = (signal.values(times + period * laps) for laps in (0, np.arange(1, 257) ** 2))
        if not np.allclose(later, now, rtol=0, atol=1e-6 * np.abs(now).max()):
            raise InputError(f"The function for {name} does not have its period {period:g}.")
        timing = timing._replace(periods=frozenset([period]), settled=-np.inf)
    if jumps is not None:
        timing = timing._replace(breaks=(*timing.breaks, (jumps, period)))
    return signal if timing is signal.timing else Signal.of(Retimed(signal, 0.0, timing))


def _fourier(_: Coefficient, own: dict[str, Any], period: float | None) -> Signal:
    waves = []
    for kind, turn in ("cos", 1 + 0j), ("sin", -1j):
        for k, amplitude in enumerate(np.ravel(own.get(kind, [])).tolist()):
            w = 2 * np.pi * (k + 1) / period if period else np.ravel(own["frequencies"])[k]
            waves.append((float(w), amplitude * turn))
    return Signal.of_waves(float(own["mean"]), waves)


def _ramp(_: Coefficient, own: dict[str, Any], period: None) -> Signal:
    knots, values = np.array([[own["start"], own["end"]], [own["first"], own["last"]]])
    return Signal.of(Piecewise(knots, values[:1], values[1:], (values[0], values[1]), None))


def _interpolated(coefficient: Coefficient, own: dict[str, Any], period: float | None) -> Signal:
    knots, values = own["times"], own["values"]
    if period is not None:
        knots, values = np.append(knots, knots[0] + period), np.append(values, values[0])
    last = values[1:] if coefficient.method == "linear" else values[:-1]
    return Signal.of(Piecewise(knots, values[:-1], last, (values[0], values[-1]), period))


def _pulses(_: Coefficient, own: dict[str, Any], period: float | None) -> Signal:
    on, width, height = np.broadcast_arrays(np.ravel(own["times"]), own["width"], own["height"])
    off, level = on + width, float(own["base"])
    if period is not None:
        # Those under way as the period begins.
        level += height @ (np.floor(off / period) - np.floor(on / period))
        on, off = (edge - np.floor(edge / period) * period for edge in (on, off))
    ends = [] if period is None else [0, period]
    knots, place = np.unique(np.concatenate([on, off, ends]), return_inverse=True)
    jumps = np.bincount(place, np.concatenate([height, -height, np.zeros(len(ends))]))
    levels = level + np.cumsum(jumps)[:-1]
    return Signal.of(Piecewise(knots, levels, levels, (level, level), period))


_CONVERTERS: dict[type, Callable[..., Signal]] = {
    Fourier: _fourier,
    Ramp: _ramp,
    Interpolated: _interpolated,
    Pulses: _pulses,
}
