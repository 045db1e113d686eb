"""Why a run ended."""

import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lvjax.errors import unknown_name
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
