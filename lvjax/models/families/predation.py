"""Families of one prey, x, and one predator, y."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from lvjax.models.arrays import AnyArray
from lvjax.models.model import Model, State, Time
from lvjax.models.parameters import parameter


class Classic(Model):
    """Lotka and Volterra's predator and prey: every interior orbit is closed."""

    species = ("x", "y")
    roles: ClassVar = ("prey", "predator")
    a: Float[AnyArray, ""] = parameter("nonnegative")
    b: Float[AnyArray, ""] = parameter("nonnegative")
    c: Float[AnyArray, ""] = parameter("nonnegative")
    d: Float[AnyArray, ""] = parameter("nonnegative")

    formula: ClassVar = ("x' = x (a - b y)", "y' = y (-c + d x)")
    linear_per_capita: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        prey, predator = x
        return jnp.stack([self.a - self.b * predator, self.d * prey - self.c])


class PredatorPrey(Model):
    """Mass-action predation on a logistic prey, with optional crowding f of the predator."""

    species = ("x", "y")
    roles: ClassVar = ("prey", "predator")
    a: Float[AnyArray, ""] = parameter("nonnegative")
    b: Float[AnyArray, ""] = parameter("nonnegative")
    c: Float[AnyArray, ""] = parameter("nonnegative")
    d: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("positive")
    f: Float[AnyArray, ""] = parameter("nonnegative", default=0.0)

    formula: ClassVar = ("x' = a x (1 - x/k) - b x y", "y' = y (-c + d x - f y)")
    linear_per_capita: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        prey, predator = x
        return jnp.stack(
            [
                self.a * (1 - prey / self.k) - self.b * predator,
                self.d * prey - self.c - self.f * predator,
            ]
        )


class _SaturatingPredation(Model):
    """A logistic prey whose predator eats at most a, and half of that at prey density h."""

    species = ("x", "y")
    roles: ClassVar = ("prey", "predator")
    r: Float[AnyArray, ""] = parameter("nonnegative")
    k: Float[AnyArray, ""] = parameter("positive")
    a: Float[AnyArray, ""] = parameter("nonnegative")
    h: Float[AnyArray, ""] = parameter("positive")
    d: Float[AnyArray, ""] = parameter("nonnegative")
    e: Float[AnyArray, ""] = parameter("nonnegative", default=1.0)

    _smooth_rates: ClassVar = True

    def _risk(self, prey: Float[Array, ""]) -> Float[Array, ""]:
        """The functional response divided by the prey density."""
        raise NotImplementedError

    def per_capita(self, t: Time, x: State) -> State:
        prey, predator = x
        risk = self._risk(prey)
        return jnp.stack(
            [self.r * (1 - prey / self.k) - risk * predator, self.e * risk * prey - self.d]
        )


class RosenzweigMacArthur(_SaturatingPredation):
    """Saturating (Holling type II) predation on a logistic prey."""

    formula: ClassVar = ("x' = r x (1 - x/k) - F y", "y' = (e F - d) y", "F = a x/(h + x)")

    def _risk(self, prey: Float[Array, ""]) -> Float[Array, ""]:
        return self.a / (self.h + prey)


class SigmoidPredation(_SaturatingPredation):
    """Sigmoid (Holling type III) predation on a logistic prey."""

    formula: ClassVar = ("x' = r x (1 - x/k) - F y", "y' = (e F - d) y", "F = a x^2/(h^2 + x^2)")

    def _risk(self, prey: Float[Array, ""]) -> Float[Array, ""]:
        return self.a * prey / (self.h**2 + prey**2)
