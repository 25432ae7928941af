"""The overlaps of two meshes whose pieces come from the same trees."""

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import Route, fetch, first_index


def nested_pieces(old: MeshData, new: MeshData) -> tuple[Pieces, Ints, Ints]:
    """Pair this rank's new pieces with the old ones that they overlap. This is collective.

    Returns:
        The smaller piece of each pair; its old polytope, by its position over all ranks; and its
        new polytope.
    """
    comm = new.comm
    old_rows = np.column_stack([*old.support.addresses(), np.arange(len(old.polytopes))])
    old_rows[:, 2] += first_index(comm, len(old_rows))
    new_rows = np.column_stack([*new.support.addresses(), np.arange(len(new.polytopes))])

    # All pieces of a tree meet on one rank. The new ones come first, and so contain equal old ones.
    route = Route(comm, new_rows[:, 0] % comm.size)
    met = route.send(new_rows), Route(comm, old_rows[:, 0] % comm.size).send(old_rows)
    tree, node, position = np.concatenate(met).T
    outer = trees.containers(tree, node)
    inner = np.flatnonzero(outer >= 0)
    new_pieces, old_pieces = np.sort([inner, outer[inner]], axis=0)
    pairs = np.column_stack([position[new_pieces], position[old_pieces], old_pieces == inner])
    new_pieces, old_pieces, old_is_smaller = Route(comm, route.sources[new_pieces]).send(pairs).T

    pieces = new.shapes.take(new_pieces)
    finer = np.flatnonzero(old_is_smaller)
    nodes = pieces.nodes
    nodes[finer] = fetch(comm, old.shapes.nodes, old_pieces[finer])
    old_cells = fetch(comm, old.positions[old.polytopes], old_pieces)
    return pieces.with_nodes(nodes), old_cells, new.polytopes[new_pieces]
