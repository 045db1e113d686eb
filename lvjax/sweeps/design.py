"""The parameter values of a sweep's members. Any chunk can be made without the others."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from lvjax.errors import InputError, unknown_name, whole_number
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import check_values
from lvjax.sweeps.fingerprint import digest

MAX_MEMBERS = 2**30
"""Also the length of SciPy's Sobol sequence."""

MAX_VARIED = 10_000
SAMPLINGS = ("sobol", "random")

Points = Float[np.ndarray, "members varied"]


class SweepDesign(Protocol):
    """The values that each member has for the varied parameters."""

    names: tuple[str, ...]
    shape: tuple[int, ...]

    def points(self, start: int, stop: int) -> Points:
        """The members from `start` up to `stop`, in row-major order of `shape`."""

    def extremes(self) -> Points:
        """The least value of each parameter, and the greatest."""

    def noise_streams(self, members: Int[np.ndarray, " members"]) -> Int[np.ndarray, " members"]:
        """Members with the same number here get the same noise."""
        return members

    def describe(self) -> dict[str, Any]:
        """What identifies the design, as JSON values."""


class GridDesign(SweepDesign):
    """Every combination of some values; the last parameter changes fastest."""

    def __init__(self, grid: Any) -> None:
        self.names = _names(grid, 'grid={"k": [1, 2, 3]}')
        self._axes = [_finite(grid[name], f"grid[{name!r}]") for name in self.names]
        for name, axis in zip(self.names, self._axes, strict=True):
            if axis.ndim != 1 or axis.size == 0:
                raise InputError(
                    f"grid[{name!r}] must be a list of numbers; got shape {axis.shape}."
                )
        self.shape = _checked_shape(*map(len, self._axes))

    def points(self, start: int, stop: int) -> Points:
        places = np.unravel_index(np.arange(start, stop), self.shape)
        return np.column_stack([axis[at] for axis, at in zip(self._axes, places, strict=True)])

    def extremes(self) -> Points:
        return np.array([(axis.min(), axis.max()) for axis in self._axes]).T

    def describe(self) -> dict[str, Any]:
        return {"kind": "grid", "values_sha256": digest(self._axes)}


class SampleDesign(SweepDesign):
    """Points drawn from a box. With no ranges, members differ only in their noise."""

    def __init__(self, ranges: Any, count: Any, sampling: Any, seed: Any, copies: int = 1) -> None:
        self.names = () if ranges is None else _names(ranges, 'ranges={"k": (1, 10)}')
        checked = np.reshape([_range(name, ranges[name]) for name in self.names], (-1, 3))
        self._ends, self._log = checked[:, :2].T, checked[:, 2] > 0
        self.shape = _checked_shape(whole_number(count, "samples", 1, MAX_MEMBERS))
        if not isinstance(sampling, str) or sampling not in SAMPLINGS:
            raise unknown_name("sampling", sampling, SAMPLINGS)
        self._sampling, self._seed = sampling, whole_number(seed, "seed", 0, 2**32 - 1)
        self._dimension = copies * len(self.names)
        self._sobol: Any = None

    def points(self, start: int, stop: int) -> Points:
        return self._scaled(self._unit_points(start, stop))

    def extremes(self) -> Points:
        return self._ends

    def describe(self) -> dict[str, Any]:
        ranges = zip(self.names, *self._ends.tolist(), self._log.tolist(), strict=True)
        return {
            "kind": self._sampling,
            "seed": self._seed,
            "ranges": {
                name: dict(zip(("low", "high", "log"), r, strict=True)) for name, *r in ranges
            },
            # Another release of SciPy may make other points from the same seed.
            "values_sha256": digest(self._unit_points(0, 64)),
        }

    def _scaled(self, unit: np.ndarray) -> np.ndarray:
        low, high = np.where(self._log, np.log(np.where(self._log, self._ends, 1)), self._ends)
        values = low + unit * (high - low)
        values[..., self._log] = np.exp(values[..., self._log])
        return np.clip(values, *self._ends)

    def _unit_points(self, start: int, stop: int) -> np.ndarray:
        count, width = stop - start, self._dimension
        if self._sampling == "random" or not width:
            # NumPy promises that the raw stream never changes; it does not for `Generator`.
            stream = np.random.PCG64(self._seed).advance(start * width)
            return (stream.random_raw((count, width)) >> 11) * 2.0**-53

        from scipy.stats import qmc

        if self._sobol is None or start < self._sobol.num_generated:
            self._sobol = qmc.Sobol(width, seed=np.random.default_rng(self._seed))
        if start > self._sobol.num_generated:
            self._sobol.fast_forward(start - self._sobol.num_generated)
        # A copy draws, as the next chunk may overlap this one and the sequence cannot go back.
        engine = copy.deepcopy(self._sobol)
        # SciPy warns of a first draw that is no power of two, which one chunk need not be.
        return np.concatenate([engine.random(1), engine.random(count - 1)])


class SaltelliDesign(SampleDesign):
    """For each sample: two points A and B, then A with each parameter in turn taken from B."""

    def __init__(self, ranges: Any, count: Any, sampling: Any, seed: Any) -> None:
        _names(ranges, 'ranges={"k": (1, 10)}')
        super().__init__(ranges, count, sampling, seed, copies=2)
        (count,) = self.shape
        if count < 64 or (sampling == "sobol" and count & (count - 1)):
            raise InputError(
                "samples must be at least 64 and, for a Sobol sequence to be balanced, a power "
                f"of two such as {max(64, 1 << count.bit_length())}; got {count}."
            )
        self.shape = _checked_shape(count, len(self.names) + 2)

    def points(self, start: int, stop: int) -> Points:
        rows, roles = np.divmod(np.arange(start, stop), self.shape[1])
        unit = self._unit_points(int(rows[0]), int(rows[-1]) + 1)
        pairs = self._scaled(unit.reshape(len(unit), 2, -1))[rows - rows[0]]
        from_b = (roles[:, None] == 1) | (roles[:, None] == 2 + np.arange(len(self.names)))
        return np.where(from_b, pairs[:, 1], pairs[:, 0])

    def noise_streams(self, members: Int[np.ndarray, " members"]) -> Int[np.ndarray, " members"]:
        # Noise is one more input of A. Fresh noise would count towards every total index.
        roles = members % self.shape[1]
        return np.where(roles == 1, members, members - roles)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": f"saltelli-{self._sampling}"}


def _names(values: Any, example: str) -> tuple[str, ...]:
    if not isinstance(values, Mapping) or not values or not all(isinstance(n, str) for n in values):
        raise InputError(f"Name what varies, as in {example}.")
    if len(values) > MAX_VARIED:
        raise InputError(f"At most {MAX_VARIED:,} parameters can vary; got {len(values):,}.")
    return tuple(values)


def _finite(values: Any, name: str) -> np.ndarray:
    array = np.array(as_float_array(values, name))
    check_values(name, array, "real")
    return array


def _range(name: str, given: Any) -> tuple[float, float, bool]:
    log = isinstance(given, tuple | list) and len(given) == 3 and str(given[2]) == "log"
    try:
        low, high = _finite(given[:2] if log else given, name).reshape(2).tolist()
    except ValueError:
        raise InputError(
            f'The range of {name} must be (low, high) or (low, high, "log"), with finite ends; '
            f"got {given!r:.80}."
        ) from None
    if not 0 < high - low < math.inf:
        raise InputError(f"The range of {name} must go from low to high; got {low:g} to {high:g}.")
    if log and low <= 0:
        raise InputError(f"The logarithmic range of {name} must start above 0; got {low:g}.")
    return low, high, log


def _checked_shape(*shape: int) -> tuple[int, ...]:
    if len(shape) > 32 or math.prod(shape) > MAX_MEMBERS:
        raise InputError(
            f"A sweep may have {MAX_MEMBERS:,} members along 32 axes; this one has "
            f"{' x '.join(map(str, shape[:33]))}. Use fewer values, or ranges with samples."
        )
    return shape
