"""The derivative of the equations of a slab by its unknowns."""

from collections.abc import Iterable
from typing import NamedTuple

from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import Jacobian, Residual


def summed(space: Discretisation, parts: Iterable[Residual]) -> SlabVector:
    """Add up the residuals of some terms."""
    total = SlabVector.zeros(space)
    for part in parts:
        part.add_to(total)
    return total


class Linearisation(NamedTuple):
    """The sum of the terms' Jacobians, times the derivative of the fields. It is collective.

    Attributes:
        jacobians: The derivative of each term by the fields.
        chain: The derivative of the fields by the unknowns.
    """

    jacobians: list[Jacobian]
    chain: FieldDerivative

    def parts(self, change: Fields) -> list[Residual]:
        """Return what a change of the fields does to the residual of each term."""
        return [jacobian.apply(change) for jacobian in self.jacobians]

    def apply(self, change: SlabVector) -> SlabVector:
        """Return what a change of the unknowns does to the residual."""
        return summed(self.chain.space, self.parts(self.chain.apply(change)))

    def apply_transpose(self, weights: SlabVector) -> SlabVector:
        """Multiply some weights of the rows by the transpose. Each rank gets its share."""
        total = self.chain.zero_fields()
        for jacobian in self.jacobians:
            jacobian.add_transpose(weights, total)
        return self.chain.apply_transpose(total)
