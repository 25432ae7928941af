"""Readers of mesh files. They run on one rank, and need neither MPI nor DOLFINx."""

from collections.abc import Callable
from pathlib import Path

from dolfinx_stvem.formats import unsupported
from dolfinx_stvem.formats.abaqus.reader import read as read_abaqus
from dolfinx_stvem.formats.elements.tag_arrays import TagSources
from dolfinx_stvem.formats.exodus.reader import read as read_exodus
from dolfinx_stvem.formats.finite_element import dolfin_xml, med, medit
from dolfinx_stvem.formats.gmsh.reader import read as read_gmsh
from dolfinx_stvem.formats.isolation import shared_worker
from dolfinx_stvem.formats.openfoam.reader import read as read_openfoam
from dolfinx_stvem.formats.parsing.errors import errors_in_file, existing_file
from dolfinx_stvem.formats.polytopal import hardcore, matlab, obj, off
from dolfinx_stvem.formats.vtk.reader import read as read_vtk
from dolfinx_stvem.formats.xdmf.reader import read as read_xdmf
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import reporting_omissions
from dolfinx_stvem.util.checks import FilePath

#: The reader of each suffix, for the formats whose files define the tags.
READERS: dict[str, Callable[[Path], Description]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_gmsh),
    **dict.fromkeys([".foam", ".openfoam"], read_openfoam),
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], read_exodus),
    ".inp": read_abaqus,
    **dict.fromkeys([".med", ".mmed", ".rmed"], med.read),
    **dict.fromkeys([".mesh", ".meshb"], medit.read),
    ".off": off.read,
    ".obj": obj.read,
    ".mat": matlab.read,
    ".typ2": hardcore.read_typ2,
    **dict.fromkeys([".node", ".ele"], hardcore.read_rf),
}

#: The readers that let the user choose the tags, among arrays or second files.
TAG_ARRAY_READERS: dict[str, Callable[[Path, TagSources], Description]] = {
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".vtu", ".vtp", ".vtk"], read_vtk),
    **dict.fromkeys([".xml", ".xml.gz"], dolfin_xml.read),
}


def read(
    path: FilePath, facet_tags: FilePath | None = None, cell_tags: FilePath | None = None
) -> Description:
    """Read a mesh with its tags and their names. The geometry of its cells is not checked.

    Whatever the file has and the mesh lacks is named in a warning.

    Args:
        path: The file, whose suffix in either letter case gives the format, or an OpenFOAM case.
        facet_tags: The array, or the second file, that holds the facet tags.
        cell_tags: The array, or the second file, that holds the cell tags.

    Raises:
        FileNotFoundError: If the file, or another that it needs, does not exist.
        ValueError: If the format is unknown or the file is damaged. The message names the file
            and the place.
        ImportError: If the format needs a library that is not installed.
    """
    file = Path(path).expanduser()
    suffix = _suffix(file)
    tag_sources = TagSources(cell_tags, facet_tags)
    with reporting_omissions(), errors_in_file(file), shared_worker():
        is_case = READERS.get(suffix) is read_openfoam and file.exists()  # it may be empty
        if not is_case:
            unsupported.refuse_known(existing_file(file))
        if suffix in TAG_ARRAY_READERS:
            return TAG_ARRAY_READERS[suffix](file, tag_sources)
        if suffix not in READERS:
            raise ValueError(
                f"The suffix {file.suffix!r} is not that of a known mesh format. Rename or "
                f"convert the file to one of {', '.join([*READERS, *TAG_ARRAY_READERS])}."
            )
        if tag_sources != TagSources():
            raise ValueError(
                "Only an XDMF mesh, or one of VTK or DOLFIN, has arrays or second files to choose "
                "the tags from. This format has its own sets: omit cell_tags and facet_tags."
            )
        return READERS[suffix](file)


def _suffix(path: Path) -> str:
    """Return the suffix that stands for the format."""
    if path.is_dir():
        return ".foam"
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffix).lower()
