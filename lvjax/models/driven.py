"""A community under external inputs, which a fit reads from its data."""

from typing import ClassVar

from jaxtyping import Float

from lvjax.models.arrays import AnyArray
from lvjax.models.families.communities import interact
from lvjax.models.model import Model, State, Time
from lvjax.models.parameters import parameter


class DrivenGLV(Model):
    """A `GLV` under external inputs u, such as a drug, with susceptibilities B."""

    r: Float[AnyArray, " species"] = parameter(axes=("species",))
    A: Float[AnyArray, "species species"] = parameter(axes=("species", "species"))
    B: Float[AnyArray, "species inputs"] = parameter(axes=("species", "inputs"))
    u: Float[AnyArray, " inputs"] = parameter(axes=("inputs",))

    formula: ClassVar = ("x_i' = x_i (r_i + sum_j A_ij x_j + sum_k B_ik u_k)",)
    linear_per_capita: ClassVar = True
    interchangeable_species: ClassVar = True

    def per_capita(self, t: Time, x: State) -> State:
        return self.r + interact(self.A, x) + interact(self.B, self.u)
