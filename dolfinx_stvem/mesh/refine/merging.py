"""The coarsest mesh of a forest whose given cells are merged, the same on any number of ranks."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.clustering.agglomeration import agglomerates, apart_at_sheets
from dolfinx_stvem.geometry.clustering.cuts import sweep_axes
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.mesh.refine.given_cells import GivenCells
from dolfinx_stvem.mesh.refine.refinement import balanced_ranks
from dolfinx_stvem.mesh.shares.partition import parts_by_position
from dolfinx_stvem.mesh.support.forest import Forest, Leaves
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, classify, sum_rows, unique
from dolfinx_stvem.util.parallel import Route, fetch, first_index, reduce
from dolfinx_stvem.util.timing import stage

#: One rank clusters a block of at most about this many roots at a time, which bounds its memory.
#: The blocks do not depend on the ranks, and no polytope reaches across two of them.
_BLOCK = 500_000


@stage("refinement")
def merged(forest: Forest, borders: Bools, count: int) -> Leaves:
    """Merge the given cells of a forest into about ``count`` polytopes. This is collective.

    Args:
        forest: The forest. Its roots are not cut, even if they are curved or warped boxes, since
            24 tetrahedra for each hexahedron would cost more than merging gains.
        borders: Whether each facet of each root must not lie within a polytope. A mark on one
            side is enough. No polytope has cells of different tags either, or reaches across a gap.
        count: The number of polytopes that a body without borders and gaps would get.
    """
    comm = forest.comm
    forest = replace(forest, marks=replace(forest.marks, faces=np.full_like(borders, -1, np.int8)))
    num_cells = float(reduce(comm, len(unique(forest.marks.labels))))
    blocks, num_blocks = _blocks(forest)
    positions = first_index(comm, len(blocks)) + np.arange(len(blocks))

    # In each turn, each rank clusters one block.
    rows, axes = [], []
    for turn in range(math.ceil(num_blocks / comm.size)):
        chosen = np.flatnonzero(blocks // comm.size == turn)
        route = Route(comm, blocks[chosen] % comm.size)
        roots = route.send(positions[chosen])
        clusters, normals = _clusters(forest, roots, route.send(borders[chosen]), num_cells / count)
        labels = clusters * num_blocks + turn * comm.size + comm.rank
        rows.append(np.column_stack([roots, labels]))
        axes.append(normals)
    roots, labels = _balanced(forest, np.concatenate(rows)).T

    nodes = np.full(len(roots), trees.ROOT)
    forest = replace(forest, axes=comm.bcast(axes[0]))
    return Leaves(forest, np.column_stack([roots, nodes, labels, nodes]))


def _blocks(forest: Forest) -> tuple[Ints, int]:
    """Cut the given cells into blocks by position. Return each root's block, and their number."""
    roots = float(reduce(forest.comm, len(forest.shapes)))
    count = 2 ** max(math.ceil(math.log2(roots / _BLOCK)), 0)
    if count == 1:
        return np.zeros(len(forest.shapes), dtype=np.int64), count
    cells = classify(forest.marks.labels)[1]
    centres, sizes = _mean_centres(cells, forest.shapes.corners.mean(axis=1))
    return parts_by_position(forest.comm, centres, sizes, count)[cells], count


def _clusters(forest: Forest, roots: Ints, borders: Bools, size: float) -> tuple[Ints, Floats]:
    """Cluster the roots of one block, which may be empty. This is collective.

    Returns:
        The cluster of each root, and the normals of the cuts.
    """
    parts, _, marks = forest.parts(roots, np.full(len(roots), trees.ROOT))
    if len(roots) == 0:
        return NO_INDICES, np.eye(forest.shapes.map.dim)
    cells = GivenCells(parts, marks.labels[parts.roots])
    materials = np.empty(cells.of_pieces.max() + 1, dtype=np.int64)
    materials[cells.of_pieces] = marks.cell_codes[parts.roots]
    closed = borders.ravel()[cells.touching[0]] | borders.ravel()[cells.touching[1]]
    graph, boundary = cells.graph(np.flatnonzero(~closed)), cells.boundary()
    clusters = agglomerates(graph, boundary, materials, max(size, 1.0))
    front, back = cells.pairs(np.flatnonzero(closed))
    clusters = apart_at_sheets(graph, clusters, (front[front != back], back[front != back]))
    return clusters[cells.of_pieces], sweep_axes(boundary.areas)


def _balanced(forest: Forest, rows: Ints) -> Ints:
    """Share out rows that hold a root and its polytope, so that the ranks have similar loads."""
    comm = forest.comm
    if comm.size == 1:
        return rows
    polytopes = classify(rows[:, 1])[1]
    centres, _ = _mean_centres(polytopes, fetch(comm, forest.shapes.corners[:, 0], rows[:, 0]))
    return Route(comm, balanced_ranks(comm, centres, np.ones(len(centres)))[polytopes]).send(rows)


def _mean_centres(groups: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each group's points, and their number."""
    sizes = np.bincount(groups).astype(float)
    return sum_rows(groups, points, len(sizes)) / sizes[:, None], sizes
