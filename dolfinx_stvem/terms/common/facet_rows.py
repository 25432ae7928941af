"""The residual and the Jacobian of a term that has only rows of facet unknowns."""

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.heat_rates import CONDITION, FacetRows, HeatRates, row_slots
from dolfinx_stvem.terms.interface import (
    FacetBlocks,
    Jacobian,
    Residual,
)
from dolfinx_stvem.util.arrays import Floats, Ints


class FacetDofs:
    """Some facet unknowns, in any order, and those among them that are means over their facet.

    Attributes:
        dofs: The unknowns.
        means: The positions of the means in ``dofs``.
        mean_facets: The facet of each mean.
        in_balance: Where a condition's rows of these unknowns belong in the heat balance.
    """

    def __init__(self, space: Discretisation, dofs: Ints) -> None:
        self.dofs = dofs
        self.means = np.flatnonzero(space.moments.constant[dofs])
        self.mean_facets = space.moments.facets_of(dofs[self.means])
        self.in_balance = FacetRows(row_slots(dofs, CONDITION), self.means, self.mean_facets)


class FacetResidual(Residual):
    """The residual ``-(κ ∇u·n, Π⁰ v)_F`` of a condition, with one value for each of some rows."""

    def __init__(self, rows: FacetDofs, values: Floats) -> None:
        self.rows = rows
        self.values = values

    def add_to(self, total: SlabVector) -> None:
        total.facets[self.rows.dofs] += self.values

    def add_heat_rates(self, rates: HeatRates) -> None:
        rates.condition_rows.append((self.rows.in_balance, self.values))


class FacetJacobian(Jacobian):
    """A derivative by the facet temperature, in matrices that each span one whole facet.

    Args:
        rows: The unknowns.
        matrices: Positions ``(n, r)`` in those unknowns, each with its matrices ``(n, r, r)``.
    """

    def __init__(self, rows: FacetDofs, matrices: list[FacetBlocks]) -> None:
        self.rows = rows
        self.matrices = matrices

    def multiply(self, values: Floats) -> Floats:
        """Multiply the matrices by one value for each of the rows."""
        product = np.zeros(len(values))
        for positions, matrices in self.matrices:
            product[positions] += apply(matrices, values[positions])
        return product

    def apply(self, change: Fields) -> FacetResidual:
        return FacetResidual(self.rows, self.multiply(change.facet_temperature[self.rows.dofs]))

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        for dofs, matrices in self.facet_blocks():
            total.facet_temperature[dofs] += apply(transposed(matrices), weights.facets[dofs])

    def facet_blocks(self) -> list[FacetBlocks]:
        return [(self.rows.dofs[positions], matrices) for positions, matrices in self.matrices]


class DiagonalFacetJacobian(FacetJacobian):
    """A derivative whose matrices are diagonal, as for a film that is uniform on each facet."""

    def __init__(self, rows: FacetDofs, matrices: list[FacetBlocks]) -> None:
        super().__init__(rows, matrices)
        self._diagonal = super().multiply(np.ones(len(rows.dofs)))

    def multiply(self, values: Floats) -> Floats:
        return self._diagonal * values
