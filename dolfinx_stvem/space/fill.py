"""The size of the factors of a matrix on the facets, from the mesh alone."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, sum_rows
from dolfinx_stvem.util.parallel import Comm, Halo, reduce

#: The mesh is halved at most so often. All ranks hold a few numbers for each of the parts.
_MOST_LEVELS = 12

#: The first cuts, which have the largest fronts, are smoothed by so many averages over neighbours.
_SMOOTHED_LEVELS = 6
_AVERAGES = 8

#: In a part with fewer cells, the averages would mix the halves altogether.
_FEWEST_TO_SMOOTH = 100

#: A bias that breaks ties, which round-off would decide differently on each number of ranks.
_TIE = 1e-6

#: A mesh is graded if the diameters of its cells differ by more than this factor.
_GRADED = 3.5


class FactorSize(NamedTuple):
    """The size of a triangular factor.

    Attributes:
        entries: The number of its entries.
        operations: The number of multiplications that compute it.
    """

    entries: float
    operations: float


def is_graded(mesh: MeshData) -> bool:
    """Tell whether straight cuts may run through cells that are far smaller than the others."""
    return bool(mesh.dim > 1 and mesh.diameter_range[1] > _GRADED * mesh.diameter_range[0])


def factor_size(mesh: MeshData, counts: Ints) -> FactorSize:
    """Do a symbolic Cholesky factorisation by nested dissection. This is collective.

    The cells are halved again and again. The unknowns between the halves of a part are eliminated
    together, in a dense front that also holds the unknowns between that part and all others.
    The result does not depend on the number of ranks.

    Args:
        mesh: The cells, each of which couples the unknowns on all of its facets.
        counts: The number of unknowns on each facet of this rank.
    """
    sides = mesh.facets.of_cells
    cells, facets = sides.rows, sides.values

    def across(values: Floats) -> Floats:
        """Return for each side by how much the cells at its facet differ, or 0 on the boundary."""
        both = mesh.facets.on_both_sides(values)
        return np.abs(both[facets, 1] - both[facets, 0])

    points = mesh.cells.centroids
    spacings = sum_rows(cells, across(points), mesh.num_cells)
    parts = np.zeros(mesh.num_cells, dtype=np.int64)
    around: Floats = np.zeros(1)
    entries = operations = 0.0
    for level in range(min(mesh.num_cells_global.bit_length(), _MOST_LEVELS)):
        upper = _upper_half(mesh.comm, points, spacings, parts, len(around))
        if level < _SMOOTHED_LEVELS and mesh.num_cells_global >> level >= _FEWEST_TO_SMOOTH:
            upper = _smoothed(mesh, upper, across(parts.astype(float)) == 0)
        parts = 2 * parts + upper
        cut = counts[facets] * (across(parts.astype(float)) > 0)
        around_halves = reduce(mesh.comm, np.bincount(parts[cells], cut, 2 * len(around)))
        between = (around_halves[::2] + around_halves[1::2] - around) / 2
        front = between + around
        entries += np.sum(front**2 - around**2) / 2
        operations += np.sum(front**3 - around**3) / 6
        around = around_halves
    return FactorSize(float(entries), float(operations))


def _smoothed(mesh: MeshData, upper: Bools, within: Bools) -> Bools:
    """Shorten some cuts by letting the halves diffuse, to come near those of a graph partitioner.

    A straight cut through tetrahedra is jagged, and on a graded mesh it meets too many cells.

    Args:
        mesh: The cells.
        upper: Whether each cell lies beyond the cut of its part.
        within: Whether each side of a cell has no other part across it.
    """
    sides = mesh.facets.of_cells
    halo = Halo(mesh.facets.layout)

    def of_neighbours(values: Floats) -> Floats:
        near = values[sides.rows]
        both = halo.add(sum_rows(sides.values, near, len(mesh.facets.regions)))
        return sum_rows(sides.rows, within * (both[sides.values] - near), mesh.num_cells)

    counts = 1 + of_neighbours(np.ones(mesh.num_cells))
    shares = upper * 1.0
    for _ in range(_AVERAGES):
        shares = (shares + of_neighbours(shares)) / counts
    return shares > 0.5 + _TIE


def _upper_half(comm: Comm, points: Floats, spacings: Floats, parts: Ints, count: int) -> Bools:
    """Cut each part through its mean, across the axis along which it has the most cells.

    Args:
        comm: The ranks, over which a part may be spread.
        points: The centroids of the cells.
        spacings: The distances from each cell to its neighbours, summed along each axis.
        parts: The part of each cell.
        count: The number of parts.

    Returns:
        Whether each cell lies beyond the cut.
    """

    def means(values: Floats) -> Floats:
        return reduce(comm, sum_rows(parts, values, count)) / sizes[:, None]

    sizes = reduce(comm, np.bincount(parts, minlength=count)).clip(1)
    offsets = points - means(points)[parts]
    spacing = means(spacings)
    widths = np.sqrt(means(offsets**2))
    # A single layer of cells has no spacing across it, and cells without neighbours have none.
    spacing += _TIE * widths.max(axis=1, keepdims=True) + np.finfo(float).tiny
    bias = 1 + _TIE * np.arange(points.shape[1])
    axes = np.argmax(bias * widths / spacing, axis=1)[parts]
    return offsets[np.arange(len(parts)), axes] > _TIE * widths[parts, axes]
