"""Readers of mesh files. They need neither MPI nor DOLFINx."""

from collections.abc import Callable
from pathlib import Path

from dolfinx_stvem.formats import unsupported
from dolfinx_stvem.formats.abaqus.reader import read as read_abaqus
from dolfinx_stvem.formats.elements.tag_arrays import TagSources
from dolfinx_stvem.formats.exodus.reader import read as read_exodus
from dolfinx_stvem.formats.finite_element import dolfin_xml, med, medit
from dolfinx_stvem.formats.gmsh.reader import read as read_gmsh
from dolfinx_stvem.formats.isolation import shared_worker
from dolfinx_stvem.formats.openfoam.cases import PROCESSORS
from dolfinx_stvem.formats.openfoam.reader import read as read_openfoam
from dolfinx_stvem.formats.parsing.errors import errors_in_file, existing_file
from dolfinx_stvem.formats.polytopal import hardcore, matlab, obj, off
from dolfinx_stvem.formats.ranks import ALONE, Ranks
from dolfinx_stvem.formats.vtk.reader import read as read_vtk
from dolfinx_stvem.formats.xdmf.reader import read as read_xdmf
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import reporting_omissions
from dolfinx_stvem.util.checks import FilePath

#: The reader of each suffix, for the formats whose files define the tags.
READERS: dict[str, Callable[[Path], Description]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_gmsh),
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
    **dict.fromkeys([".vtu", ".vtp", ".vtk"], read_vtk),
    **dict.fromkeys([".xml", ".xml.gz"], dolfin_xml.read),
}

#: The suffixes of the formats that all ranks read together. Rank 0 reads the others alone.
_OPENFOAM = ".foam", ".openfoam"
_XDMF = ".xdmf", ".xmf"


def read(
    path: FilePath,
    facet_tags: FilePath | None = None,
    cell_tags: FilePath | None = None,
    ranks: Ranks = ALONE,
) -> Description | None:
    """Read a mesh with its tags and their names. The geometry of its cells is not checked.

    Whatever the file has and the mesh lacks is named in a warning.

    Args:
        path: The file, whose suffix in either letter case gives the format, or an OpenFOAM case.
        facet_tags: The array, or the second file, that holds the facet tags.
        cell_tags: The array, or the second file, that holds the cell tags.
        ranks: The ranks that read the file together.

    Returns:
        This rank's share of the mesh. If rank 0 has all of it, the others may get None.

    Raises:
        FileNotFoundError: If the file, or another that it needs, does not exist.
        ValueError: If the format is unknown or the file is damaged. The message names the file
            and the place.
        ImportError: If the format needs a library that is not installed.
    """
    file = Path(path).expanduser()
    tag_sources = TagSources(cell_tags, facet_tags)
    with reporting_omissions(), errors_in_file(file), shared_worker():
        suffix = ranks.from_first(lambda: _suffix(file))
        if suffix in _XDMF:
            return read_xdmf(file, tag_sources, ranks)
        if suffix in TAG_ARRAY_READERS:
            return TAG_ARRAY_READERS[suffix](file, tag_sources) if ranks.rank == 0 else None
        if tag_sources != TagSources():
            raise ValueError(
                "Only an XDMF mesh, or one of VTK or DOLFIN, has arrays or second files to choose "
                "the tags from. This format has its own sets: omit cell_tags and facet_tags."
            )
        if suffix in _OPENFOAM:
            return read_openfoam(file, ranks)
        return READERS[suffix](file) if ranks.rank == 0 else None


def _suffix(path: Path) -> str:
    """Return the suffix that stands for the format, and refuse a file that no reader takes."""
    suffix = "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffix).lower()
    if path.is_dir() or PROCESSORS in path.parts or (suffix in _OPENFOAM and path.exists()):
        return _OPENFOAM[0]  # such a file may be empty
    unsupported.refuse_known(existing_file(path))
    if suffix not in (known := [*READERS, *TAG_ARRAY_READERS, *_OPENFOAM, *_XDMF]):
        raise ValueError(
            f"The suffix {path.suffix!r} is not that of a known mesh format. Rename or convert "
            f"the file to one of {', '.join(known)}."
        )
    return suffix
