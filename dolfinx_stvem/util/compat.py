"""What differs between the supported versions of DOLFINx, 0.9 to 0.11."""

from typing import Any

from mpi4py import MPI

import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.cpp.graph import AdjacencyList_int32
from dolfinx.mesh import Mesh, to_type

from dolfinx_stvem.util.arrays import Array, Floats, Ints


def geometry_dofmap(mesh: Mesh) -> Ints:
    """Return the nodes of each cell in the usual order of Basix, by indices local to the rank."""
    geometry: Any = mesh.geometry
    nodes = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    domain: Any = mesh.ufl_domain()
    order = domain.ufl_coordinate_element().basix_element.dof_ordering  # as of a tensor product
    return nodes[:, order] if len(order) else nodes


def cpp_object(wrapper: Any) -> Any:
    """Return the C++ object of a mesh or topology, which several Python objects may share."""
    return getattr(wrapper, "_cpp_object", wrapper)


def index_map(comm: MPI.Intracomm, size: int, ghosts: Ints, owners: Ints) -> IndexMap:
    """Make a map of ``size`` owned indices and some ghosts, given by their global indices."""
    arguments: Any = (comm, size, ghosts.astype(np.int64), owners.astype(np.int32))
    try:
        return IndexMap(*arguments)
    except TypeError:  # from 0.10 on, it takes the tag of its messages
        return IndexMap(*(*arguments, 1202))


def mesh_of_numbered_cells(
    comm: MPI.Intracomm,
    domain: ufl.Mesh,
    vertices: IndexMap,
    cells: Array,
    x: Floats,
    original: Ints,
) -> Mesh:
    """Make a mesh of degree 1 from cells that are distributed and numbered. This is collective.

    Args:
        comm: The ranks.
        domain: The type of the cells.
        vertices: The layout of the vertices over the ranks.
        cells: The vertices of this rank's cells, local to the rank and in 32 bits.
        x: The coordinates of this rank's vertices, ghosts included.
        original: The ``original_cell_index`` of the cells.
    """
    given: Any = domain.ufl_coordinate_element()
    kind = to_type(given.cell_type.name)
    element = fem.coordinate_element(kind, 1, int(given.basix_element.lagrange_variant))
    numbers = vertices.local_to_global(np.arange(len(x), dtype=np.int32))
    classes: Any = dolfinx.cpp.mesh
    try:
        layout = IndexMap(comm, len(cells))
        topology = classes.Topology(kind, vertices, layout, AdjacencyList_int32(cells), original)
    except TypeError:  # before 0.10, DOLFINx has to number the vertices once more
        lists: Any = [numbers[cells].ravel().tolist()], [original.tolist()], [[]]
        topology = classes.create_topology(comm, [kind], *lists, np.sort(numbers).tolist())
    geometry = classes.Geometry_float64(vertices, cells, cpp_object(element), x, numbers)
    return Mesh(classes.Mesh_float64(comm, topology, geometry), domain)


def interpolation_points(element: Any) -> Floats:
    """Return the reference points at which a DOLFINx element interpolates."""
    points = element.interpolation_points
    return points() if callable(points) else points
