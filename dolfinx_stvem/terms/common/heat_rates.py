"""The heat per time that the terms store, generate and let in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints

#: The rows of a facet unknown come from its leading cell, from its other cell, or from conditions.
NUM_ORIGINS = 3
FRONT, BACK, CONDITION = range(NUM_ORIGINS)


def row_slots(dofs: Ints, origins: Ints | int) -> Ints:
    """Number the rows of some facet unknowns by the unknown and by their origin."""
    return NUM_ORIGINS * dofs.astype(np.intp) + origins


class FacetRows(NamedTuple):
    """Where some rows of facet unknowns belong.

    Attributes:
        slots: The :func:`row_slots` of the rows.
        means: The positions of the rows that test with a constant.
        places: For each of those, its side if it comes from a cell, and else its facet.
    """

    slots: Ints
    means: Ints
    places: Ints


class HeatRates:
    """The mean rates of heat over a slab, on the cells and the facets of a rank.

    They start at zero, for the terms to add to. Tested with 1, the equation of a cell says that
    ``stored - generated`` is the sum of the :attr:`fluxes` through its sides. The equation of a
    facet says that the :attr:`fluxes` into its cells add up to its :attr:`inflows`.

    Attributes:
        stored: The heat that each cell keeps.
        generated: The heat that arises in each cell.
        magnitude: The size of the summands that have cancelled, which bounds the round-off.
        flux_rows: The rows of the cells that test with a facet's mean, in any mode in time.
        condition_rows: The rows of the conditions.
    """

    def __init__(self, mesh: MeshData) -> None:
        self.mesh = mesh
        self.stored = np.zeros(mesh.num_cells)
        self.generated = np.zeros(len(self.stored))
        self.magnitude = 0.0
        self.flux_rows: list[tuple[FacetRows, Floats]] = []
        self.condition_rows: list[tuple[FacetRows, Floats]] = []

    @property
    def fluxes(self) -> Floats:
        """The heat that enters a cell through each of its sides.

        It is complete only on the ``measured_sides`` of the :class:`CellBatches`.
        """
        return _sum_of_means(self.flux_rows, len(self.mesh.facets.of_cells.values), 1)

    @property
    def inflows(self) -> Floats:
        """The heat that the conditions let in through each facet."""
        return _sum_of_means(self.condition_rows, len(self.mesh.facets.regions), -1)

    def facet_rows(self) -> tuple[Ints, Floats]:
        """Return the slots and the values of all ``flux_rows`` and ``condition_rows``."""
        both = self.flux_rows + self.condition_rows
        if not both:
            return NO_INDICES, np.zeros(0)
        slots = np.concatenate([rows.slots for rows, _ in both])
        return slots, np.concatenate([values for _, values in both])


def _sum_of_means(parts: list[tuple[FacetRows, Floats]], count: int, sign: int) -> Floats:
    total = np.zeros(count)
    for rows, values in parts:
        np.add.at(total, rows.places, sign * values[rows.means])
    total.flags.writeable = False  # a term adds its rows, and not their means
    return total
