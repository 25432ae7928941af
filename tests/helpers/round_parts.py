"""Round parts that Gmsh meshes."""

from contextlib import contextmanager

import pytest
from meshes import WORLD

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # before DOLFINx 0.10
    from dolfinx.io.gmshio import model_to_mesh


@contextmanager
def modeller(size, **options):
    """Gmsh, with a mesh size and other options of the group Mesh."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"missing: a Gmsh that loads ({error})")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def generate(model, dim):
    """Mesh what has been drawn. The cells get the tag 1, and the surfaces keep their numbers."""
    model.occ.synchronize()
    model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1)
    for _, tag in model.getEntities(dim - 1):
        model.addPhysicalGroup(dim - 1, [tag], tag)
    model.mesh.generate(dim)


def to_dolfinx(model, dim):
    """The mesh that has been generated, and its facet tags."""
    domain, _, facet_tags, *_ = model_to_mesh(model, WORLD, 0, gdim=dim)
    return domain, facet_tags


def ball(dim, size, order):
    """The unit disc or ball, as a DOLFINx mesh."""
    with modeller(size, ElementOrder=order) as gmsh:
        if dim == 2:
            gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addSphere(0, 0, 0, 1)
        generate(gmsh.model, dim)
        return to_dolfinx(gmsh.model, dim)[0]
