"""Everything that can be proved about one model."""

import dataclasses
import textwrap
from typing import Any

from lvjax.deferred import pd
from lvjax.models import Model
from lvjax.theory.classes import MOST_LISTED, Classification, Pairs, classes_of
from lvjax.theory.community import TOLERANCE, community
from lvjax.theory.competitors import may_leonard_of, zeeman_of
from lvjax.theory.integrals import FirstIntegral, integrals_of
from lvjax.theory.interior import interior_of
from lvjax.theory.lyapunov import LyapunovFunction, ReducedGraph, lyapunov_of, reduced_graph_of
from lvjax.theory.stability import stability_of
from lvjax.theory.two_species import dulac_of, outcome_of
from lvjax.theory.verdict import Outcome, Verdict, as_json, verdict_table

_LARGEST = 600
_LARGEST_FOR_INTEGRALS = 100


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The results that apply; the others are None. `skipped` says what was left out for size."""

    species: tuple[str, ...]
    pairs: Pairs
    classes: Classification | None = None
    interior_equilibrium: Verdict | None = None
    global_stability: Verdict | None = None
    outcome: Outcome | None = None
    dulac: Verdict | None = None
    zeeman: Verdict | None = None
    may_leonard: Outcome | None = None
    lyapunov_function: LyapunovFunction | None = None
    reduced_graph: ReducedGraph | None = None
    first_integrals: tuple[FirstIntegral, ...] | None = None
    skipped: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data, with the witnesses."""
        listed = len(self.species) <= MOST_LISTED
        each = [pair._asdict() for pair in self.pairs.values()] if listed else None
        pairs = {"counts": self.pairs.counts, "each": each}
        return as_json(vars(self) | {"pairs": pairs, "tolerance": TOLERANCE})

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each verdict."""
        parts = [*(vars(self.classes).values() if self.classes else ()), *vars(self).values()]
        return verdict_table(part for part in parts if isinstance(part, Verdict))

    def __repr__(self) -> str:
        hidden = ("species", "first_integrals", "skipped")
        parts = [part for name, part in vars(self).items() if name not in hidden]
        parts += self.first_integrals or ()
        lines = [line for part in parts if part is not None for line in repr(part).splitlines()]
        lines += [f"Skipped: {note}" for note in self.skipped]
        return "\n".join(
            textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False)
            for line in lines
        )


def report(model: Model) -> Report:
    """Apply every theorem that fits a quadratic model."""
    system = community(model, "report")
    count = len(system.species)
    found: dict[str, Any] = {}
    skipped = []
    if count > MOST_LISTED:
        skipped.append(f"the list of pairs, beyond {MOST_LISTED} species; see theory.pairs.")
    if count > 2 and (system.r > 0).all() and (system.A < 0).all():
        found["zeeman"] = zeeman_of(system)
    if count > _LARGEST:
        skipped.append(
            f"classes, equilibria, stability and first integrals, beyond {_LARGEST} species; "
            "their own functions take any size."
        )
        return Report(system.species, Pairs(system), **found, skipped=tuple(skipped))

    classes, interior = classes_of(system), interior_of(system)
    lyapunov = lyapunov_of(system, classes.dissipative, interior)
    if count == 2:
        found |= {"outcome": outcome_of(system), "dulac": dulac_of(system)}
    if interior and classes.dissipative:
        d = classes.dissipative.witness
        found["reduced_graph"] = reduced_graph_of(system, interior.witness, d)
    if count <= _LARGEST_FOR_INTEGRALS:
        found["first_integrals"] = integrals_of(system)
    else:
        skipped.append(
            f"first integrals, beyond {_LARGEST_FOR_INTEGRALS} species; see theory.first_integrals."
        )
    return Report(
        system.species,
        Pairs(system),
        classes,
        interior,
        stability_of(system, interior, lyapunov),
        may_leonard=may_leonard_of(system),
        lyapunov_function=lyapunov,
        skipped=tuple(skipped),
        **found,
    )
