"""Round parts from Gmsh, and meshes with jagged or warped facets."""

from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from meshes import WORLD, box


@contextmanager
def modeller(size, **options):
    """Gmsh, with a mesh size and other options of the group Mesh."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def bent(cell, n, degree, shape, comm=WORLD, variant=basix.LagrangeVariant.equispaced):
    """The unit box under the map ``shape(x)``, as a DOLFINx mesh of a degree."""
    straight = box(cell, n, MPI.COMM_SELF)
    dim = straight.topology.dim
    space = dolfinx.fem.functionspace(straight, basix.ufl.element("P", cell, degree, variant))
    x = np.ascontiguousarray(shape(space.tabulate_dof_coordinates()[:, :dim]))
    keep = slice(None) if comm.rank == 0 else slice(0)
    domain = ufl.Mesh(basix.ufl.element("P", cell, degree, variant, shape=(dim,)))
    return dolfinx.mesh.create_mesh(
        comm, space.dofmap.list[keep].astype(np.int64), x=x[keep], e=domain
    )


def wavy(x):
    """A map that curves every facet."""
    return x + 0.07 * np.sin(3 * np.roll(x, 1, axis=1) + 1.5 * x + np.arange(x.shape[1]))
