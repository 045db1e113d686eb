"""The branch of cycles that is born at a Hopf point."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lvjax.analysis.cycles.cycle import Cycle, make_cycle
from lvjax.analysis.cycles.find import MAX_CYCLE_SPECIES
from lvjax.analysis.cycles.orbit import by_modulus, multipliers_of, stability_of
from lvjax.analysis.cycles.outline import outline, resolved_outline
from lvjax.analysis.cycles.shooting import SEGMENTS, Shooting, shooting_options
from lvjax.analysis.equilibria.spectrum import linearise
from lvjax.analysis.jacobian import state_jacobian
from lvjax.bifurcation.arclength import Limits, Sample, Stop
from lvjax.bifurcation.control import MAX_STRIDE, Control, checked_control, checked_step
from lvjax.bifurcation.cycle_curve import CycleCurve
from lvjax.bifurcation.path import Path, places_at, with_events
from lvjax.bifurcation.results import CycleBranch, Point, is_found
from lvjax.errors import ComputationError, InputError
from lvjax.integrate.options import check_scalar
from lvjax.models.arrays import AnyArray

# Cycles whose extremes are computed in one call, and the samples in each of their segments.
_CHUNK = 16
_SAMPLES = 8


def cycle_branch(point: Point, span: Any, *, max_stride: float = MAX_STRIDE) -> CycleBranch:
    """Follow the cycles that are born at a Hopf point, stable or not, within a range.

    Args:
        point: From `find_hopf`, `equilibrium_branch` or `diagram`.
        span: The two ends of the range of the point's parameter.
    """
    if not is_found(point, "hopf"):
        raise InputError("cycle_branch needs one Hopf point that was found.")
    control = checked_control(point.model, point.varied[0], span, "cycle_branch")
    if not 0 <= control.coordinate(float(point.value)) <= 1:
        raise InputError(
            f"The Hopf point, at {float(point.value):g}, must lie in the range {tuple(span)}."
        )
    branch, _ = trace_cycles(point, control, checked_step(max_stride), [])
    if branch is None:
        raise ComputationError("No small cycle was found beside this Hopf point.")
    return branch


def trace_cycles(
    hopf: Point, control: Control, max_stride: float, others: Sequence[Point]
) -> tuple[CycleBranch | None, Point | None]:
    """The branch from `hopf`, and the one of the `others` in which it ends."""
    if len(hopf.x) > MAX_CYCLE_SPECIES or (path := _trace(hopf, control, max_stride)) is None:
        return None, None
    curve: CycleCurve = path.curve
    # Near a Hopf point, the last Newton step still moves a multiplier by as much as it is from 1.
    moduli = np.abs(multipliers_of(np.nan_to_num(path.samples.info)))
    path = path.polished((np.abs(moduli - 1) < 0.01).any(axis=1))
    lost: list[Sample] = []
    # Both multipliers of a complex pair cross the circle at once, which is one event.
    events = sorted(dict.fromkeys(_events(path, lost)), key=lambda event: event[1])
    samples, marked = with_events(path.samples, [(place, path.at(place)) for _, place in events])
    multipliers = multipliers_of(np.nan_to_num(samples.info))
    # At an event, the multiplier on the unit circle decides nothing.
    moduli = np.abs(multipliers)
    moduli = np.where(marked[:, None] & (np.abs(moduli - 1) < 1e-3), 1, moduli)
    least, greatest = _extremes(curve, samples.z)
    columns = [
        control.value(samples.z[:, -1]),
        curve.period(samples.z),
        least,
        greatest,
        multipliers,
        moduli,
    ]

    end = _end(path)
    arrival = _nearest(others, control, path) if end == "hopf" else None
    rows = [_row_of(hopf), columns, *([] if arrival is None else [_row_of(arrival)])]
    values, periods, least, greatest, multipliers, moduli = map(
        np.concatenate, zip(*rows, strict=True)
    )
    every = np.column_stack([np.ones(len(values)), multipliers])
    name = str(control.address)
    branch = CycleBranch(
        parameter=name,
        species=hopf.model.species,
        present=tuple(np.array(hopf.model.species)[curve.present].tolist()),
        values=values,
        stability=np.array([stability_of(row) for row in moduli]),
        points=tuple(_point(curve, kind, path.at(place)) for kind, place in events),
        ends=("hopf", end),
        notes=tuple(
            f"A bifurcation of cycles near {name} = {control.value(s.z[-1]):.6g} could not be "
            "located."
            for s in lost
        ),
        periods=periods,
        least=least,
        greatest=greatest,
        multipliers=np.take_along_axis(every, by_modulus(every), axis=1),
        _solve=functools.partial(_cycles_at, path, curve),
    )
    return branch, arrival


def _resolution() -> float:
    """The relative error to expect in an orbit; solvers do better than their tolerance."""
    return float(np.asarray(shooting_options().rtol))


def _trace(hopf: Point, control: Control, max_stride: float) -> Path | None:
    x = np.asarray(hopf.x, float)
    present, sizes = x > 0, np.where(x > 0, x, 1)
    frequency, vector = jax.device_get(linearise(hopf.model, x, sizes)).critical_pair()
    wave = (vector * present * np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS)[:, None]).real
    wave /= np.sqrt(wave.var(axis=0).sum())
    period, u, birth = 2 * np.pi / frequency, control.coordinate(float(hopf.value)), np.log(sizes)
    options = shooting_options(min(50 * _resolution(), 1e-5))
    free = np.full(wave.size + 1, np.inf)
    tolerance = np.array(min(1e4 * _resolution(), 1e-3))
    limits = Limits(
        np.append(-free, 0),
        np.append(free, 1),
        np.array(2 * max_stride),
        tolerance,
        np.array(False),
    )
    # Two Hopf points close together are joined by cycles that all stay tiny.
    for amplitude in np.sqrt(_resolution()) * np.array([300, 30, 3]):
        curve = CycleCurve(
            hopf.model, control, present, birth, np.array(period), np.array(amplitude), options
        )
        start = curve.pack(birth + amplitude * wave, period, u)
        outward = start - curve.pack(birth + 0 * wave, period, u)
        path = Path.trace(curve, start, outward / np.linalg.norm(outward), limits, both_ways=False)
        if (
            path is not None
            and abs(path.samples.z[0, -1] - u) < 0.1 * max_stride
            and 0 <= path.samples.z[0, -1] <= 1
        ):
            return path
    return None


def _events(path: Path, lost: list[Sample]) -> Iterator[tuple[str, float]]:
    """Where a multiplier passes through 1 or -1, or a complex pair through the unit circle."""
    noise = 1e3 * _resolution()

    def tests(sample: Sample) -> np.ndarray:
        multipliers = multipliers_of(np.nan_to_num(sample.info))
        moduli = np.abs(multipliers)
        gaps = (multipliers[..., None, :] - np.array([[1], [-1]])) / (1 + moduli[..., None, :])
        pairs = np.where(multipliers.imag != 0, (moduli - 1) / (moduli + 1), np.nan)
        values = np.concatenate([gaps.prod(axis=-1).real, pairs], axis=-1)
        if values.ndim == 1:
            return values
        # Signs that rounding could flip say nothing; beside a huge multiplier, the others blur.
        nearest = np.concatenate([np.abs(gaps).min(axis=-1), np.abs(pairs)], axis=-1)
        blur = noise + 1e-5 * noise * moduli[:, :1] * (moduli.shape[1] > 1)
        return np.where(nearest > blur, values, 0)

    for place, number in path.zeros(tests, lost, skip_repeats=True):
        sample = path.at(place)
        if not abs(tests(sample)[number]) < 1e-3:
            lost.append(sample)
        elif number == 0:
            yield "cycle_fold" if abs(sample.tangent[-1]) < 1e-3 else "cycle_branch", place
        else:
            yield "period_doubling" if number == 1 else "torus", place


_end_tests = jax.jit(CycleCurve.end_tests)


def _end(path: Path) -> str:
    stop = path.stops[1]
    if stop == Stop.BOUND:
        return "range"
    tests = _end_tests(path.curve, path.samples.z[-1], path.samples.tangent[-1])
    if tests.shrunk:
        return "hopf"
    if tests.faded:
        return "boundary"
    # Newton's method gives out before the period is very long, if the orbit meets a saddle.
    if tests.lingering and (stop == Stop.FINISHED or tests.stall < 1e-3):
        return "diverging period"
    return "too many points" if stop == Stop.RUNNING else "no convergence"


def _nearest(hopfs: Sequence[Point], control: Control, path: Path) -> Point | None:
    """The Hopf point that the path's last, tiny cycle surrounds."""
    curve: CycleCurve = path.curve
    z = path.samples.z[-1]
    centre = np.exp(curve.nodes(z).mean(axis=0)) * curve.present
    around = [
        p
        for p in hopfs
        if np.allclose(p.x, centre, rtol=0.05, atol=0)
        and abs(p.period / curve.period(z) - 1) < 0.05
    ]
    return min(around, key=lambda p: abs(control.coordinate(p.value) - z[-1]), default=None)


def _row_of(hopf: Point) -> list[np.ndarray]:
    """A Hopf point as a cycle of no amplitude."""
    x, period = np.asarray(hopf.x, float), float(hopf.period)
    with np.errstate(over="ignore"):
        every = np.exp(period * np.linalg.eigvals(np.asarray(state_jacobian(hopf.model, 0.0, x))))
    order = np.argsort(np.abs(every - 1))
    others = np.append(1, every[order[2:]])
    return [np.array([row]) for row in (float(hopf.value), period, x, x, others, np.abs(others))]


def _point(curve: CycleCurve, kind: str, sample: Sample) -> Point:
    u, x = sample.z[-1], np.exp(curve.nodes(sample.z)[0]) * curve.present
    model, value = curve.control.apply(curve.model, u), float(curve.control.value(u))
    return Point(
        kind, (str(curve.control.address),), model, value, x, period=float(curve.period(sample.z))
    )


def _extremes(curve: CycleCurve, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    padded = np.pad(zs, [(0, -len(zs) % _CHUNK), (0, 0)], mode="edge")
    parts = [_chunk_extremes(curve, chunk) for chunk in padded.reshape(-1, _CHUNK, zs.shape[1])]
    least, greatest = np.exp(np.concatenate(parts, axis=1)[:, : len(zs)])
    return least, greatest


@jax.jit
def _chunk_extremes(curve: CycleCurve, zs: AnyArray) -> jax.Array:
    def one(z: jax.Array) -> tuple[AnyArray, AnyArray]:
        shape = outline(curve.problem(z), curve.nodes(z), curve.period(z), _SAMPLES)
        return shape.least, shape.greatest

    return jnp.stack(jax.lax.map(one, zs))


def _cycles_at(path: Path, curve: CycleCurve, value: float) -> list[Cycle]:
    u = curve.control.coordinate(float(check_scalar(value, "value", "real")))
    problem = Shooting(curve.control.apply(curve.model, u), curve.present, curve.options)
    cycles = []
    for place in places_at(path, u):
        sample = path.at(place)
        period = float(curve.period(sample.z))
        shape, _ = resolved_outline(problem, curve.nodes(sample.z), period)
        cycles.append(make_cycle(curve.model.species, period, shape, multipliers_of(sample.info)))
    return cycles
