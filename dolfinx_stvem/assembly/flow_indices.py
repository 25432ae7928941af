"""Where the heat flows of a slab lie among the rows of its facet unknowns."""

import numpy as np

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.terms.common.heat_rates import BACK, CONDITION, FRONT, row_slots
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import on_any_rank


class OpenFlows:
    """The time modes of the mean over each facet through which heat can enter the body.

    Attributes:
        dofs: Their unknowns.
        owners: The position of each one's facet among those that were given.
        facets: That facet.
        slots: The :func:`row_slots` of each, from the two cells and from the conditions.
        means: The positions of the modes that are constant on their substep.
    """

    def __init__(self, space: Discretisation, facets: Ints) -> None:
        moments = space.moments
        unknowns = moments.uniform_among(moments.of_facets(facets))
        self.dofs, self.owners = unknowns.values, unknowns.rows
        self.facets = facets[self.owners]
        self.slots = [row_slots(self.dofs, origin) for origin in (FRONT, BACK, CONDITION)]
        self.means = np.flatnonzero(moments.constant[self.dofs])


class BorderFlows:
    """The time modes of the mean over some sides of inner facets. Making them is collective.

    A *region* is all the cells that have the same tags.

    Args:
        space: The space.
        borders: The sides, which include all that part two regions.
        opened: The flows into the body.

    Attributes:
        dofs: The unknowns.
        owners: The position of each one's side in ``borders``.
        slots: The :func:`row_slots` of each, from the cell of its side.
        exist: Whether any rank has a border.
        is_mean: 1 for the modes that are constant on their substep, and 0 for the others.
        regions: The region on the side of each.
        num_regions: The number of regions.
        bins: The bins with which one ``np.bincount`` takes two sums for each region. The first
            ``num_regions`` bins take the gains: those of the cells, of the ``means`` of the flows
            into the body, and of these modes. The next ``num_regions`` take the sizes of these
            modes. A last bin discards the flows into inner open facets, which are borders too.
    """

    def __init__(self, space: Discretisation, borders: Ints, opened: OpenFlows) -> None:
        mesh, moments = space.mesh, space.moments
        unknowns = moments.uniform_among(moments.of_sides(borders))
        self.dofs, self.owners = unknowns.values, unknowns.rows
        sides = borders[self.owners]
        self.slots = row_slots(self.dofs, np.where(mesh.facets.signs[sides] < 0, BACK, FRONT))
        self.exist = on_any_rank(mesh.comm, len(borders))
        self.is_mean = moments.constant[self.dofs] * 1.0
        self.regions = mesh.codes[mesh.facets.of_cells.rows[sides]].astype(np.intp)
        self.num_regions = count = len(mesh.marks.cell_tags.sets)
        of_facets = np.full(len(mesh.facets.regions), 2 * count)
        of_facets[mesh.facets.boundary] = mesh.codes[mesh.facet_cells[mesh.facets.boundary]]
        outer = of_facets[opened.facets[opened.means]]
        self.bins = np.concatenate([mesh.codes, outer, self.regions, self.regions + count])
