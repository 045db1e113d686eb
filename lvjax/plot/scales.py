"""Which species to draw, and whether they can share a linear axis."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lvjax.errors import InputError, unknown_name

_FLAT_BELOW = 0.03
_MOST_SPECIES = 8


def chosen_columns(known: tuple[str, ...], wanted: str | Sequence[str] | None) -> list[int]:
    """The places of the species to draw; by default all."""
    if wanted is None:
        return list(range(len(known)))
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError("species must name at least one species to draw.")
    for name in names:
        if name not in known:
            raise unknown_name("species", name, known)
    return [known.index(name) for name in names]


def flattened(values: Float[np.ndarray, "... species"]) -> np.ndarray:
    """Which species are present, yet would lie flat on zero. Among many, none counts."""
    sizes = np.abs(np.where(np.isfinite(values), values, 0)).reshape(-1, values.shape[-1])
    peaks = sizes.max(axis=0)
    return (peaks > 0) & (peaks < _FLAT_BELOW * peaks.max()) & (len(peaks) <= _MOST_SPECIES)


def scale_hint(values: Float[np.ndarray, "... species"], names: Sequence[str]) -> list[str]:
    """A caption's remark on those species, if there are any."""
    flat = [name[:20] for name, lost in zip(names, flattened(values), strict=True) if lost]
    return [f"to see {', '.join(flat[:2])}, use log or species"] if flat else []
