"""The result of `simulate` and `ensemble`, with the reason why each run ended."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, unknown_name
from lvjax.models.arrays import concrete


class Code(enum.IntEnum):
    OK = 0
    BLOW_UP = 1
    OVERFLOW = 2
    STEP_LIMIT = 3
    STALLED = 4
    INVALID = 5
    HISTORY_FULL = 6


_NAMES = {
    Code.OK: "ok",
    Code.BLOW_UP: "blow-up",
    Code.OVERFLOW: "overflow",
    Code.STEP_LIMIT: "step limit",
    Code.STALLED: "stalled",
    Code.INVALID: "invalid input",
    Code.HISTORY_FULL: "history full",
}

_REMEDIES = {
    Code.OK: "The run reached its last time.",
    Code.BLOW_UP: "An abundance becomes infinite in finite time. End the run earlier, or give "
    "the model more self-limitation.",
    Code.OVERFLOW: "An abundance grows without bound and leaves the floating-point range. End "
    "the run earlier, or give the model more self-limitation.",
    Code.STEP_LIMIT: "The solver used all of max_steps. Raise max_steps; for a stiff model pass "
    "solver=diffrax.Kvaerno5(); for a species with an inflow that settles at zero, set atol. "
    "A very short delay or period also forces short steps.",
    Code.STALLED: "No step was small enough: the equations are singular or undefined there "
    "(a division by zero, or the root or logarithm of a negative number). Check them; if a "
    "species with an inflow reaches zero there, set atol. In float32, a long run also ends "
    "so when its time can no longer resolve a step: use float64, or run it in parts.",
    Code.INVALID: "The start must be finite and not negative, the parameters within their "
    "constraints, and the times finite and in order. Under jax.distributed, every process must "
    "pass the same arguments.",
    Code.HISTORY_FULL: "One delay holds more steps than there is room for. Raise history_steps.",
}


def end_code(valid: Array, finished: Array, out_of_steps: Array, cause: Array) -> Int[Array, "..."]:
    """The code of each run. `cause` is that of a run which found no acceptable step."""
    codes = [Code.INVALID.value, Code.OK.value, Code.STEP_LIMIT.value]
    return jnp.select([~valid, finished, out_of_steps], codes, cause).astype(jnp.int32)


class Status(eqx.Module):
    """The outcome of one run, or of each run in a batch. It compares equal to its name.

    The names are "ok", "blow-up", "overflow", "step limit", "stalled", "invalid input" and
    "history full".
    """

    code: Int[Array, "..."]

    @property
    def name(self) -> Any:
        """The name as a string; for a batch, an array of strings."""
        return self._look_up(_NAMES)

    @property
    def message(self) -> Any:
        """The cause and the remedy; for a batch, an array of them."""
        return self._look_up(_REMEDIES)

    def counts(self) -> dict[str, int]:
        """How many runs ended in each way."""
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return {_NAMES[code]: int(count) for code, count in zip(codes, counts, strict=True)}

    def _look_up(self, table: dict[Code, str]) -> Any:
        found = np.array([table[code] for code in Code])[np.asarray(self.code)]
        return found if found.ndim else str(found)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        for code, name in _NAMES.items():
            if other == name:
                return self.code == code
        if isinstance(other, str):
            raise unknown_name("status", other, _NAMES.values())
        return NotImplemented

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return np.logical_not(equal) if isinstance(equal, bool) else ~equal

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.name, dtype)

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __repr__(self) -> str:
        if concrete(self.code) is None:
            return "<traced status>"
        if self.code.ndim == 0:
            return self.name
        return ", ".join(f"{count} {name}" for name, count in self.counts().items())


class Solution(eqx.Module):
    """Trajectories at the saved times. Times that a failed run did not reach hold NaN.

    Attributes:
        ts: The saved times.
        xs: Abundances, (time, species), after any member axes.
        log_xs: Their logarithms, exact even where `xs` underflows; -inf for an absent species.
        status: Why each run ended.
        t_stop: When each run ended: the last saved time, or the time of the failure.
        steps: The steps that each run tried.
        species: The names along the last axis.
    """

    ts: Float[Array, "... time"]
    xs: Float[Array, "*members time species"]
    log_xs: Float[Array, "*members time species"]
    status: Status
    t_stop: Float[Array, "*members"]
    steps: Int[Array, "*members"]
    species: tuple[str, ...] = eqx.field(static=True)
    _extinct: Float[Array, "*members species"] | None = None

    @property
    def extinction_times(self) -> Float[Array, "*members species"]:
        """When each species that is absent at the end died out. It is infinite for a survivor,
        and NaN where a run failed before that was known."""
        if self._extinct is not None:
            return self._extinct
        others = jnp.where(self.ok, jnp.inf, jnp.nan)[..., None]
        return jnp.where((self.log_xs == -jnp.inf).all(axis=-2), self.ts[..., :1], others)

    @property
    def ok(self) -> Bool[Array, "*members"]:
        """Whether each run reached its last time."""
        return self.status.code == Code.OK

    def __getitem__(self, key: Any) -> Any:
        """By name, one species' abundances; by index, some members of an ensemble."""
        if isinstance(key, str):
            if key not in self.species:
                raise unknown_name("species", key, self.species)
            return self.xs[..., self.species.index(key)]
        # NumPy raises past the end, where JAX would quietly return the last member.
        members = np.arange(self.t_stop.size).reshape(self.t_stop.shape)[key]
        leading = self.t_stop.ndim

        def pick(leaf: Array) -> Array:
            return leaf.reshape(-1, *leaf.shape[leading:])[members]

        picked = jax.tree.map(pick, dataclasses.replace(self, ts=None))  # type: ignore[arg-type]
        return dataclasses.replace(picked, ts=pick(self.ts) if self.ts.ndim > 1 else self.ts)

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by time; for an ensemble, by member and time."""
        times = np.broadcast_to(self.ts, self.xs.shape[:-1]).ravel()
        index = pd.Index(times, name="time")
        if self.xs.ndim > 2:
            members = np.arange(self.t_stop.size).repeat(self.xs.shape[-2])
            index = pd.MultiIndex.from_arrays([members, times], names=["member", "time"])
        values = np.asarray(self.xs).reshape(len(times), -1)
        return pd.DataFrame(values, index=index, columns=list(self.species))

    def __repr__(self) -> str:
        xs, ts = concrete(self.xs), concrete(self.ts)
        if xs is None or ts is None:
            return f"Solution(<traced {self.xs.shape}>)"
        span = f"{ts.shape[-1]} times from {ts.min():g} to {ts.max():g}"
        if xs.ndim > 2:
            members = " x ".join(map(str, xs.shape[:-2]))
            return (
                f"Ensemble: {members} members, {len(self.species)} species, {span}\n{self.status}"
            )
        outcome = "ok" if self.ok else f"{self.status} at t = {self.t_stop:.10g}"
        columns = xs[0], xs[-1], np.fmin.reduce(xs), np.fmax.reduce(xs)
        rows = list(zip(self.species, *(column.tolist() for column in columns), strict=True))
        table = format_table(["species", "first", "last", "least", "greatest"], rows[:20])
        more = f"\nand {len(rows) - 20} more species" if len(rows) > 20 else ""
        lost = zip(self.species[:20], np.asarray(self.extinction_times), strict=False)
        fates = "".join(
            f"\n{name} died out at t = {t:.6g}" for name, t in lost if ts[0] < t < np.inf
        )
        return f"Solution: {span}, {outcome}\n{table}{more}{fates}"


def raise_if_failed(solution: Solution) -> None:
    """Raise for the first failed run. Under `jit` or `vmap` the status has to speak for itself."""
    codes, stops = concrete(solution.status.code), concrete(solution.t_stop)
    if codes is None or stops is None or (codes == Code.OK).all():
        return
    member = tuple(np.argwhere(codes != Code.OK)[0])
    status = Status(codes[member])
    subject = f"Member {', '.join(map(str, member))}" if member else "The simulation"
    raise ComputationError(
        f"{subject} ended in {status} at t = {stops[member]:.10g}. {status.message} "
        "With throw=False you get the trajectory up to that time."
    )
