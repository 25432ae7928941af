"""What a term adds to the equations: its residual, its Jacobian and its constraint."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Floats, Ints

#: Facet unknowns ``(n, r)`` and the matrices ``(n, r, r)`` that couple them, or one matrix for all.
FacetBlocks = tuple[Ints, Array]


class Residual:
    """One term's share of the residual. This base class is zero."""

    def add_to(self, total: SlabVector) -> None:
        """Add the rows to a vector."""

    def add_heat_rates(self, rates: HeatRates) -> None:
        """Add the physical meaning of the rows that test with constants."""


class Jacobian:
    """The derivative of a term's residual by the fields. This base class is zero.

    The products are exact, and may couple any unknowns. The blocks serve the static condensation,
    and need only be exact for a term that is ``linear`` and ``local``.
    """

    def apply(self, change: Fields) -> Residual:
        """Return the change of the residual."""
        return Residual()

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        """Add the product of the transpose with some weights of the rows to some fields."""

    def unpredicted(self, u: Fields) -> Residual:
        """Return the part of the residual after a step that shall not cause it to be shortened."""
        return Residual()

    def cell_blocks(self, batches: CellBatches, chain: FieldDerivative) -> Iterable[LocalBlocks]:
        """Return the blocks of each batch, as a derivative by the potential.

        Args:
            batches: The cells. Their time modes may be coupled, even if those of the slab are not.
            chain: The derivative of the other fields by the potential.
        """
        return [LocalBlocks()] * len(batches)

    def facet_blocks(self) -> list[FacetBlocks]:
        """Return the blocks that couple facets alone, as a derivative by their temperature."""
        return []


class Constraint(NamedTuple):
    """Some facet unknowns, and the moments of the temperature that are prescribed for them."""

    dofs: Ints = NO_INDICES
    values: Floats = np.zeros(0)
