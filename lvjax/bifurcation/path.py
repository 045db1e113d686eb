"""A traced curve, on which any point can be recomputed and any event located."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Float

from lvjax.analysis.hermite import hermite
from lvjax.bifurcation.arclength import CAPACITY, Curve, Limits, Sample, Stop, advance

MAX_POINTS = 20 * CAPACITY
"""The most points in each direction of one curve."""

_FIRST_STEP = 1e-3
# A point this near to a path lies on it.
_ON_PATH = 1e-4

Test = Callable[[Sample], Float[np.ndarray, "... tests"]]
"""Test functions of one sample, or of many along a first axis. Exactly zero means "no sign"."""

AnyCurve = TypeVar("AnyCurve", bound=Curve)


class NotCorrected(Exception):
    """Newton's method did not bring a point between two samples onto the curve."""


@dataclasses.dataclass(frozen=True)
class Path(Generic[AnyCurve]):
    """Samples in order along a curve, and why each end stopped (RUNNING: at `MAX_POINTS`).

    A place on the path is a real number: sample i is at place i.
    """

    curve: AnyCurve
    limits: Limits
    samples: Sample
    stops: tuple[Stop, Stop]
    _corrected: dict[float, Sample | None] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def trace(
        cls,
        curve: AnyCurve,
        z: np.ndarray,
        direction: np.ndarray,
        limits: Limits,
        *,
        both_ways: bool = True,
    ) -> "Path[AnyCurve] | None":
        """The curve through the point near `z` across `direction`; None if it cannot be started."""
        samples, stop = _follow(curve, z, direction, limits)
        if not len(samples.z):
            return None
        back_stop = Stop.FINISHED
        if stop == Stop.CLOSED:
            samples = jax.tree.map(lambda leaf: np.concatenate([leaf[:-1], leaf[:1]]), samples)
            back_stop = stop
        elif both_ways:
            back, back_stop = _follow(curve, samples.z[0], -samples.tangent[0], limits)
            back = back._replace(tangent=-back.tangent, orientation=-back.orientation)
            samples = jax.tree.map(lambda a, b: np.concatenate([a[:0:-1], b]), back, samples)
            # A start on the side of the box lands there again at once.
            distinct = np.append(True, np.abs(np.diff(samples.z, axis=0)).max(axis=1) > 1e-12)
            samples = jax.tree.map(lambda leaf: leaf[distinct], samples)
        return cls(curve, limits, samples, (back_stop, stop)) if len(samples.z) > 1 else None

    def __len__(self) -> int:
        return len(self.samples.z)

    def interpolate(self, places: Any) -> Float[np.ndarray, "... unknowns"]:
        """Cubic estimates of the curve between its samples."""
        z, tangent = self.samples.z, self.samples.tangent
        i = np.clip(np.floor(places).astype(int), 0, len(self) - 2)
        j, u = i + 1, np.asarray(places - i)[..., None]
        length = np.linalg.norm(z[j] - z[i], axis=-1, keepdims=True)
        return hermite(z[i], z[j], length * tangent[i], length * tangent[j], u)

    def at(self, place: float) -> Sample:
        """The exact point at a place."""
        if place == int(place):
            return jax.tree.map(lambda leaf: leaf[int(place)], self.samples)
        if place not in self._corrected:
            i = min(max(int(place), 0), len(self) - 2)
            chord = self.samples.z[i + 1] - self.samples.z[i]
            along = chord / np.linalg.norm(chord)
            self._corrected[place] = self.correct(self.interpolate(place), along)
        if (found := self._corrected[place]) is None:
            raise NotCorrected
        return found

    def correct(self, z: np.ndarray, direction: np.ndarray) -> Sample | None:
        """The point of the curve near `z`, across `direction`."""
        # Test functions come from the iterate before the last, so that one has to be exact too.
        for tightening in 0.01, 1:
            limits = self.limits._replace(tolerance=np.asarray(tightening * self.limits.tolerance))
            arc = advance(self.curve, z, direction, z, np.array(0.0), np.array(1), limits)
            if np.asarray(arc.count):
                return jax.tree.map(lambda leaf: np.asarray(leaf)[0], arc.samples)
        return None

    def polished(self, chosen: np.ndarray) -> "Path":
        """The path with the `info` of the chosen samples recomputed at a tighter tolerance."""
        info = jax.tree.map(np.array, self.samples.info)
        leaves = jax.tree.leaves(info)
        for i in np.flatnonzero(chosen):
            if (better := self.correct(self.samples.z[i], self.samples.tangent[i])) is not None:
                for leaf, new in zip(leaves, jax.tree.leaves(better.info), strict=True):
                    leaf[i] = new
        return Path(self.curve, self.limits, self.samples._replace(info=info), self.stops)

    def passes_through(self, z: np.ndarray) -> bool:
        """Whether `z` lies on the path."""
        points = self._dense
        chords = np.diff(points, axis=0)
        squares = np.maximum(np.sum(chords**2, axis=1), 1e-300)
        along = np.sum((z - points[:-1]) * chords, axis=1) / squares
        nearest = points[:-1] + np.clip(along, 0, 1)[:, None] * chords
        return bool(np.linalg.norm(nearest - z, axis=1).min() < _ON_PATH)

    def zeros(
        self,
        test: Test,
        lost: list[Sample],
        *,
        exact: bool = True,
        skip_repeats: bool = False,
        table: np.ndarray | None = None,
    ) -> Iterator[tuple[float, int]]:
        """The place and the number of the test, for each change of sign along the path.

        Where a test dips towards zero between samples, its extreme is sought, which separates two
        changes that fall within one step. A change that cannot be located adds a sample near it to
        `lost`. With `exact` false, places are only interpolated. `skip_repeats` passes over a
        test that equals the one before, as for a conjugate pair. `table` holds the tests at all
        samples, if they are known already; NaN there leaves a sample out.
        """
        table = test(self.samples) if table is None else table
        for number, values in enumerate(table.T):
            repeats = skip_repeats and number > 0
            if repeats and np.array_equal(values, table[:, number - 1], equal_nan=True):
                continue

            def value(place: float, number: int = number) -> float:
                known = table[int(place), number] if place == int(place) else np.nan
                return float(known if np.isfinite(known) else test(self.at(place))[number])

            for low, high in self._brackets(values, value):
                try:
                    if exact:
                        yield scipy.optimize.brentq(value, low, high, xtol=1e-10), number
                    else:
                        yield low + (high - low) * value(low) / (value(low) - value(high)), number
                except (NotCorrected, ValueError):
                    lost.append(self.at(round(low)))

    def _brackets(
        self, values: np.ndarray, value: Callable[[float], float]
    ) -> list[tuple[float, float]]:
        """Pairs of places between which a test changes sign."""
        signed = np.flatnonzero((values != 0) & np.isfinite(values))
        before, after = signed[:-1], signed[1:]
        changes = (np.sign(values[after]) != np.sign(values[before])) & (after - before <= 3)
        brackets = list(zip(before[changes].tolist(), after[changes].tolist(), strict=True))
        if len(values) < 3:
            return brackets

        for low, high, sign in self._dips(values):
            try:
                dip = scipy.optimize.minimize_scalar(
                    lambda place, sign=sign: sign * value(place),
                    bounds=(low, high),
                    options={"xatol": 1e-7, "maxiter": 40},
                )
            except NotCorrected:
                continue
            if dip.fun < 0:
                brackets += [(low, dip.x), (dip.x, high)]
        return brackets

    def _dips(self, values: np.ndarray) -> Iterator[tuple[int, int, float]]:
        """The samples around each least size of a test that could hide two changes of sign."""
        sizes, last = np.abs(values), len(values) - 1
        around = np.concatenate([[np.inf], sizes, [np.inf]])
        least = (sizes <= around[:-2]) & (sizes < around[2:]) & (sizes > 0)
        for i in np.flatnonzero(least).tolist():
            low, high, sign = max(i - 1, 0), min(i + 1, last), np.sign(values[i])
            first = min(low, last - 2)
            s0, s1, s2 = self._lengths[first : first + 3]
            f0, f1, f2 = sign * values[first : first + 3]
            slope = (f1 - f0) / (s1 - s0)
            bend = ((f2 - f1) / (s2 - s1) - slope) / (s2 - s0)
            if not bend > 0 or (sign * values[low : high + 1] <= 0).any():
                continue
            # The parabola through three samples must turn here, and bend enough to reach zero.
            vertex, (start, end) = (s0 + s1 - slope / bend) / 2, self._lengths[[low, high]]
            if start < vertex < end and sizes[i] < bend * (end - start) ** 2:
                yield low, high, sign

    @functools.cached_property
    def _lengths(self) -> Float[np.ndarray, " samples"]:
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(self.samples.z, axis=0), axis=1)))

    @functools.cached_property
    def _dense(self) -> Float[np.ndarray, "points unknowns"]:
        return self.interpolate(np.linspace(0, len(self) - 1, 8 * len(self) - 6))


def places_at(path: Path, u: float) -> list[float]:
    """The places at which the path's last coordinate is `u`."""
    offsets = path.samples.z[:, -1] - u
    ends = [float(i) for i in {0, len(path) - 1} if abs(offsets[i]) < 1e-13]
    inner = [place for place, _ in path.zeros(lambda sample: sample.z[..., -1:] - u, [])]
    return sorted(ends + [place for place in inner if all(abs(place - end) > 1e-6 for end in ends)])


def with_events(samples: Sample, events: list[tuple[float, Sample]]) -> tuple[Sample, np.ndarray]:
    """The samples with those of some events inserted at their places, and which are the events."""
    if not events:
        return samples, np.zeros(len(samples.z), bool)
    places, inserted = zip(*events, strict=True)
    order = np.argsort(np.append(np.arange(len(samples.z)), places), kind="stable")
    merged = jax.tree.map(lambda all, *new: np.concatenate([all, new])[order], samples, *inserted)
    return merged, order >= len(samples.z)


def _follow(
    curve: Curve, z: np.ndarray, direction: np.ndarray, limits: Limits
) -> tuple[Sample, Stop]:
    parts: list[Sample] = []
    origin, step = z, np.array(_FIRST_STEP)
    for _ in range(MAX_POINTS // CAPACITY):
        arc = advance(curve, z, direction, origin, step, np.array(CAPACITY), limits)
        arc = jax.tree.map(np.asarray, arc)
        kept = slice(1 if parts else 0, int(arc.count))
        parts.append(jax.tree.map(lambda leaf, kept=kept: leaf[kept], arc.samples))
        if arc.stop != Stop.RUNNING:
            break
        z, direction, origin = parts[-1].z[-1], parts[-1].tangent[-1], parts[0].z[0]
        step = arc.step
    if len(parts) > 1:
        parts = [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)]
    return parts[0], Stop(int(arc.stop))
