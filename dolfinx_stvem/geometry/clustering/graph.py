"""What agglomeration needs to know of the cells."""

from typing import NamedTuple

from dolfinx_stvem.geometry.clustering.clusters import Pairs
from dolfinx_stvem.util.arrays import Floats, Ints


class CellGraph(NamedTuple):
    """The cells to merge, and the facets between them.

    Attributes:
        pairs: The two cells of each facet.
        areas: The area of each facet, up to a common factor.
        centres: The centre of each cell.
        volumes: The volume of each cell.
    """

    pairs: Pairs
    areas: Floats
    centres: Floats
    volumes: Floats

    def within(self, groups: Ints) -> "CellGraph":
        """Drop the facets between cells of different groups."""
        a, b = self.pairs
        kept = (groups[a] == groups[b]).nonzero()[0]
        return self._replace(pairs=(a[kept], b[kept]), areas=self.areas[kept])


class BoundaryFacets(NamedTuple):
    """The facets of the domain's boundary: the cell, centre and outward area vector of each."""

    cells: Ints
    centres: Floats
    areas: Floats
