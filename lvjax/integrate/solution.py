"""The result of `simulate` and `ensemble`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, unknown_name
from lvjax.integrate.status import Code, Status
from lvjax.models.arrays import concrete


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
