"""The units of a model's parameters, found from its equations.

Measuring a species or time in other units is a symmetry of most models: it is undone by raising
each parameter to a power of the same factor. Those powers solve a linear system in the model's
derivatives. They turn the sizes seen in the data into a natural size for every parameter, which
is what lets a fit start with no guess, in any units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.inference.observations import Sizes
from lvjax.inference.unknowns import Layout
from lvjax.models.glv import GLV, DrivenGLV
from lvjax.models.model import Model
from lvjax.models.parameters import START

_powers_by_structure: dict[Any, np.ndarray] = {}


def natural_sizes(model: Model, layout: Layout, sizes: Sizes) -> Float[np.ndarray, " columns"]:
    """A plausible magnitude for each parameter entry and start value."""
    if type(model) in (GLV, DrivenGLV):
        # Known outright, which spares a large community a dense system in all of its entries.
        natural = np.full(layout.size, sizes.rate)
        natural[layout.columns["A"]] /= sizes.abundance
        natural[layout.columns[START]] = sizes.abundance
        return natural
    key = jax.tree.structure(model), tuple(layout.shapes.items())
    if key not in _powers_by_structure:
        _powers_by_structure[key] = _powers(model, layout)
    logs = np.log(np.append(sizes.abundance, 1 / sizes.rate))
    return np.append(np.exp(_powers_by_structure[key] @ logs), sizes.abundance)


def _powers(model: Model, layout: Layout) -> Float[np.ndarray, "entries units"]:
    """The power of each species' unit, and of time's, in each parameter entry; 0 if unclear."""
    count = len(model.species)
    entries = layout.size - count
    rng = np.random.default_rng(0)
    points = 8 + 3 * entries // count
    rows = rng.uniform(0.5, 1.5, (points, layout.size + 1))
    fields, slopes = map(np.asarray, _logarithmic_derivatives(model, rows))

    in_parameters = slopes[..., :entries].reshape(points * count, entries).copy()
    for name, entry in model._structural_entries():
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
        return model._with_parameters(values)._checked_rates("vector_field", row[-1], x)

    slopes = jax.vmap(jax.jacfwd(field))(rows) * jnp.expand_dims(rows, 1)
    return jax.vmap(field)(rows), slopes
