"""A slow sweep of one parameter, there and back."""

import dataclasses
from typing import Any

import diffrax
import numpy as np
from jaxtyping import Float

from lvjax.bifurcation.control import scalar_address
from lvjax.bifurcation.jumps import Jump, JumpFinder, JumpSearch
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, unknown_name, whole_number
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.options import check_scalar, check_state
from lvjax.integrate.solution import Solution
from lvjax.models import Model, require_model, require_single, structure_of, without_disturbances
from lvjax.models.arrays import is_traced
from lvjax.models.parameters import check_values
from lvjax.models.scenario.fourier import Fourier
from lvjax.models.scenario.piecewise import Interpolated
from lvjax.progress import Progress, silent

MAX_SAMPLES = 1_000_000
MAX_PATHS = 10_000
_JUMPS_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Leg:
    """One direction of a sweep.

    Attributes:
        direction: "up" or "down".
        ts: The saved times, with the parameter's `values` and the abundances `xs` at each.
        jumps: Every jump that was found, by path and then by time.
    """

    parameter: str
    direction: str
    species: tuple[str, ...]
    ts: Float[np.ndarray, " time"]
    values: Float[np.ndarray, " time"]
    xs: Float[np.ndarray, "*members time species"]
    jumps: tuple[Jump, ...]

    @property
    def jump(self) -> Any:
        """The parameter at the first jump, for each path; NaN where none was found."""
        first = np.full(self.xs.shape[:-2] or 1, np.nan)
        for jump in reversed(self.jumps):
            first[jump.member] = jump.value
        return first if self.xs.ndim > 2 else float(first[0])

    def __getitem__(self, key: str | int) -> Any:
        """By name, one species' abundances; by number, one of many paths."""
        if isinstance(key, str):
            if key not in self.species:
                raise unknown_name("species", key, self.species)
            return self.xs[..., self.species.index(key)]
        if self.xs.ndim == 2:
            raise InputError("This leg is one path, so it has no members to choose from.")
        member = range(len(self.xs))[key]
        own = [dataclasses.replace(j, member=0) for j in self.jumps if j.member == member]
        return dataclasses.replace(self, xs=self.xs[member], jumps=tuple(own))

    def to_pandas(self) -> "pd.DataFrame":
        """The parameter and each species, indexed by time; for many paths, by member and time."""
        index = pd.Index(self.ts, name="time")
        if self.xs.ndim > 2:
            members = range(len(self.xs))
            index = pd.MultiIndex.from_product([members, index], names=["member", "time"])
        xs = self.xs.reshape(len(index), -1)
        table = np.column_stack([np.resize(self.values, len(index)), xs])
        return pd.DataFrame(table, index, [self.parameter, *self.species])

    def __repr__(self) -> str:
        heading = f"{self.direction.capitalize()}, {self.values[0]:g} to {self.values[-1]:g}"
        if not self.jumps:
            return f"{heading}: no jump was found."
        if self.xs.ndim > 2:
            first = self.jump[~np.isnan(self.jump)]
            low, middle, high = np.quantile(first, [0, 0.5, 1])
            again = len(self.jumps) - len(first)
            later = f", with {again} later jumps" if again else ""
            return (
                f"{heading}: {len(first)} of {len(self.xs)} paths jumped, first at "
                f"{self.parameter} = {middle:.5g} (median; {low:.5g} to {high:.5g}){later}."
            )
        rows = []
        greatest = np.maximum(self.xs.max(axis=0), np.finfo(float).tiny)
        for jump in self.jumps[:_JUMPS_SHOWN]:
            i = int(np.argmax(np.abs(jump.after - jump.before) / greatest))
            rows.append((jump.value, jump.time, self.species[i], jump.before[i], jump.after[i]))
        table = format_table([self.parameter, "time", "species", "from", "to"], rows, 5)
        count = "1 jump" if len(self.jumps) == 1 else f"{len(self.jumps)} jumps"
        more = f"\nand {len(self.jumps) - len(rows)} more" * (len(self.jumps) > len(rows))
        return f"{heading}: {count}\n{table}{more}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hysteresis:
    """The result of `hysteresis`.

    Attributes:
        up: The leg on which the parameter rises; `down` is the other.
        notes: Reasons for caution.
    """

    parameter: str
    species: tuple[str, ...]
    up: Leg
    down: Leg
    notes: tuple[str, ...]

    @property
    def legs(self) -> tuple[Leg, Leg]:
        """Both legs, in the order in which they were run."""
        return (self.up, self.down) if self.up.ts[0] < self.down.ts[0] else (self.down, self.up)

    def to_pandas(self) -> "pd.DataFrame":
        """The tables of both legs, under one more level of index."""
        return pd.concat({leg.direction: leg.to_pandas() for leg in self.legs}, names=["leg"])

    def __repr__(self) -> str:
        first, second = self.legs
        heading = f"Sweep of {self.parameter}, taking {first.ts[-1] - first.ts[0]:g} each way"
        return "\n".join([heading, str(first), str(second), *(f"Note: {n}" for n in self.notes)])


def hysteresis(
    model: Model,
    parameter: str,
    span: Any,
    x0: Any,
    *,
    duration: float,
    settle: float | None = None,
    samples: int = 2000,
    key: Any = None,
    members: int | None = None,
    dt: float | None = None,
    history: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = 10_000_000,
    progress: Progress | None = None,
) -> Hysteresis:
    """Move a parameter steadily across a range and back, and find where the state jumps.

    A jump is a move to another stable state, from which setting the parameter back does not return
    the system. A steep but reversible response is none.

    Args:
        model: Any model, with or without noise. Other parameters may vary periodically.
        parameter: A name, or an entry such as "A[0,1]".
        span: The value at which the sweep starts and ends, and that at which it turns.
        x0: The abundances at the start.
        duration: The time that each leg takes. The first begins at t = 0.
        settle: The time spent at the first value before that; by default `duration` / 10.
        samples: The saved intervals of each leg.
        members: For a model with noise, the number of paths; by default one, with no member axis.
        progress: Called with a stage's name, the stages done and their number.

    The other options are those of `simulate`.

    Raises:
        ComputationError: A path blew up, stalled or ran out of steps.
    """
    require_model(model, "hysteresis")
    require_single(model, "hysteresis")
    if is_traced((model, x0, span, duration, key)):
        raise InputError("hysteresis cannot run under jit, vmap or grad. Use ensemble with a Ramp.")
    address = scalar_address(model, parameter)
    name, (start, turn) = str(address), _checked_span(model, address.name, parameter, span)
    duration = float(check_scalar(duration, "duration", "positive"))
    settle = duration / 10 if settle is None else settle
    samples = whole_number(samples, "samples", 16, MAX_SAMPLES)
    if members is not None:
        whole_number(members, "members", 1, MAX_PATHS)
    state = check_state(model, x0, "x0")
    corner_times, corner_values = [0, duration, 2 * duration], [start, turn, start]
    swept = model.replace({name: Interpolated(times=corner_times, values=corner_values)})
    stepping: dict[str, Any] = {"atol": atol, "solver": solver, "max_steps": max_steps}
    # A solver that goes with a fixed step may not suit the adaptive runs that look for jumps.
    adaptive = stepping if dt is None else stepping | {"solver": None}
    finder = JumpFinder(undisturbed(model, name), name, duration / 2, adaptive)
    progress = progress or silent

    progress("Sweeping", 0, 0)
    ts = np.linspace(0, 2 * duration, 2 * samples + 1)
    values = np.interp(ts, corner_times, corner_values)
    t0 = -check_scalar(settle, "settle", "nonnegative")
    noise: dict[str, Any] = {"dt": dt, "key": key, "members": members}
    paths = ensemble(swept, state, ts, t0=t0, rtol=rtol, history=history, **stepping, **noise)
    _raise_if_failed(paths, name, ts, values)
    xs, present = np.asarray(paths.xs), np.asarray(paths.log_xs) > -np.inf
    searches = []
    for member in range(len(xs)):
        progress("Looking for jumps", member, len(xs))
        searches.append(finder.search(ts, values, xs[member], present[member], member))

    legs = {}
    xs = xs[0] if members is None and len(xs) == 1 else xs
    for returning, rows in enumerate([np.s_[: samples + 1], np.s_[samples:]]):
        direction = "up" if (start < turn) != returning else "down"
        own = tuple(j for s in searches for j in s.jumps if (j.time > duration) == returning)
        legs[direction] = Leg(
            name, direction, model.species, ts[rows], values[rows], xs[..., rows, :], own
        )
    return Hysteresis(name, model.species, legs["up"], legs["down"], _notes(paths, state, searches))


def _checked_span(model: Model, name: str, parameter: str, span: Any) -> tuple[float, float]:
    try:
        start, turn = map(float, np.asarray(span, float))
    except (TypeError, ValueError):
        raise InputError(f"The range of {parameter} must be two numbers; got {span!r}.") from None
    constraint = model.parameter_specs[name].constraint
    check_values(f"The range of {parameter}", np.array([start, turn]), constraint)
    if start == turn:
        raise InputError(f"The range of {parameter} is empty: {span!r}.")
    return start, turn


def undisturbed(model: Model, parameter: str) -> Model:
    """The model without noise or interventions, whose stable states the path moves between."""
    structure = structure_of(model)
    drifting = [
        name
        for name, coefficient in structure.coefficients.items()
        if coefficient.repeat_period is None and not isinstance(coefficient, Fourier)
    ]
    if drifting or not structure.base.autonomous:
        raise InputError(
            f"hysteresis needs states that last while {parameter} is held, but "
            f"{drifting[0] if drifting else 'an equation'} changes in time with no known period. "
            "Give seasons as a Fourier series, or use simulate."
        )
    return without_disturbances(model)


def _raise_if_failed(paths: Solution, parameter: str, ts: np.ndarray, values: np.ndarray) -> None:
    for member in np.flatnonzero(~np.asarray(paths.ok))[:1]:
        status, stop = paths.status[member], float(paths.t_stop[member])
        raise ComputationError(
            f"{f'Path {member}' if len(paths.ok) > 1 else 'The sweep'} ended in {status} at "
            f"t = {stop:.6g}, where {parameter} = {np.interp(stop, ts, values):.6g}. "
            f"{status.message}"
        )


def _notes(paths: Solution, start: Any, searches: list[JumpSearch]) -> tuple[str, ...]:
    notes = []
    if (unsettled := max(search.unsettled for search in searches)) > 0.2:
        notes.append(
            f"At {unsettled:.0%} of the places tried, the state did not settle in half the "
            "duration, so jumps may have been missed. Raise duration."
        )
    if any(search.unfinished and not search.jumps for search in searches):
        notes.append(
            "A path entered the basin of another state, but did not get there. A slower sweep "
            "may show a jump."
        )
    times = np.asarray(paths.extinction_times)
    lost = np.isfinite(times) & (np.asarray(start) > 0)
    for i in np.flatnonzero(lost.any(axis=0))[:_JUMPS_SHOWN]:
        where = f"at t = {times[0, i]:.6g}"
        if len(times) > 1:
            where = f"on {lost[:, i].sum()} of {len(times)} paths"
        notes.append(f"{paths.species[i]} died out {where}.")
    return tuple(notes)
