"""Large communities in which each species meets few others."""

import hashlib
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array, Float, Int

from lvjax.errors import InputError
from lvjax.models.arrays import AnyArray, as_float_array, concrete
from lvjax.models.families.communities import GLV
from lvjax.models.model import Model, State, Time, defining_class, require_no_members
from lvjax.models.parameters import parameter

MAX_DENSE_SPECIES = 2_000
"""The most species for anything that works on the full matrix."""

# A Jacobian by automatic differentiation holds every stored entry once for each species.
_MAX_JACOBIAN_VALUES = 50_000_000
_MAX_SPECIES = 10_000_000

# These need only products with A. Any other verb is taken to need the full matrix.
_MATRIX_FREE_VERBS = ("simulate", "time_average")

Indices = Int[np.ndarray, " entries"]


class Pattern:
    """Where the stored entries of a square matrix lie, row by row.

    `jit` hashes and compares it at every call, so a digest stands in for the indices.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        indices = np.array([rows, columns], np.int32)
        indices.flags.writeable = False
        self.size, (self.rows, self.columns) = size, indices
        self._key = size, hashlib.sha256(indices.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"<{len(self.rows)} entries of {self.size} x {self.size}>"


class SparseGLV(Model):
    """A `GLV` that stores only some entries of A; the others are zero.

    The parameters are `r` and `entries`, where `entries[k]` is A[rows[k], columns[k]]. New values
    never recompile; a new pattern does.

    Args:
        r: The growth rates: a number, or one for each species.
        A: A square SciPy sparse matrix, or a JAX `BCOO` or `BCSR`. Entries at one place are
            added, and stored zeros stay parameters.
        species: The names; by default x1, x2, ...
    """

    r: Float[AnyArray, " species"] = parameter(axes=("species",))
    entries: Float[AnyArray, " entries"] = parameter(axes=("entries",))
    _pattern: Pattern = eqx.field(static=True)

    formula: ClassVar = GLV.formula
    linear_per_capita: ClassVar = True

    def __init__(self, *, r: Any, A: Any, species: Sequence[str] = ()) -> None:
        self._pattern, self.entries = _row_by_row(*_triplets(A))
        self.r = r
        self.species = species  # type: ignore[assignment]

    @property
    def rows(self) -> Indices:
        """For each stored entry, the species that is affected."""
        return self._pattern.rows

    @property
    def columns(self) -> Indices:
        """For each stored entry, the species that has the effect."""
        return self._pattern.columns

    def per_capita(self, t: Time, x: State) -> State:
        effects = self.entries * jnp.asarray(x).at[self.columns].get(mode="promise_in_bounds")
        return self.r + jax.ops.segment_sum(
            effects, self.rows, len(x), indices_are_sorted=True, mode="promise_in_bounds"
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix A. On a gradient in the model, this is the gradient in A."""
        require_no_members(self, "to_scipy")
        if (entries := concrete(self.entries)) is None:
            raise InputError("to_scipy needs values, so it cannot run under jit or vmap.")
        shape = (self._pattern.size,) * 2
        return scipy.sparse.csr_array((entries, (self.rows, self.columns)), shape=shape)

    def to_glv(self) -> GLV:
        """The same system with a dense matrix, for at most `MAX_DENSE_SPECIES` species."""
        self._require_few_species("to_glv")
        if defining_class(self) is not SparseGLV:
            return super().to_glv()
        require_no_members(self, "to_glv")
        zeros = jnp.zeros((self._pattern.size,) * 2, self.entries.dtype)
        A = zeros.at[self.rows, self.columns].set(self.entries)
        return GLV(r=self.r, A=A, species=self.species)

    def _check_size(self, verb: str) -> None:
        if verb in _MATRIX_FREE_VERBS:
            return
        self._require_few_species(verb)
        if self._pattern.size * len(self.rows) > _MAX_JACOBIAN_VALUES:
            raise InputError(
                f"{verb} works on the full matrix, which for {len(self.rows):,} stored entries "
                "takes far less memory from a dense model: pass model.to_glv()."
            )

    def _require_few_species(self, verb: str) -> None:
        if (size := self._pattern.size) > MAX_DENSE_SPECIES:
            raise InputError(
                f"{verb} works on the full matrix, so it takes a SparseGLV of at most "
                f"{MAX_DENSE_SPECIES:,} species; this one has {size:,}. simulate, ensemble, "
                "time_average and their gradients work at any size."
            )

    def _count_species(self) -> int:
        return self._pattern.size

    def _validate(self) -> None:
        if self.entries.shape[-1:] != self.rows.shape and self.entries.ndim:
            raise InputError(
                f"Parameter entries must have one value for each of the {len(self.rows)} stored "
                f"entries; got shape {self.entries.shape}. A new pattern needs a new SparseGLV."
            )
        if not self.entries.ndim:
            self._store({"entries": jnp.broadcast_to(self.entries, self.rows.shape)})
        super()._validate()


def _triplets(matrix: Any) -> tuple[int, Indices, Indices, Float[Array, " entries"]]:
    """The size of a sparse matrix, and the row, column and value of each entry."""
    if isinstance(matrix, jax_sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, jax_sparse.BCOO)):
        raise InputError(
            f"SparseGLV takes a SciPy sparse matrix or a JAX BCOO as A; got "
            f"{type(matrix).__name__}. Use GLV, or convert it with scipy.sparse.csr_array(A)."
        )
    size = matrix.shape[0] if matrix.shape else 0
    if matrix.shape != (size, size):
        raise InputError(f"A must be a square matrix; got shape {matrix.shape}.")
    if size > _MAX_SPECIES:
        raise InputError(f"A has {size:,} species; the limit is {_MAX_SPECIES:,}.")
    if scipy.sparse.issparse(matrix):
        listed = matrix.tocoo()
        return size, listed.row, listed.col, as_float_array(listed.data, "The entries of A")

    if matrix.n_batch or matrix.n_dense:
        raise InputError("A BCOO must have n_batch=0 and n_dense=0: see its update_layout.")
    if (indices := concrete(matrix.indices)) is None:
        raise InputError(
            "The pattern of A must be known outside jit and vmap. Build the SparseGLV there, and "
            "pass it in or use model.replace(entries=...)."
        )
    # A BCOO pads its storage with indices past the end, and counts negative ones from there.
    kept = np.flatnonzero(((indices >= -size) & (indices < size)).all(axis=1))
    rows, columns = indices[kept].astype(np.int64).T % size
    with jax.ensure_compile_time_eval():
        return size, rows, columns, as_float_array(matrix.data, "The entries of A")[kept]


def _row_by_row(
    size: int, rows: Indices, columns: Indices, values: Float[Array, " entries"]
) -> tuple[Pattern, Float[AnyArray, " entries"]]:
    """One entry for each place, in an order that does not depend on the matrix's format."""
    if not len(rows):
        raise InputError("A stores no entries. Store at least one, if only a zero.")
    places, target = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
    pattern = Pattern(size, *np.divmod(places, size))
    if isinstance(values, jax.core.Tracer):
        return pattern, jax.ops.segment_sum(values, target, len(places))
    return pattern, np.bincount(target, np.asarray(values), len(places))
