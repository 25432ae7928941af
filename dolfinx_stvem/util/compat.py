"""What differs between the supported versions of DOLFINx, 0.9 to 0.11."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.util.arrays import Floats, Ints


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


def interpolation_points(element: Any) -> Floats:
    """Return the reference points at which a DOLFINx element interpolates."""
    points = element.interpolation_points
    return points() if callable(points) else points
