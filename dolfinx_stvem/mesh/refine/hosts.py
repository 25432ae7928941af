"""The maps between the pieces of a forest and the cells of the DOLFINx mesh that it was made from.

They spare the search for points when a ``Function`` is read or written. Both are collective.
"""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.forest import TREE, Leaves
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import Route, fetch, first_index, on_any_rank, owners


def cells_around(mesh: MeshData, host: Mesh) -> Ints | None:
    """Return the cell of a DOLFINx mesh that holds each piece, by its position over all ranks.

    The result is None unless these cells are the roots of the pieces.
    """
    leaves = mesh.support
    if not isinstance(leaves, Leaves):
        return None
    if on_any_rank(mesh.comm, leaves.forest.lineage != bg.lineage(host)):
        return None
    return leaves.table[:, TREE] // leaves.forest.trees_per_root


def pieces_within(mesh: MeshData, host: Mesh, cells: Ints) -> Ints:
    """Find a piece in each of some local cells of a DOLFINx mesh, if the cell is in one polytope.

    Returns:
        The position of each piece over all ranks, or -1 where none is known.
    """
    around = cells_around(mesh, host)
    if around is None:
        return np.full(len(cells), -1)
    comm = mesh.comm
    layout = host.topology.index_map(host.topology.dim)
    rows = around, first_index(comm, len(around)) + np.arange(len(around))
    route = Route(comm, owners(comm, layout.size_local, around))
    roots, pieces, polytopes = route.send(
        np.column_stack([*rows, mesh.positions[mesh.polytopes]])
    ).T
    roots = roots - layout.local_range[0]
    chosen = np.empty(layout.size_local, dtype=np.int64)
    chosen[roots] = np.arange(len(roots))
    divided = np.bincount(roots, polytopes != polytopes[chosen[roots]], len(chosen)) > 0
    return fetch(comm, np.where(divided, -1, pieces[chosen]), layout.local_to_global(cells))
