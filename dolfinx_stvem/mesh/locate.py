"""The search for the cells that hold given points, on whichever rank they lie."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.geometry.boxes import Boxes
from dolfinx_stvem.geometry.simplices import extents, inward_planes, pattern, split
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, classify, dot, sum_rows
from dolfinx_stvem.util.parallel import Route, reduce

#: A point this close to a cell, relative to its size, lies in it.
_REACH = 1e-9


class Locator:
    """A search structure over the cells of a DOLFINx mesh.

    Attributes:
        corners: The corners of this rank's cells, shape ``(n, corners, dim)``.
        boxes: A box around each of these cells.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.comm = mesh.comm
        self.corners = bg.cell_corners(mesh)
        largest = reduce(self.comm, np.abs(self.corners).max(initial=0), MPI.MAX)
        round_off = 4 * np.finfo(mesh.geometry.x.dtype).eps * largest
        self._slack = _REACH * extents(self.corners) + round_off
        low = self.corners.min(axis=1) - self._slack[:, None]
        high = self.corners.max(axis=1) + self._slack[:, None]
        self.boxes = Boxes(low, high)
        hull = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
        hulls = np.array(self.comm.allgather(hull))
        self._ranks = np.flatnonzero(np.isfinite(hulls).all(axis=(1, 2)))
        self._hulls = Boxes(hulls[self._ranks, 0], hulls[self._ranks, 1])

    def route(self, low: Floats, high: Floats) -> tuple[Ints, Route]:
        """Send boxes to each rank whose cells they may meet.

        Returns:
            The box that each row of the route stands for, and the route.
        """
        rows, hulls = self._hulls.overlaps(low, high)
        return rows, Route(self.comm, self._ranks[hulls])

    def containing(self, points: Floats, strictly: bool) -> tuple[Ints, Ints]:
        """Find all pairs of a point and a cell of this rank that holds it."""
        rows, cells = self.boxes.overlaps(points, points)
        inside = np.empty(len(rows), dtype=bool)
        _, corners, dim = self.corners.shape
        count = len(pattern(dim, corners)[1])
        for part in chunks(len(rows), 4 * count * dim * (dim + 1)):
            simplices = split(self.corners[cells[part]]).reshape(-1, dim + 1, dim)
            origins, normals = inward_planes(simplices)
            offsets = np.repeat(points[rows[part]], count, axis=0)[:, None] - origins
            depths = dot(offsets, normals).min(axis=1)
            slack = 0 if strictly else self._slack[cells[part]]
            inside[part] = depths.reshape(-1, count).max(axis=1) >= -slack
        return rows[inside], cells[inside]


class Probe:
    """Each rank's points, delivered to the ranks whose cells hold them.

    A pair of a point and a cell that holds it is called a hit.

    Args:
        locator: The mesh.
        points: This rank's points, shape ``(n, dim)``.
        regions: If given, a number for each cell. A point then hits each region only once.
        strictly: Whether to make no allowance for round-off.

    Attributes:
        cells: The cell of each hit on this rank.
        x: The point of each hit.
    """

    def __init__(
        self, locator: Locator, points: Floats, regions: Ints | None = None, strictly: bool = False
    ) -> None:
        self._count = len(points)
        self._sent, self._route = locator.route(points, points)
        received = self._route.send(points[self._sent])
        self._hits, self.cells = locator.containing(received, strictly)
        if regions is not None:
            once = classify(self._hits, regions[self.cells])[0]
            self._hits = self._hits[once]
            self.cells = self.cells[once]
        self.x = received[self._hits]

    def deliver(self, rows: Floats) -> Floats:
        """Return, for each hit, the row that came with its point."""
        return self._route.send(rows[self._sent])[self._hits]

    def mean(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Average rows of ``values`` over each point's hits. A point without any gets NaN."""
        weights = np.ones(len(values)) if weights is None else weights
        terms = np.column_stack([weights, values * weights[:, None]])
        sums = self._route.reply(sum_rows(self._hits, terms, len(self._route.sources)))
        sums = sum_rows(self._sent, sums, self._count)
        return sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
