"""The heat that a solution lets in through facets, as the discrete equations have it.

With ``v = 1`` on one cell, its equation says that it keeps what its sources give and what it
demands at the means of its facets. That demand is the flow through a facet between two regions.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import reduce


class Flows(NamedTuple):
    """Amounts of heat, or their mean rates. Each rank has its share of a facet's.

    Attributes:
        entering: What enters the body through each of :attr:`Boundary.facets`.
        across: What enters its cell through each of :attr:`Boundary.borders`.
    """

    entering: Floats
    across: Floats

    def times(self, duration: float) -> "Flows":
        """Turn rates into amounts."""
        return Flows(self.entering * duration, self.across * duration)


def balanced_flows(boundary: Boundary, entering: Floats, demands: Floats, gains: Floats) -> Flows:
    """Collect the flows, such that they balance in the cells of each tag. This is collective.

    An iteration leaves a residual on the facets within a region. Its sum is shared out over the
    region's borders, in proportion to their flows.

    Args:
        boundary: The conditions.
        entering: The rates through its facets.
        demands: What the cell of each side demands there.
        gains: The rate at which each cell keeps more heat than its sources give.
    """
    if not boundary.has_borders:
        return Flows(entering, np.zeros(0))
    mesh = boundary.quadrature.space.mesh
    facets = mesh.facets
    across = demands[boundary.borders]
    regions = mesh.codes[facets.of_cells.rows[boundary.borders]]
    outer = entering[np.searchsorted(boundary.facets, facets.boundary)]
    terms: tuple[tuple[Ints, Floats], ...] = (
        (mesh.codes, gains),
        (mesh.codes[mesh.facet_cells[facets.boundary]], outer),
        (regions, across),
        (regions, np.abs(across)),
    )
    count = len(mesh.marks.cell_tags.sets)
    gained, outside, inside, flowing = reduce(mesh.comm, [np.bincount(*t, count) for t in terms])
    shares = (gained - outside - inside) / np.where(flowing > 0, flowing, np.inf)
    return Flows(entering, across + shares[regions] * np.abs(across))
