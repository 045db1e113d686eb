"""The answer to a claim about a model, with the evidence for it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from lvjax.deferred import pd
from lvjax.errors import ComputationError, InputError

Status = Literal["proved", "refuted", "undecided"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """A claim that was proved, refuted or left undecided. It is true only where proved.

    Attributes:
        claim: What was asked, in a few words.
        status: "proved", "refuted" or "undecided".
        reason: Why, and what follows, in terms of the species.
        witness: The certificate, in the model's own units. Species appear as indices.
        check: Tests a witness against the model, without the search that found it.
    """

    claim: str
    status: Status
    reason: str
    witness: Any = None
    check: Callable[[Any], Any] | None = None

    @property
    def proved(self) -> bool:
        return self.status == "proved"

    @property
    def refuted(self) -> bool:
        return self.status == "refuted"

    @property
    def undecided(self) -> bool:
        return self.status == "undecided"

    def __bool__(self) -> bool:
        return self.proved

    def verify(self, witness: Any = None) -> bool:
        """Whether the witness (or another of the same form) establishes the status."""
        if self.check is None:
            return False
        return bool(self.check(self.witness if witness is None else witness))

    def to_dict(self) -> dict[str, Any]:
        """The verdict as strict JSON data."""
        names = [field.name for field in dataclasses.fields(self) if field.name != "check"]
        return {name: as_json(getattr(self, name)) for name in names}

    def to_pandas(self) -> "pd.DataFrame":
        """One row, without the witness."""
        return verdict_table([self])

    def __repr__(self) -> str:
        return f"{self.claim}: {self.status}. {self.reason}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome(Verdict):
    """A verdict that names the long-run behaviour in `kind`; None where undecided."""

    kind: str | None = None

    def __repr__(self) -> str:
        return f"{self.claim}: {self.kind or self.status}. {self.reason}"


def verdict_table(verdicts: Iterable[Verdict]) -> "pd.DataFrame":
    """A row for each claim. Only an `Outcome` has a kind."""
    rows = [(v.claim, v.status, getattr(v, "kind", None), v.reason) for v in verdicts]
    return pd.DataFrame(rows, columns=["claim", "status", "kind", "reason"]).set_index("claim")


def certified(
    claim: str, status: Status, reason: str, witness: Any, check: Callable[[Any], Any]
) -> Verdict:
    """The verdict if its witness passes the check, and an undecided one if not."""
    if check(witness):
        return Verdict(claim, status, reason, witness, check)
    return Verdict(claim, "undecided", "Rounding error kept a certificate from being confirmed.")


def require(verdict: Verdict, message: str) -> None:
    """Raise with `message` and the verdict, unless it is proved."""
    if not verdict:
        raise (InputError if verdict.refuted else ComputationError)(f"{message}. {verdict}")


def as_json(value: Any) -> Any:
    """`value` as lists, dicts, strings and finite numbers; None stands for any other number."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
