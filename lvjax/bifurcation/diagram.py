"""A whole bifurcation diagram from one call."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lvjax.analysis.equilibria import linear_faces
from lvjax.analysis.equilibria.find import search_every_face
from lvjax.analysis.equilibria.linear_faces import SteadyState
from lvjax.analysis.units import glv_coefficients, natural_units
from lvjax.bifurcation.control import MAX_STRIDE, Control, checked_control, checked_step
from lvjax.bifurcation.cycle_branch import trace_cycles
from lvjax.bifurcation.equilibrium_branch import TracedBranch, seed_at, trace_branch
from lvjax.bifurcation.equilibrium_curve import Face
from lvjax.bifurcation.results import Branch, CycleBranch, Diagram, Point
from lvjax.errors import InputError, whole_number
from lvjax.models import Model
from lvjax.progress import Progress, reporting

MAX_DIAGRAM_SPECIES = 8
MAX_BRANCHES = 2000


def diagram(
    model: Model,
    parameter: str,
    span: Any,
    *,
    cycles: bool = True,
    samples: int = 25,
    max_stride: float = MAX_STRIDE,
    progress: Progress | bool | None = None,
) -> Diagram:
    """Every branch of non-negative equilibria over a range, and the cycles from each Hopf point.

    Args:
        parameter: A name, or an entry such as "A[0,1]".
        span: The two ends of its range.
        cycles: Whether to follow cycles.
        samples: At how many values equilibria are sought afresh. A closed branch that lies
            wholly between two of them, and touches no other, is missed.
        max_stride: The longest step, as a share of the range or of eight e-folds of abundance.
        progress: True for a bar, or a function of a stage's name, the work done and its amount.
    """
    control, step = checked_control(model, parameter, span, "diagram"), checked_step(max_stride)
    if len(model.species) > MAX_DIAGRAM_SPECIES:
        raise InputError(
            f"diagram covers all 2^n faces, for up to {MAX_DIAGRAM_SPECIES} species; this model "
            f"has {len(model.species)}. Follow one equilibrium with equilibrium_branch."
        )
    samples = whole_number(samples, "samples", 2, 10_000)
    with reporting(progress) as report:
        roots = list(_sampled_equilibria(model, control, samples, report))
        branches, notes = _equilibrium_branches(model, control, roots, step, report)
        points = _distinct_points([p for branch in branches for p in branch.points], control)
        hopfs = [point for point in points if point.kind == "hopf" and cycles]
        orbits = _cycle_branches(hopfs, control, step, notes, report)
    points += [point for branch in orbits for point in branch.points]

    name = str(control.address)
    for branch in (*branches, *orbits):
        notes += branch.notes
        for side, end in zip((0, -1), branch.ends, strict=True):
            if end in ("no convergence", "too many points"):
                notes.append(f"A branch stops early at {name} = {branch.values[side]:.6g}: {end}.")
    if any(point.kind in ("period_doubling", "torus", "cycle_branch") for point in points):
        notes.append("The orbits that branch off from these cycles were not followed.")
    of_cycles = ", and cycles only from Hopf points" if cycles else ""
    notes.append(
        f"Branches were sought at {samples} values of {name}{of_cycles}; others may exist."
    )
    return Diagram(
        parameter=name,
        span=(float(control.value(0.0)), float(control.value(1.0))),
        species=model.species,
        branches=tuple(branches),
        cycles=tuple(orbits),
        points=tuple(sorted(points, key=lambda point: point.value)),
        notes=tuple(dict.fromkeys(notes)),
    )


def _sampled_equilibria(
    model: Model, control: Control, samples: int, report: Progress
) -> Iterator[tuple[float, SteadyState]]:
    """The equilibria at some values of the control's coordinate, from the middle outwards."""
    # Uneven, so as not to fall on the round values at which bifurcations tend to be set.
    places = (np.arange(samples) + 0.3 * np.sin(1 + 2.4 * np.arange(samples))) / (samples - 1)
    places[[0, -1]] = 1e-4 * np.sqrt(2), 1 - 1e-4 * np.sqrt(3)
    distances = np.abs(places - 0.5)
    for number in np.argsort(distances).tolist():
        report("seeking equilibria", int((distances <= distances[number]).sum()), samples)
        here = control.apply(model, places[number])
        if here.quadratic:
            found = list(linear_faces.on_every_face(*glv_coefficients(here)))
        else:
            found = search_every_face(here, 48, number)
        yield from ((float(places[number]), root) for root in found)


def _equilibrium_branches(
    model: Model,
    control: Control,
    roots: Sequence[tuple[float, SteadyState]],
    step: float,
    report: Progress,
) -> tuple[list[Branch], list[str]]:
    """The branches through `roots` and all that branch off them, with notes on any left out."""
    usual = natural_units(control.apply(model, 0.5)).abundance.copy()
    for species, column in enumerate(np.array([root.x for _, root in roots]).T):
        if (column > 0).any():
            usual[species] = np.quantile(column[column > 0], 0.2)
    face = Face.of(model, control, usual)
    names = np.array(model.species)
    notes = [
        f"Equilibria of {', '.join(names[root.x > 0])} form a continuum, which is not followed."
        for _, root in roots
        if root.dimension
    ]

    sampled = [seed_at(model, control, face, root.x, u) for u, root in roots if not root.dimension]
    queue = deque([(seed, True) for seed in sampled])
    by_face: dict[bytes, list[TracedBranch]] = {}
    missed, count = [], 0
    while queue and count < MAX_BRANCHES:
        seed, is_root = queue.popleft()
        known = by_face.setdefault(seed.present.tobytes(), [])
        if is_root and any(other.path.passes_through(seed.z) for other in known):
            continue
        traced = trace_branch(model, control, face, seed, step, [other.path for other in known])
        if traced is None:
            missed += [seed] * is_root
            continue
        known.append(traced)
        queue += [(seed, False) for seed in traced.seeds]
        count += 1
        report("following equilibria", count, count + bool(queue))
    if queue:
        notes.append(f"The search stopped at its limit of {MAX_BRANCHES} branches.")
    notes += [
        f"An equilibrium at {control.address} = {control.value(seed.z[-1]):.6g} is singular, and "
        "its branch could not be followed."
        for seed in missed[:3]
        if not any(t.path.passes_through(seed.z) for t in by_face[seed.present.tobytes()])
    ]
    branches = [traced.branch for known in by_face.values() for traced in known]
    return sorted(branches, key=lambda b: (len(b.present), b.present, b.values.min())), notes


def _cycle_branches(
    hopfs: list[Point], control: Control, step: float, notes: list[str], report: Progress
) -> list[CycleBranch]:
    branches, waiting = [], list(hopfs)
    while waiting:
        report("following cycles", len(hopfs) - len(waiting), len(hopfs))
        hopf = waiting.pop(0)
        branch, arrival = trace_cycles(hopf, control, step, waiting)
        if branch is None:
            notes.append(
                f"The cycles from the Hopf point at {hopf.value:.6g} could not be started."
            )
        else:
            branches.append(branch)
            waiting = [point for point in waiting if point is not arrival]
    return branches


def _distinct_points(points: Sequence[Point], control: Control) -> list[Point]:
    """A branch point lies on two branches or more; the first, on the smallest face, is kept."""
    scale = np.max([point.x for point in points], axis=0) if points else 0
    kept: list[Point] = []
    for point in points:
        if point.kind != "branch" or not any(
            other.kind == "branch"
            and abs(control.coordinate(other.value) - control.coordinate(point.value)) < 1e-7
            and (np.abs(other.x - point.x) <= 1e-4 * other.x + 1e-7 * scale).all()
            for other in kept
        ):
            kept.append(point)
    return kept
