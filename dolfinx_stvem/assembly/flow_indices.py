"""Where the heat flows of a slab lie among the rows of its facet unknowns."""

import numpy as np

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.terms.common.heat_rates import BACK, CONDITION, FRONT, row_slots
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import on_any_rank


class OpenFlows:
    """The time modes of the mean over each facet through which heat can enter the body.

    Attributes:
        dofs: Their unknowns.
        owners: The position of each one's facet among those that were given.
        facets: That facet.
        slots: The :func:`row_slots` of each, from the two cells and from the conditions.
    """

    def __init__(self, space: Discretisation, facets: Ints) -> None:
        moments = space.moments
        unknowns = moments.uniform_among(moments.of_facets(facets))
        self.dofs, self.owners = unknowns.values, unknowns.rows
        self.facets = facets[self.owners]
        self.slots = [row_slots(self.dofs, origin) for origin in (FRONT, BACK, CONDITION)]
        self._means = moments.constant[self.dofs] * 1.0
        self._count = len(facets)

    def by_facet(self, flows: Floats) -> Floats:
        """Add up the modes of each facet that are constant on their substep."""
        return np.bincount(self.owners, self._means * flows, self._count)


class BorderFlows:
    """The time modes of the mean over some sides of inner facets. Making them is collective.

    Args:
        space: The space.
        borders: The sides, which include all that part two cell tags.
        open_facets: The facets through which heat can enter the body.

    Attributes:
        dofs: The unknowns.
        owners: The position of each one's side in ``borders``.
        slots: The :func:`row_slots` of each, from the cell of its side.
        exist: Whether any rank has a border.
        shares: The share of the slab that each spans if it is constant in time, and else 0.
        regions: The set of cell tags on the side of each.
        num_regions: The number of such sets.
        bins: For each cell, each open facet and each border, its region. Inner open facets have
            ``2 * num_regions``. Then the borders come again, with ``num_regions`` added.
    """

    def __init__(self, space: Discretisation, borders: Ints, open_facets: Ints) -> None:
        mesh, moments = space.mesh, space.moments
        unknowns = moments.uniform_among(moments.of_sides(borders))
        self.dofs, self.owners = unknowns.values, unknowns.rows
        origins = np.where(mesh.facets.signs[borders] < 0, BACK, FRONT)
        self.slots = row_slots(self.dofs, origins[self.owners])
        self.exist = on_any_rank(mesh.comm, len(borders))
        self._means = moments.constant[self.dofs] * 1.0
        self._count = len(borders)
        self.shares = moments.durations(self.dofs) * self._means
        regions = mesh.codes[mesh.facets.of_cells.rows[borders]].astype(np.intp)
        self.regions = regions[self.owners]
        self.num_regions = count = len(mesh.marks.cell_tags.sets)
        outer = np.full(len(open_facets), 2 * count)
        boundary = mesh.facets.boundary
        outer[open_facets.searchsorted(boundary)] = mesh.codes[mesh.facet_cells[boundary]]
        self.bins = np.concatenate([mesh.codes, outer, regions, regions + count])

    def by_side(self, flows: Floats) -> Floats:
        """Add up the modes of each border that are constant on their substep."""
        return np.bincount(self.owners, self._means * flows, self._count)
