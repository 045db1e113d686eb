"""Communities of any size whose per-capita rates are linear in the abundances."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.errors import InputError
from lvjax.models.arrays import AnyArray, concrete, require
from lvjax.models.model import CONVERSIONS, Model, State, Time
from lvjax.models.parameters import Address, parameter

# Up to this size an elementwise product fuses with its neighbours and beats a matrix kernel.
_SMALL_MATRIX = 8


def interact(matrix: Float[Array, "species other"], x: Float[Array, " other"]) -> State:
    """The product of a matrix and a vector."""
    if x.shape[-1] > _SMALL_MATRIX:
        # By default a GPU rounds the factors of a float32 product to three digits.
        return jnp.matmul(matrix, x, precision="highest")
    return sum((matrix[:, j] * x[j] for j in range(1, x.shape[-1])), start=matrix[:, 0] * x[0])


def _require_dense(matrix: object, name: str, remedy: str) -> None:
    if hasattr(matrix, "todense"):
        raise InputError(f"{name} must be a dense matrix; got a {type(matrix).__name__}. {remedy}")


class GLV(Model):
    """Generalised Lotka-Volterra: any number of species, interactions of any sign."""

    r: Float[AnyArray, " species"] = parameter(axes=("species",))
    A: Float[AnyArray, "species species"] = parameter(axes=("species", "species"))

    formula: ClassVar = ("x_i' = x_i (r_i + sum_j A_ij x_j)",)
    linear_per_capita: ClassVar = True
    interchangeable_species: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return self.r + interact(self.A, x)

    def __check_init__(self) -> None:
        _require_dense(self.A, "A", "For a sparse one use lvjax.SparseGLV(r=r, A=A).")


CONVERSIONS["glv"] = GLV


class Competition(Model):
    """Competitors with carrying capacities; alpha_ij is the effect of j on i, and alpha_ii = 1."""

    r: Float[AnyArray, " species"] = parameter("nonnegative", axes=("species",))
    k: Float[AnyArray, " species"] = parameter("positive", axes=("species",))
    alpha: Float[AnyArray, "species species"] = parameter(
        "nonnegative", axes=("species", "species")
    )

    formula: ClassVar = ("x_i' = r_i x_i (1 - sum_j alpha_ij x_j / k_i)",)
    linear_per_capita: ClassVar = True
    interchangeable_species: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return self.r * (1 - interact(self.alpha, x) / self.k)

    def __check_init__(self) -> None:
        _require_dense(
            self.alpha, "alpha", "lvjax.SparseGLV takes the sparse A_ij = -r_i alpha_ij / k_i."
        )

    def _structural_entries(self) -> list[Address]:
        return [Address("alpha", (i, i)) for i in range(len(self.species))]

    def _validate(self) -> None:
        super()._validate()
        if (alpha := concrete(self.alpha)) is not None:
            diagonal = np.diagonal(alpha, axis1=-2, axis2=-1)
            require(diagonal == 1, diagonal, "The diagonal of alpha", "1 (k sets self-limitation)")


class MayLeonard(Model):
    """Three competitors in a cycle, each harmed by alpha from the next and beta from the last."""

    species = ("x1", "x2", "x3")
    alpha: Float[AnyArray, ""] = parameter("nonnegative")
    beta: Float[AnyArray, ""] = parameter("nonnegative")

    formula: ClassVar = (
        "x1' = x1 (1 - x1 - alpha x2 - beta x3)",
        "x2' = x2 (1 - beta x1 - x2 - alpha x3)",
        "x3' = x3 (1 - alpha x1 - beta x2 - x3)",
    )
    linear_per_capita: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return jnp.stack(
            [1 - x[i] - self.alpha * x[(i + 1) % 3] - self.beta * x[(i + 2) % 3] for i in range(3)]
        )


class FoodChain(Model):
    """A logistic base and one mass-action consumer for each entry of `a`.

    Link i joins level i to level i + 1, with attack rate a_i, efficiency e_i, and death rate
    d_i of the consumer.
    """

    r: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("positive")
    a: Float[AnyArray, " links"] = parameter("nonnegative", axes=("links",))
    d: Float[AnyArray, " links"] = parameter("nonnegative", axes=("links",))
    e: Float[AnyArray, " links"] = parameter("nonnegative", axes=("links",), default=1.0)

    formula: ClassVar = (
        "x_1' = x_1 (r (1 - x_1/k) - a_1 x_2)",
        "x_i' = x_i (e_(i-1) a_(i-1) x_(i-1) - d_(i-1) - a_i x_(i+1))",
    )
    linear_per_capita: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        base = self.r * (1 - x[:1] / self.k)
        gains = jnp.concatenate([base, self.e * self.a * x[:-1] - self.d])
        return gains - jnp.pad(self.a * x[1:], (0, 1))

    @classmethod
    def _axis_lengths(cls, count: int) -> dict[str, int]:
        return {"species": count, "links": count - 1}

    def _count_species(self) -> int:
        return self.a.shape[-1] + 1 if self.a.ndim else 2
