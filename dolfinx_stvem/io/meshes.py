"""Meshes from files, which the ranks read and then share out."""

from dataclasses import replace
from numbers import Real
from os import PathLike

import numpy as np

from dolfinx_stvem.formats import read
from dolfinx_stvem.geometry.listed.description import Touching
from dolfinx_stvem.io.ranks import MpiRanks
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.build.create import from_shares
from dolfinx_stvem.util.checks import FilePath
from dolfinx_stvem.util.parallel import Comm, check_comm, collective, sharing_warnings
from dolfinx_stvem.util.timing import stage


def read_mesh(
    comm: Comm,
    path: FilePath,
    *,
    cell_tags: FilePath | None = None,
    facet_tags: FilePath | None = None,
    scale: float = 1.0,
    weld: bool = True,
) -> PolytopalMesh:
    """Read a mesh with its tags and their names.

    Elements, blocks, sets, regions and parts that the mesh does not hold are named in a warning.

    Args:
        comm: The ranks that share the mesh. Each reads its own part of a decomposed OpenFOAM
            case or of an XDMF file, and rank 0 reads the other files.
        path: An OpenFOAM case, whole or decomposed, or its ``polyMesh`` folder; or a file whose
            suffix tells its format: Gmsh, XDMF, VTK, Exodus, Abaqus, MED, Medit, DOLFIN XML, OFF,
            OBJ, MATLAB, ``.typ2`` or RF.
        cell_tags: The name of the array that holds the cell tags in a VTK or XDMF file, or a
            second XDMF or DOLFIN XML file with them. By default, the arrays' names decide.
        facet_tags: The name of the array that holds the facet tags, or a second file with them, in
            the same formats as ``cell_tags``.
        scale: The factor on all coordinates, such as 1e-3 for a file in millimetres.
        weld: Whether cells that touch are joined, with a warning, although they do not list the
            same nodes. Otherwise an insulated crack stays between them. A mesh of OpenFOAM names
            all neighbours itself, and is never welded.

    Returns:
        The mesh, shared out among the ranks.

    Raises:
        FileNotFoundError: If the file, or another that it needs, does not exist.
        ValueError: If the file is damaged, or its cells do not form a mesh.
    """
    check_comm(comm)
    with stage("mesh"), sharing_warnings(comm), collective(comm):
        ranks = MpiRanks(comm)
        _check_options(cell_tags, facet_tags, scale, weld)
        # The arguments of rank 0 hold, as only that rank needs to know most files.
        path, cell_tags, facet_tags, scale, weld = ranks.from_first(
            lambda: (path, cell_tags, facet_tags, scale, weld)
        )
        if share := read(path, facet_tags, cell_tags, ranks):
            share = share.scaled(float(scale))
            if not weld and share.touching == Touching.WELDED:
                share = replace(share, touching=Touching.CRACKED)
    return from_shares(comm, share, source=f"{path}: ")


def _check_options(cell_tags: object, facet_tags: object, scale: object, weld: object) -> None:
    for name, value in {"cell_tags": cell_tags, "facet_tags": facet_tags}.items():
        if not isinstance(value, str | PathLike | None):
            raise TypeError(
                f"{name} must be the name of an array or of a file, not {type(value).__name__}."
            )
    if isinstance(scale, bool) or not isinstance(scale, Real):
        raise TypeError(f"scale must be one number, such as 1e-3 for millimetres, not {scale!r}.")
    if not 1e-30 < float(scale) < 1e30:
        raise ValueError(f"scale must be positive, and between 1e-30 and 1e30, not {scale}.")
    if not isinstance(weld, bool | np.bool_):
        raise TypeError(f"weld must be True or False, not {weld!r}.")
