"""Readers of mesh files. They run on one rank, and need neither MPI nor DOLFINx."""

from collections.abc import Callable
from pathlib import Path

from dolfinx_stvem.formats import gmsh, hardcore, matlab, obj, off, vtk, xdmf
from dolfinx_stvem.formats.errors import naming
from dolfinx_stvem.formats.isolation import shared_worker
from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.util.checks import FilePath

#: The reader of each suffix.
READERS: dict[str, Callable[[Path], Description]] = {
    ".msh": gmsh.read,
    ".msh2": gmsh.read,
    ".msh4": gmsh.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".vtu": vtk.read,
    ".vtp": vtk.read,
    ".vtk": vtk.read,
    ".off": off.read,
    ".obj": obj.read,
    ".mat": matlab.read,
    ".typ2": hardcore.read_typ2,
    ".node": hardcore.read_rf,
    ".ele": hardcore.read_rf,
}


def read(path: FilePath, facet_tags: FilePath | None = None) -> Description:
    """Read a mesh with its tags and their names. The geometry of its cells is not checked.

    Args:
        path: The file. Its suffix, in either letter case, gives the format.
        facet_tags: A second XDMF file that holds the facet tags of an XDMF mesh.

    Raises:
        FileNotFoundError: If the file, or another that it needs, does not exist.
        ValueError: If the format is unknown or the file is damaged. The message names the file
            and the place.
        ImportError: If the format needs a library that is not installed.
    """
    file = _existing(path)
    reader = READERS.get(file.suffix.lower())
    with naming(file), shared_worker():
        if reader is None:
            raise ValueError(
                f"The suffix {file.suffix!r} is not that of a known mesh format. Rename or "
                f"convert the file to one of {', '.join(READERS)}."
            )
        if facet_tags is None:
            return reader(file)
        if reader is not xdmf.read:
            raise ValueError("Only an XDMF mesh has its facet tags in a second file: omit it.")
        return xdmf.read(file, _existing(facet_tags))


def _existing(path: FilePath) -> Path:
    """Return the path of a file, after checking that it exists and is not empty."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(
            f"The mesh file {file} does not exist (looked in {file.absolute().parent})."
        )
    if not file.is_file():
        raise ValueError(f"{file} is not a file: give the path of the mesh file itself.")
    if file.stat().st_size == 0:
        raise ValueError(f"{file}: byte 0: the file is empty. Copy or export it again.")
    return file
