"""The outline of a periodic orbit: its states at even times, its mean and its extremes.

A forced model's orbit is read at positions k + f: the fraction f of the way from corner k of the
coefficients to the next. They move with the corners, so an extreme at the end of a pulse has the
right derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting
from lvjax.analysis.equilibria.faces import log_field
from lvjax.errors import InputError
from lvjax.models import Model, structure_of
from lvjax.models.arrays import AnyArray

MAX_CORNERS = 20_000

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LEAST_PANELS = 4
_ZOOMS = 7

SAMPLES = 32
"""Points at which each segment of a finished orbit is saved."""

FINE_SAMPLES = 1024
"""The same for an orbit that those do not resolve."""

# States at uneven times are read in batches of one size, so that one program serves every request.
_BATCH = SEGMENTS * SAMPLES


class Corners(NamedTuple):
    """The times in a period at which a coefficient jumps or has a corner.

    Each is the break number `source` of the coefficients, `laps` of that one's own periods later.
    """

    source: Int[AnyArray, " corners"]
    laps: Float[AnyArray, " corners"]

    @classmethod
    def of(cls, model: Model, period: float) -> "Corners":
        """The corners in one `period`, in order. Too many are refused."""
        times, periods = _declared_breaks(model, np)
        if not len(times):
            return cls(np.zeros(0, int), np.zeros(0))
        counts = np.round(period / periods).astype(int)
        if counts.sum() > MAX_CORNERS:
            raise InputError(
                f"find_cycle takes up to {MAX_CORNERS:,} jumps and corners in a period; got "
                f"{counts.sum():,}."
            )
        source = np.repeat(np.arange(len(times)), counts)
        laps = np.concatenate(list(map(np.arange, counts))) - np.floor(times / periods)[source]
        order = np.unique(times[source] + laps * periods[source], return_index=True)[1]
        return cls(source[order], laps[order])

    def phases(self, model: Model, period: Any, positions: Any, xp: Any = np) -> Any:
        """The fraction of the period at each position."""
        if not len(self.source):
            return positions
        times, periods = _declared_breaks(model, xp)
        edges = (times[self.source] + self.laps * periods[self.source]) / period
        lengths = xp.diff(edges, append=edges[:1] + 1)
        corner, fraction = xp.divmod(positions, 1)
        corner = corner.astype(int) % len(edges)
        return edges[corner] + fraction * lengths[corner]

    def lengths(self, model: Model, period: Any, positions: Any, xp: Any = np) -> Any:
        """The fraction of the period between the corners on either side of each position."""
        first = xp.floor(positions)
        start, middle = (self.phases(model, period, first + f, xp) for f in (0, 0.5))
        return 2 * (middle - start)


class Quadrature(NamedTuple):
    """A Gauss rule for the mean, and the position of each species' extremes."""

    corners: Corners
    positions: Float[AnyArray, " points"]
    weights: Float[AnyArray, " points"]
    extremes: Float[AnyArray, "2 species"]

    def phases(self, model: Model, period: Any, xp: Any) -> Any:
        """The fractions of the period at which `summary` needs the state."""
        return self.corners.phases(model, period, xp.append(self.positions, self.extremes), xp)

    def summary(self, model: Model, period: Any, logs: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The mean abundances and the least and greatest log ones, from `logs` at `phases`."""
        inside, least, greatest = xp.split(logs, [len(self.weights), len(logs) - logs.shape[1]])
        return self.mean(model, period, inside, xp), xp.diag(least), xp.diag(greatest)

    def mean(self, model: Model, period: Any, logs: Any, xp: Any) -> Any:
        """The mean abundances, from `logs` at `positions`."""
        lengths = self.corners.lengths(model, period, self.positions, xp)
        return (self.weights * lengths) @ xp.exp(logs)


class Outline(NamedTuple):
    """One period of an orbit. All but the mean are log abundances, and -inf for absent species."""

    logs: Float[AnyArray, "samples species"]
    mean: Float[AnyArray, " species"]
    least: Float[AnyArray, " species"]
    greatest: Float[AnyArray, " species"]


def resolved_outline(
    problem: Shooting, nodes: Nodes, period: float
) -> tuple[Outline, Quadrature | None]:
    """An outline fine enough for the sharpest outbreak, and the quadrature that it took, if any."""
    if problem.free_period:
        for samples in SAMPLES, FINE_SAMPLES:
            shape = jax.device_get(_compiled_outline(problem, nodes, np.array(period), samples))
            if _is_resolved(shape.logs):
                break
        return shape, None
    read = functools.partial(read_states, problem, nodes, period)
    if not _is_resolved(logs := read(_even_phases(SAMPLES))):
        logs = read(_even_phases(FINE_SAMPLES))
    quadrature, summary = _make_quadrature(problem.model, period, read, (len(logs) + 1) // 5)
    return Outline(logs, *summary), quadrature


def outline(
    problem: Shooting,
    nodes: Nodes,
    period: AnyArray,
    samples: int,
    quadrature: Quadrature | None = None,
) -> Outline:
    """The outline with `samples` in each segment. It can be compiled and differentiated.

    A forced model needs the `quadrature` of `resolved_outline`, for its coefficients may jump. An
    autonomous flow is smooth: its mean is that of the samples, and its extremes come from a Taylor
    series, with no search. That takes a sixth of the time (3 ms in place of 18 for two species),
    and a branch of cycles needs it at every point.
    """
    if quadrature is not None:
        even, model = _even_phases(samples), problem.model
        phases = jnp.append(even, quadrature.phases(model, period, jnp))
        logs = problem.states_at(nodes, period, phases, with_tangent=True)
        summary = quadrature.summary(model, period, logs[len(even) :], jnp)
        return Outline(logs[: len(even)], *summary)
    step = period / (SEGMENTS * samples)
    logs = jnp.swapaxes(problem.flow(nodes, step * jnp.arange(samples)), 0, 1)
    logs = logs.reshape(-1, nodes.shape[1])
    extremes = (sign * _peaks(problem, logs, step, sign) for sign in (-1, 1))
    logs, least, greatest = (jnp.where(problem.present, v, -jnp.inf) for v in (logs, *extremes))
    return Outline(logs, jnp.exp(logs).mean(axis=0), least, greatest)


def read_states(
    problem: Shooting, nodes: Nodes, period: float, phases: Float[np.ndarray, " points"]
) -> Float[np.ndarray, "points species"]:
    """The log state at any number of fractions of the period."""
    batches = np.pad(phases, (0, -len(phases) % _BATCH)).reshape(-1, _BATCH)
    logs = [
        _states_at(problem, nodes, np.array(period), part, with_tangent=False) for part in batches
    ]
    return np.concatenate(logs)[: len(phases)]


_compiled_outline = eqx.filter_jit(outline)
_states_at = eqx.filter_jit(Shooting.states_at)


def _is_resolved(logs: AnyArray) -> bool:
    """Whether samples are close enough to follow the sharpest outbreak."""
    with np.errstate(invalid="ignore"):
        return not (np.abs(np.diff(logs, n=2, axis=0)) > 0.02).any()


def _even_phases(samples: int) -> Float[np.ndarray, " points"]:
    return np.linspace(0, 1, SEGMENTS * samples, endpoint=False)


def _peaks(problem: Shooting, logs: Nodes, step: Array, sign: int) -> Float[Array, " species"]:
    """The greatest of `sign * logs` for each species, from a Taylor series at its best sample."""
    best = logs[jnp.argmax(sign * logs, axis=0)]

    def rates(w: Array) -> Array:
        return log_field(problem.model, w, problem.present)

    def differentiated(function: Callable) -> Callable:
        return lambda w: jax.jvp(function, (w,), (rates(w),))[1]

    second = differentiated(rates)
    orders: list[Callable] = [lambda w: w, rates, second, differentiated(second)]
    value, slope, bend, jerk = (sign * jnp.diagonal(jax.vmap(order)(best)) for order in orders)
    s = jnp.zeros_like(value)
    for _ in range(2):
        curvature = bend + s * jerk
        s -= (slope + s * (bend + s * jerk / 2)) / jnp.where(curvature < 0, curvature, -jnp.inf)
    s = jax.lax.stop_gradient(jnp.clip(s, -step, step))
    return value + s * (slope + s * (bend / 2 + s * jerk / 6))


def _make_quadrature(
    model: Model, period: float, read: Callable[[np.ndarray], np.ndarray], panels: int
) -> tuple[Quadrature, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A rule of about so many `panels`, and its `summary`. `read` gives log states at phases."""
    corners = Corners.of(model, period)

    def logs_at(positions: np.ndarray) -> np.ndarray:
        return read(corners.phases(model, period, positions))

    starts = np.arange(max(len(corners.source), 1), dtype=float)
    lengths = corners.lengths(model, period, starts)
    counts = np.maximum(np.ceil(lengths * panels), _LEAST_PANELS).astype(int)
    left = np.concatenate([k + np.arange(count) / count for k, count in enumerate(counts)])
    width = np.repeat(1 / counts, counts)
    positions = np.append(left[:, None] + width[:, None] * (1 + _NODES) / 2, starts)
    weights = np.append(width[:, None] * _WEIGHTS / 2, 0 * starts)
    logs = logs_at(positions)

    signs, species = np.array([-1, 1])[:, None, None], np.arange(logs.shape[1])
    best, radius = positions[np.argmax(signs * logs, axis=1)], width.max() / 2
    for _ in range(_ZOOMS):
        # The centre comes first, so that it wins a tie and a corner stays exactly where it is.
        tried = best[:, None] + radius * np.array([0, -4, -3, -2, -1, 1, 2, 3, 4])[:, None] / 4
        found = logs_at(tried.ravel()).reshape(*tried.shape, -1)[..., species, species]
        pick = np.argmax(signs * found, axis=1)[:, None]
        best, peaks = (np.take_along_axis(v, pick, axis=1)[:, 0] for v in (tried, found))
        radius /= 4
    rule = Quadrature(corners, positions, weights, best)
    return rule, (rule.mean(model, period, logs, np), peaks[0], peaks[1])


def _declared_breaks(model: Model, xp: Any) -> tuple[Any, Any]:
    """Every coefficient's breaks, and the period with which each repeats."""
    rough = [part for part in structure_of(model).coefficients.values() if not part.is_smooth]
    if not rough:
        return xp.zeros(0), xp.zeros(0)
    pairs = [
        jnp.stack(jnp.broadcast_arrays(part.break_times(), part.parameters["period"]))
        for part in rough
    ]
    return tuple(xp.concatenate([xp.asarray(pair) for pair in pairs], axis=1))
