"""The heat per time that the terms store, generate and let in."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Floats, Ints


@dataclass
class HeatRates:
    """The mean rates of heat over a slab, on the cells and the facets of a rank.

    Tested with 1, the equation of a cell says that ``stored - generated`` is the sum of the
    ``fluxes`` through its sides. The equation of a facet says that the ``fluxes`` into its cells
    add up to its ``inflows``.

    Attributes:
        stored: The heat that each cell keeps.
        generated: The heat that arises in each cell.
        fluxes: The heat that enters a cell through each of its sides. It is complete only on the
            ``measured_sides`` of the :class:`CellBatches`.
        inflows: The heat that the conditions let in through each facet.
        magnitude: The size of the summands that have cancelled, which bounds the round-off.
        flux_rows: The rows of which the ``fluxes`` are the means, so that they can be resolved in
            time. Each item has facet unknowns, their sides, and values to be added up.
        condition_rows: The rows of the conditions, whose means are minus the ``inflows``. Each item
            has facet unknowns, and values to be added up.
    """

    stored: Floats
    generated: Floats
    fluxes: Floats
    inflows: Floats
    magnitude: float = 0.0
    flux_rows: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)
    condition_rows: list[tuple[Ints, Floats]] = field(default_factory=list)

    @classmethod
    def zeros(cls, mesh: MeshData) -> HeatRates:
        """Return rates of zero, for the terms to add to."""
        facets = mesh.facets
        sizes = mesh.num_cells, mesh.num_cells, len(facets.of_cells.values), len(facets.regions)
        stored, generated, fluxes, inflows = map(np.zeros, sizes)
        return cls(stored, generated, fluxes, inflows)
