"""Meshes from files, which rank 0 reads and then shares out."""

from dolfinx_stvem.formats import read
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.create import distribute
from dolfinx_stvem.util.checks import FilePath
from dolfinx_stvem.util.parallel import Comm


def read_mesh(comm: Comm, path: FilePath, *, facet_tags: FilePath | None = None) -> PolytopalMesh:
    """Read a mesh with its tags and their names.

    Args:
        comm: The ranks that share the mesh. Rank 0 reads the file.
        path: A Gmsh, XDMF, VTK, OFF, OBJ, MATLAB, ``.typ2`` or RF file. The suffix tells which.
        facet_tags: A second XDMF file that holds the facet tags.

    Returns:
        The mesh, shared out among the ranks.

    Raises:
        FileNotFoundError: If the file, or another that it needs, does not exist.
        ValueError: If the file is damaged, or its cells do not form a mesh.
    """
    return distribute(comm, lambda: read(path, facet_tags), source=f"{path}: ")
