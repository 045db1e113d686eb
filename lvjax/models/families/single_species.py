"""Families of one species."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from lvjax.models.arrays import AnyArray, concrete
from lvjax.models.model import Model, State, Time, defining_class
from lvjax.models.parameters import parameter


class Logistic(Model):
    """Growth at rate r up to a carrying capacity k."""

    species = ("x",)
    r: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("positive")

    formula: ClassVar = ("x' = r x (1 - x/k)",)
    linear_per_capita: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return self.r * (1 - x / self.k)


class Allee(Model):
    """Death, mating and crowding. With c = 0, a start above r/k blows up."""

    species = ("x",)
    r: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("nonnegative")
    c: Float[AnyArray, ""] = parameter("nonnegative", default=0.0)

    formula: ClassVar = ("x' = x (-r + k x - c x^2)",)
    _smooth_rates: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return -self.r + x * (self.k - self.c * x)

    @property
    def quadratic(self) -> bool:
        crowding = concrete(self.c)
        return defining_class(self) is Allee and crowding is not None and not crowding.any()


class Grazing(Model):
    """Logistic growth under a fixed grazing pressure g with a sigmoid response."""

    species = ("x",)
    r: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("positive")
    g: Float[AnyArray, ""] = parameter("nonnegative")
    h: Float[AnyArray, ""] = parameter("positive")

    formula: ClassVar = ("x' = r x (1 - x/k) - g x^2/(h^2 + x^2)",)
    _smooth_rates: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return self.r * (1 - x / self.k) - self.g * x / (self.h**2 + x**2)


class Switch(Model):
    """A bistable switch: inflow a, decay b and saturating positive feedback."""

    species = ("x",)
    a: Float[AnyArray, ""] = parameter("nonnegative")
    b: Float[AnyArray, ""] = parameter("nonnegative")

    formula: ClassVar = ("x' = a - b x + x^2/(1 + x^2)",)

    def vector_field(self, t: Time, x: State) -> State:
        x = jnp.asarray(x, dtype=float)
        return self.a - self.b * x + x**2 / (1 + x**2)
