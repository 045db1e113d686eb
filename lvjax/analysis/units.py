"""The units of a model's parameters, found from its equations.

Measuring a species or time in other units is a symmetry of most models: it is undone by raising
each parameter to a power of the same factor. Those powers solve a linear system in the model's
derivatives. They turn the sizes seen in data into a natural size for every parameter, and the
parameters into natural sizes for the species, so that searches need no guess, in any units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.models import GLV, Model, delays_of, structural_entries, undelayed_field, with_parameters
from lvjax.models.driven import DrivenGLV
from lvjax.models.layout import Layout
from lvjax.models.parameters import START

_powers_by_structure: dict[Any, np.ndarray] = {}


class Sizes(NamedTuple):
    """A typical abundance for each species, and a typical per-capita rate."""

    abundance: Float[np.ndarray, " species"]
    rate: float


def natural_sizes(model: Model, layout: Layout, sizes: Sizes) -> Float[np.ndarray, " columns"]:
    """A plausible magnitude for each parameter entry and start value."""
    if type(model) in (GLV, DrivenGLV):
        # Known outright, which spares a large community a dense system in all of its entries.
        natural = np.full(layout.size, sizes.rate)
        natural[layout.columns["A"]] /= sizes.abundance
        natural[layout.columns[START]] = sizes.abundance
        return natural
    logs = np.log(np.append(sizes.abundance, 1 / sizes.rate))
    return np.append(np.exp(_cached_powers(model, layout) @ logs), sizes.abundance)


def natural_units(model: Model) -> Sizes:
    """The units in which the model's parameters come closest to 1. They change with the user's."""
    if model.quadratic:
        return glv_units(*glv_coefficients(model))
    layout = Layout(model)
    values = np.abs(layout.flatten(model, []))
    powers = _cached_powers(model, layout)[values > 0]
    logs = np.linalg.lstsq(powers, np.log(values[values > 0]), rcond=1e-6)[0]
    return Sizes(np.exp(logs[:-1]), float(np.exp(-logs[-1])))


def glv_coefficients(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """r and A of a quadratic model, in double precision."""
    glv = model if type(model) is GLV else model.to_glv()
    return np.asarray(glv.r, float), np.asarray(glv.A, float)


def glv_units(r: np.ndarray, A: np.ndarray) -> Sizes:
    """The abundances at which each species' effects are about as large as the growth rates."""
    rate = float(np.exp(np.log(np.abs(r[r != 0])).mean())) if r.any() else 1.0
    logs = np.log(np.abs(np.where(A != 0, A, 1))).sum(axis=0)
    counts = (A != 0).sum(axis=0)
    return Sizes(np.where(counts > 0, rate * np.exp(-logs / np.maximum(counts, 1)), 1), rate)


def _cached_powers(model: Model, layout: Layout) -> Float[np.ndarray, "entries units"]:
    key = jax.tree.structure(model), tuple(layout.shapes.items())
    if key not in _powers_by_structure:
        _powers_by_structure[key] = _powers(model, layout)
    return _powers_by_structure[key]


def _powers(model: Model, layout: Layout) -> Float[np.ndarray, "entries units"]:
    """The power of each species' unit, and of time's, in each parameter entry; 0 if unclear."""
    count = len(model.species)
    entries = layout.size - count
    rng = np.random.default_rng(0)
    points = 8 + 3 * entries // count
    rows = rng.uniform(0.5, 1.5, (points, layout.size + 1))
    fields, slopes = map(np.asarray, _logarithmic_derivatives(model, rows))

    in_parameters = slopes[..., :entries].reshape(points * count, entries).copy()
    for name, entry in structural_entries(model):
        in_parameters[:, layout.columns[name][entry]] = 0
    # Rescaling species k multiplies its own equation alone; rescaling time divides them all.
    response = np.column_stack([np.eye(count), -np.ones(count)])
    wanted = (fields[..., None] * response - slopes[..., entries:]).reshape(-1, count + 1)
    usable = np.isfinite(in_parameters).all(axis=1) & np.isfinite(wanted).all(axis=1)
    matrix, wanted = in_parameters[usable], wanted[usable]

    def solve(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        powers = np.linalg.lstsq(matrix, targets, rcond=1e-6)[0]
        exact = np.abs(matrix @ powers - targets).max(axis=0, initial=0) < 1e-4
        return np.round(powers * exact, 4), exact

    powers, exact = solve(wanted)
    # Species that no parameter converts into one another share one unit.
    if (tied := np.flatnonzero(~exact[:count])).size:
        powers[:, tied] = solve(wanted[:, tied].sum(axis=1, keepdims=True))[0] / len(tied)
    return powers


@jax.jit
def _logarithmic_derivatives(model: Model, rows: Array) -> tuple[Array, Array]:
    """The vector field, and its derivative in the log of every entry, species and time."""
    layout = Layout(model)

    def field(row: Array) -> Array:
        values = layout.split(row[:-1])
        x = values.pop(START)
        moved = with_parameters(model, values)
        # Any past that depends on delay / time gives the delays their unit.
        return undelayed_field(moved, row[-1], x, jnp.exp(-delays_of(moved) / row[-1]))

    slopes = jax.vmap(jax.jacfwd(field))(rows) * jnp.expand_dims(rows, 1)
    return jax.vmap(field)(rows), slopes
