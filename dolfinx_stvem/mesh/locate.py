"""The search for the cells that hold given points, on whichever rank they lie."""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.boxes import Boxes, GroupedBoxes
from dolfinx_stvem.geometry.primitives.simplices import (
    bounds,
    inward_planes,
    pattern,
    split,
)
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    Bools,
    Floats,
    Ints,
    chunks,
    classify,
    dot,
    least_in_class,
    lengths,
    sum_rows,
)
from dolfinx_stvem.util.parallel import Comm, Route, on_any_rank, rank_offsets, reduce

#: A point this close to a cell, relative to its size, lies in it.
REACH = 1e-9

#: If a node bulges by b at a distance d from the nearest corner, its cell misses a round surface by
#: less than this times b³ / d², and by less than b / 4.
_GEOMETRY_ERROR = 3

#: The weight of a cell that a point misses by no more than the geometry error. The cell counts only
#: if no cell is hit.
_NEAR_MISS = 1e-100

#: A line from a point is shortened to these shares of its length, to find the cell that it enters.
_SHARES_OF_A_LINE = 0.125 ** np.arange(10)


class Locator:
    """A search structure over the cells of a mesh.

    Args:
        comm: The ranks.
        shapes: The shapes of the cells that this rank owns.
        precision: The type in which their coordinates were given.
        polytopes: If the cells of each polytope are consecutive, the offsets at which they start.
            Only the boxes around the polytopes are then kept.

    Attributes:
        shapes: The shapes of this rank's cells.
        boxes: The search structure over a box around each of these cells.
    """

    def __init__(
        self, comm: Comm, shapes: Pieces, precision: np.dtype, polytopes: Ints | None = None
    ) -> None:
        self.comm = comm
        self.shapes = shapes
        self._extents = np.empty(len(shapes))
        largest = 0.0
        for part in chunks(len(shapes), 4 * IN_CACHE):
            corners = shapes.columns(part)[: len(shapes.map.corners)]
            self._extents[part] = np.ptp(corners, axis=0).max(axis=0)
            largest = max(largest, float(abs(corners).max()))
        self._round_off = 4 * np.finfo(precision).eps * reduce(comm, largest, MPI.MAX)
        self._margin = REACH * self._extents + self._round_off + _geometry_errors(shapes)
        boxes_of = partial(_boxes, shapes, self._margin)
        if polytopes is None:
            self.boxes = Boxes(*boxes_of(np.arange(len(shapes))))
        else:
            self.boxes = GroupedBoxes(boxes_of, polytopes)
        hulls = np.array(self.comm.allgather(self.boxes.hull))
        self._ranks = np.flatnonzero(np.isfinite(hulls).all(axis=(1, 2)))
        self._hulls = Boxes(hulls[self._ranks, 0], hulls[self._ranks, 1])

    def route(self, low: Floats, high: Floats) -> tuple[Ints, Route]:
        """Send boxes to each rank whose cells they may meet.

        Returns:
            The box that each row of the route stands for, and the route.
        """
        rows, ranks = self.ranks_met(low, high)
        return rows, Route(self.comm, ranks)

    def ranks_met(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """Return all pairs of a box and a rank whose cells it may meet."""
        rows, hulls = self._hulls.overlaps(low, high)
        return rows, self._ranks[hulls]

    def containing(
        self, points: Floats, strictly: bool, reach: float = REACH
    ) -> tuple[Ints, Ints, Floats]:
        """Find all pairs of a point and a cell of this rank that holds it, and their weights.

        The weight is 1 within a ``reach`` of the cell, and tiny for a near miss.
        """
        rows, cells = self.boxes.overlaps(points, points)
        gaps = self._gaps(points[rows], cells)
        weights = np.where(gaps <= reach * self._extents[cells] + self._round_off, 1, _NEAR_MISS)
        found = gaps <= (0 if strictly else self._margin[cells])
        return rows[found], cells[found], weights[found]

    def hold(self, points: Floats, cells: Ints) -> Bools:
        """Tell whether each of some cells holds its point, up to round-off."""
        return self._gaps(points, cells) <= REACH * self._extents[cells] + self._round_off

    def _gaps(self, points: Floats, cells: Ints) -> Floats:
        """Return how far each point lies outside its cell."""
        curved = self.shapes.curved[cells]
        gaps = np.empty(len(cells))
        gaps[~curved] = self._straight_gaps(points[~curved], cells[~curved])
        gaps[curved] = self._curved_gaps(points[curved], cells[curved])
        return gaps

    def _straight_gaps(self, points: Floats, cells: Ints) -> Floats:
        """Return how far each point lies beyond the planes of a straight cell."""
        gaps = np.empty(len(cells))
        corners, dim = self.shapes.map.corners.shape
        count = len(pattern(dim, corners)[1])
        for part in chunks(len(cells), 4 * count * dim * (dim + 1)):
            simplices = split(self.shapes.corners_of(cells[part])).reshape(-1, dim + 1, dim)
            origins, normals = inward_planes(simplices)
            offsets = np.repeat(points[part], count, axis=0)[:, None] - origins
            gaps[part] = -dot(offsets, normals).min(axis=1).reshape(-1, count).max(axis=1)
        return gaps

    def _curved_gaps(self, points: Floats, cells: Ints) -> Floats:
        """Return how far each point is from a nearby point of a curved cell."""
        kind = self.shapes.map
        gaps = np.empty(len(cells))
        for part in chunks(len(cells), 16 * len(kind.nodes)):
            nodes = self.shapes.nodes_of(cells[part])
            nearby = kind.push_forward(nodes, kind.pull_back(nodes, points[part])[:, None])
            gaps[part] = lengths(nearby[:, 0] - points[part])
        return gaps


def _boxes(shapes: Pieces, margins: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of a box around each of some cells."""
    corners = shapes.columns(cells)[: len(shapes.map.corners)]
    low, high = corners.min(axis=0).T, corners.max(axis=0).T
    if (curved := shapes.curved[cells]).any():
        low[curved], high[curved] = bounds(shapes.map.hull(shapes.nodes_of(cells[curved])))
    return low - margins[cells, None], high + margins[cells, None]


def _geometry_errors(shapes: Pieces) -> Floats:
    """Estimate by how much each cell can miss the smooth surface that its nodes lie on."""
    errors = np.zeros(len(shapes))
    curved = shapes.take(np.flatnonzero(shapes.curved))
    straight = Map(shapes.map.cell).push_forward(curved.corners, shapes.map.nodes)
    bulges = lengths(curved.nodes - straight)
    distances = lengths(straight[:, :, None] - curved.corners[:, None]).min(axis=2)
    others = slice(curved.corners.shape[1], None)
    shares = np.minimum(_GEOMETRY_ERROR * (bulges[:, others] / distances[:, others]) ** 2, 1 / 4)
    errors[shapes.curved] = (shares * bulges[:, others]).max(axis=1, initial=0)
    return errors


class PointLocation:
    """The cells that hold each rank's points, and the exchange of data with their ranks.

    A pair of a point and a cell that holds it is called a hit.

    Args:
        locator: The search structure of the mesh.
        points: This rank's points, shape ``(n, dim)``.
        regions: If given, a number for each cell. A point then hits each region only once.
        strictly: Whether to make no allowance for round-off.
        towards: If given, a second point for each point. Of several cells that hold a point, only
            those are hit that the line to its second point enters.
        known: If given, the cell of each point by its position over all ranks, or -1. A point that
            has one hits this cell alone, without a search.

    Attributes:
        cells: The cell of each hit on this rank.
        x: The point of each hit.
    """

    def __init__(
        self,
        locator: Locator,
        points: Floats,
        regions: Ints | None = None,
        strictly: bool = False,
        towards: Floats | None = None,
        known: Ints | None = None,
    ) -> None:
        self._count = len(points)
        if known is None:
            self._sent, self._route = locator.route(points, points)
            cells = np.full(len(self._route.sources), -1)
        else:
            cells = self._route_with_cells(locator, points, known)
        received = self._route.send(points[self._sent])
        sought, given = np.flatnonzero(cells < 0), np.flatnonzero(cells >= 0)
        hits, found, weights = locator.containing(received[sought], strictly)
        self._hits = np.append(sought[hits], given)
        self.cells = np.append(found, cells[given])
        self._weights = np.append(weights, np.ones(len(given)))
        self.x = received[self._hits]
        if towards is not None:
            self._keep_entered(locator, self.deliver(towards) - self.x, cells[self._hits] < 0)
        if regions is not None:
            self._keep(least_in_class(classify(self._hits, regions[self.cells])[1], -self._weights))

    def deliver(self, rows: Floats) -> Floats:
        """Return, for each hit, the row that came with its point."""
        return self._route.send(rows[self._sent])[self._hits]

    def sum(self, values: Floats) -> Floats:
        """Add up rows of ``values`` over each point's hits."""
        sums = self._route.reply(sum_rows(self._hits, values, len(self._route.sources)))
        return sum_rows(self._sent, sums, self._count)

    def mean(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Average rows of ``values`` over each point's hits. A point without any gets NaN."""
        weights = self._weights if weights is None else self._weights * weights
        sums = self.sum(np.column_stack([weights, values * weights[:, None]]))
        return sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)

    def shares(self, weights: Floats | None = None) -> Floats:
        """Return the factor with which each hit enters the :meth:`mean` of its point."""
        weights = self._weights if weights is None else self._weights * weights
        return weights / self.deliver(self.sum(weights[:, None]))[:, 0]

    def _route_with_cells(self, locator: Locator, points: Floats, known: Ints) -> Ints:
        """Set up the route, and return the local cell of each point that arrives, or -1."""
        offsets = rank_offsets(locator.comm, len(locator.shapes))
        sought, given = np.flatnonzero(known < 0), np.flatnonzero(known >= 0)
        rows, ranks = locator.ranks_met(points[sought], points[sought])
        owners = np.searchsorted(offsets, known[given], side="right") - 1
        self._sent = np.append(sought[rows], given)
        self._route = Route(locator.comm, np.append(ranks, owners))
        return self._route.send(np.append(np.full(len(rows), -1), known[given] - offsets[owners]))

    def _keep_entered(self, locator: Locator, lines: Floats, undecided: Bools) -> None:
        """Shorten the lines of some hits until each ends in a cell of its point, and keep those."""
        kept = np.ones(len(lines), dtype=bool)
        for share in _SHARES_OF_A_LINE:
            inside = np.zeros(len(lines), dtype=bool)
            ends = self.x[undecided] + share * lines[undecided]
            inside[undecided] = locator.hold(ends, self.cells[undecided])
            decided = self.deliver(self.sum(inside[:, None] * 1.0))[:, 0] > 0
            kept &= inside | ~decided
            undecided &= ~decided
            if not on_any_rank(locator.comm, undecided):
                break
        self._keep(kept)

    def _keep(self, hits: Ints | Bools) -> None:
        """Forget all but some of the hits."""
        self._hits, self._weights = self._hits[hits], self._weights[hits]
        self.cells, self.x = self.cells[hits], self.x[hits]
