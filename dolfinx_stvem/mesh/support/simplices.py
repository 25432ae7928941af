"""The simplices of each rank as one mesh, and the DOLFINx mesh that has them in the same order."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.mesh.support.background import coordinate_domain
from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import Comm, Route, first_index
from dolfinx_stvem.util.shared_keys import SharedKeys


def create_simplex_mesh(
    comm: Comm, points: Floats, keys: Ints, simplices: Ints, labels: Ints, sizes: Ints
) -> Mesh:
    """Make a DOLFINx mesh without ghost cells whose cells are this rank's simplices.

    The cells stay in their order. So DOLFINx need not build their graph, which is nearly all the
    time and memory of ``create_mesh``. This is collective.

    Args:
        comm: The ranks.
        points: The coordinates of the points, all of which are used.
        keys: A key for each of the first points, on which all ranks agree. The other points belong
            to this rank alone.
        simplices: The vertices of each simplex, polytope after polytope.
        labels: The number of each polytope.
        sizes: The number of simplices in each polytope.
    """
    require_communicators(comm)
    shared = SharedKeys(comm, keys)
    owners = np.full(len(points), comm.rank)
    owners[: len(keys)] = shared.combine(np.minimum, owners[: len(keys)])
    owned = owners == comm.rank
    count = int(owned.sum())
    numbers = np.where(owned, first_index(comm, count) + np.cumsum(owned) - 1, 0)
    numbers[: len(keys)] = shared.combine(np.add, numbers[: len(keys)])

    owned_first = np.argsort(~owned, kind="stable")
    ghosts = owned_first[count:]
    shifts = _first_simplices(comm, labels, sizes) - offsets_of(sizes)[:-1]
    return compat.mesh_of_numbered_cells(
        comm,
        coordinate_domain(Map(SIMPLICES[points.shape[1]])),
        compat.index_map(comm, count, numbers[ghosts], owners[ghosts]),
        np.argsort(owned_first).astype(np.int32)[simplices],
        points[owned_first],
        np.arange(len(simplices)) + shifts.repeat(sizes),
    )


def _first_simplices(comm: Comm, labels: Ints, sizes: Ints) -> Ints:
    """Return the first simplex of each polytope, if those of all ranks are sorted by label."""
    block = max(comm.allgather(labels.max(initial=0))) // comm.size + 1
    route = Route(comm, labels // block)
    order = np.argsort(route.send(labels))
    offsets = offsets_of(route.send(sizes)[order])
    starts = np.empty(len(order), dtype=np.int64)
    starts[order] = first_index(comm, offsets[-1]) + offsets[:-1]
    return route.reply(starts)
