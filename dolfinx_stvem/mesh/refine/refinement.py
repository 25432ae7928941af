"""The splitting and merging of polytopes of any shape, and the balancing of the ranks' loads.

Each polytope of the coarsest mesh is the root of a tree (see
:mod:`~dolfinx_stvem.geometry.refinement.trees`). How a polytope is split depends on nothing but its
shape and its number of children, and merging these gives it back exactly. A polytope that holds
several of the given cells is split between them, so the given cells are nodes of its tree.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import cluster, components
from dolfinx_stvem.geometry.primitives.cells import centres_and_volumes, diameters
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.geometry.refinement.bisection import Subcells
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.refine.given_cells import cluster_given_cells
from dolfinx_stvem.mesh.shares.partition import ranks_by_position
from dolfinx_stvem.mesh.support.forest import CELL_NODE, CELL_TREE, NODE, TREE, Leaves, polytopes_of
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    classify,
    least_in_class,
    lengths,
    sum_rows,
)
from dolfinx_stvem.util.parallel import Comm, Route, fetch, on_any_rank, owners
from dolfinx_stvem.util.timing import stage

#: A function that takes the centres and the diameters of polytopes, and tells which of them to
#: split.
SplitPredicate = Callable[[Floats, Floats], Bools]

#: The extra column of the table of pieces that holds an old polytope, by its position over all
#: ranks.
_OLD = 4

#: A piece is halved if it spans more than this share of its polytope.
_COARSE = 0.6

#: Round-off would blur the parts of a polytope that is smaller than this share of its coordinates.
_SMALLEST = 1e-9

#: The ranks are left as they are while none has more than this multiple of the mean load.
_IMBALANCE = 1.1


def levels(leaves: Leaves) -> Ints:
    """Return how often each polytope's coarsest ancestor has been split to make it."""
    first, _ = polytopes_of(leaves.table)
    return trees.depths(leaves.table[first, CELL_NODE]) // leaves.forest.shapes.map.dim


def can_split(mesh: MeshData, leaves: Leaves) -> Bools:
    """Tell whether each polytope is large enough to be split."""
    shallow = _within_max_depth(leaves.table, polytopes_of(leaves.table)[1], mesh.dim)
    return shallow & (mesh.diameters > _SMALLEST * lengths(mesh.cells.centroids))


@stage("refinement")
def adapt(
    mesh: MeshData,
    leaves: Leaves,
    changes: Ints | Floats,
    costs: Floats,
    split_further: SplitPredicate | None = None,
) -> tuple[Leaves, Ints] | None:
    """Split and merge polytopes. This is collective.

    A polytope is split into up to ``2 ** dim`` connected ones. Its neighbours keep their shape and
    gain facets.

    Args:
        mesh: The mesh.
        leaves: The mesh's pieces in a forest.
        changes: How often to split each polytope of this rank, up to 3 times. A fraction
            ``f`` makes the last split give only ``2 ** (f * dim)`` children. A negative integer is
            how many splits may be undone, which happens if all the polytopes concerned allow it.
        costs: The work that each polytope, and later each of its parts, causes.
        split_further: A function that selects new polytopes to be split further.

    Returns:
        The new pieces, and for each new polytope an old polytope that it overlaps, by its
        position over all ranks. None if nothing changes.
    """
    comm = mesh.comm
    first, polytopes = polytopes_of(leaves.table)
    nodes, heads = _merged(mesh, leaves.table[first, CELL_TREE:], changes.astype(np.int64))
    if not on_any_rank(comm, (changes > 0) | (nodes != leaves.table[first, CELL_NODE])):
        return None
    rows = np.column_stack([leaves.table[:, :CELL_NODE], nodes[polytopes], heads[polytopes]])
    rows, centres = _split(leaves, rows, changes[polytopes], split_further)

    # Each polytope comes together on one rank, and keeps as few pieces as it can.
    route = Route(comm, owners(comm, mesh.num_cells, rows[:, _OLD]))
    rows, centres = route.send(rows), route.send(centres)
    _, groups = classify(rows[:, TREE], rows[:, CELL_TREE], rows[:, CELL_NODE])
    kept, rows[:, NODE] = trees.joined(groups, rows[:, NODE], leaves.parts.cells.bits)
    rows = rows[kept]

    first, polytopes = polytopes_of(rows)
    ranks = balanced_ranks(comm, centres[kept][first], fetch(comm, costs, rows[first, _OLD]))
    rows = Route(comm, ranks[polytopes]).send(rows)
    return Leaves(leaves.forest, rows[:, :_OLD]), rows[polytopes_of(rows)[0], _OLD]


def _merged(mesh: MeshData, addresses: Ints, changes: Ints) -> Ints:
    """Return the node that each polytope is merged into, and the first polytope of that node."""
    route = Route(mesh.comm, addresses[:, 0] % mesh.comm.size)
    least = (trees.depths(addresses[:, 1]) + mesh.dim * changes.clip(max=0)).clip(0)
    tree, node, least, position = route.send(np.column_stack([addresses, least, mesh.positions])).T
    merged = trees.pruned(tree, node, least, mesh.dim)
    _, families = classify(tree, merged)
    first = least_in_class(families, node)
    return route.reply(np.column_stack([merged, position[first[families]]])).T


def _split(
    leaves: Leaves, rows: Ints, times: Ints | Floats, split_further: SplitPredicate | None
) -> tuple[Ints, Floats]:
    """Split the polytope of each piece some times. Return the new rows, and the pieces' centres."""
    parts = leaves.parts
    dim = parts.reference.shape[2]
    axes = np.eye(dim) if leaves.forest.axes is None else leaves.forest.axes
    done = []
    while True:
        done.append((rows[times <= 0], parts.corners[times <= 0].mean(axis=1)))
        chosen = np.flatnonzero(times > 0)
        if len(chosen) == 0:
            new_rows, centres = zip(*done, strict=True)
            return np.concatenate(new_rows), np.concatenate(centres)
        first, polytopes = polytopes_of(rows[chosen])
        given = leaves.given_cells[parts.roots[chosen]]
        merged = (np.bincount(polytopes, given != given[first][polytopes]) > 0)[polytopes]
        counts = np.rint(2.0 ** (dim * times[chosen].clip(1 / dim, 1))).astype(np.int64)
        several = parts.take(chosen[merged])
        clusters = cluster_given_cells(
            several, given[merged], polytopes[merged], counts[merged], axes
        )
        halves, parents, children = _split_cells(
            parts.take(chosen[~merged]), polytopes[~merged], counts[~merged]
        )

        parents = np.append(np.flatnonzero(merged), np.flatnonzero(~merged)[parents])
        parts = Subcells.concatenate([several, halves])
        rows = rows[chosen[parents]]
        rows[:, NODE] = parts.nodes
        digits = _digits(polytopes[parents], np.append(clusters, children), dim)
        rows[:, CELL_NODE] = trees.children(rows[:, CELL_NODE], digits, dim)
        times = times[chosen[parents]] - 1
        if split_further:
            times = np.maximum(times, _needs_further_split(parts, rows, split_further))


def _split_cells(parts: Subcells, polytopes: Ints, counts: Ints) -> tuple[Subcells, Ints, Ints]:
    """Split polytopes that lie within one given cell, into the ``counts`` that their pieces have.

    Returns:
        The new pieces, the parent of each among the old pieces, and the cluster of each.
    """
    if len(parts) == 0:
        return parts, polytopes, polytopes
    polytopes = classify(polytopes)[1]
    parts, parents = _halve_coarse(parts, polytopes)
    return parts, parents, _children(parts, polytopes[parents], counts[parents])


def _needs_further_split(parts: Subcells, rows: Ints, split_further: SplitPredicate) -> Bools:
    """Tell whether the polytope of each piece shall be split again, and its trees allow that."""
    first, polytopes = polytopes_of(rows)
    centres, volumes = centres_and_volumes(parts.corners)
    moments = sum_rows(polytopes, centres * volumes[:, None], len(first))
    centroids = moments / np.bincount(polytopes, volumes)[:, None]
    asked = split_further(centroids, diameters(*parts.vertices(), Ragged.from_rows(polytopes)))
    return (asked & _within_max_depth(rows, polytopes, centres.shape[1]))[polytopes]


def _within_max_depth(rows: Ints, polytopes: Ints, dim: int) -> Bools:
    """Tell whether the trees of each polytope, and of its pieces, can take three more splits."""
    depths = trees.depths(rows[:, [NODE, CELL_NODE]]).max(axis=1, initial=0)
    return np.bincount(polytopes, depths + 3 * dim > trees.MAX_DEPTH) == 0


def _halve_coarse(parts: Subcells, polytopes: Ints) -> tuple[Subcells, Ints]:
    """Halve the pieces that are large for their polytopes. Return the pieces and their parents."""
    corners = parts.corners
    spans = lengths(corners[:, :, None] - corners[:, None]).max(axis=(1, 2))
    coarse = spans > _COARSE * diameters(*parts.vertices(), Ragged.from_rows(polytopes))[polytopes]
    parents = np.append(
        np.flatnonzero(~coarse), np.flatnonzero(coarse).repeat(2 ** corners.shape[2])
    )
    return Subcells.concatenate([parts.take(~coarse), parts.take(coarse).halved()]), parents


def _children(parts: Subcells, polytopes: Ints, counts: Ints) -> Ints:
    """Cluster the pieces of each polytope, and return the cluster of each piece."""
    few = np.bincount(polytopes)[polytopes] <= counts
    if few.all():
        return np.arange(len(parts))
    pairs = parts.neighbours()
    bodies = components(pairs, polytopes)
    centres, volumes = centres_and_volumes(parts.corners)
    clusters = cluster(pairs, centres, volumes, bodies, counts[classify(bodies)[0]])
    return np.where(few, np.arange(len(parts)), clusters)


def _digits(polytopes: Ints, clusters: Ints, dim: int) -> Ints:
    """Number the clusters within each polytope, and return the number of each piece's."""
    first, numbers = classify(polytopes, clusters)
    starts = np.searchsorted(polytopes[first], polytopes)
    return np.minimum(numbers - starts, 2**dim - 1)  # a polytope that is not connected has more


def balanced_ranks(comm: Comm, points: Floats, costs: Floats, force: bool = False) -> Ints:
    """Choose a rank for each polytope, so that all ranks have about the same cost.

    If the costs are balanced already, the polytopes stay where they are, unless ``force`` is set.
    """
    loads = np.array(comm.allgather(costs.sum()))
    if comm.size == 1 or (loads.max() <= _IMBALANCE * loads.mean() and not force):
        return np.full(len(points), comm.rank)
    return ranks_by_position(comm, points, costs)
