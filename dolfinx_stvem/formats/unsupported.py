"""Formats that are known but not read, and the commands that convert them."""

import re
from pathlib import Path
from shlex import quote
from typing import NamedTuple, NoReturn

from dolfinx_stvem.formats.parsing.text import normalise


class UnsupportedFormat(NamedTuple):
    """A format's name, and a hint in which ``{file}`` and ``{stem}`` stand for the path."""

    name: str
    hint: str


_BY_GMSH = "Convert it with `gmsh {file} -save -format msh41 -o {stem}_new.msh`."
_BY_MESHIO = "Convert it with `meshio convert {file} {stem}.vtu`."
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as one .vtu file."
_IN_A_CASE = "In an OpenFOAM case, convert it with {}, and then read that case."

FLUENT = UnsupportedFormat(
    "a mesh of Fluent", _IN_A_CASE.format("`fluentMeshToFoam {file}` or `fluent3DMeshToFoam`")
)
OLD_GMSH = UnsupportedFormat("a mesh of Gmsh in the old format of version 1 or 3", _BY_GMSH)
TETGEN = UnsupportedFormat("a mesh of TetGen", _BY_MESHIO)
TRIANGLE = UnsupportedFormat(
    "a mesh of Triangle", "Let `triangle -rg {stem}` write it as an .off file, and read that."
)
_FREEFEM = UnsupportedFormat("a mesh of FreeFEM", 'Save it there with `savemesh(Th, "NEW.mesh")`.')
_MFEM = UnsupportedFormat("a mesh of MFEM", "Save it there with `Mesh::PrintVTK`, as a .vtk file.")
_SHAPE = UnsupportedFormat(
    "a geometry, without cells", "Mesh it with `gmsh -3 {file} -o {stem}.msh`."
)

_EXODUS_PART = UnsupportedFormat(
    "one part of a decomposed Exodus mesh", "Join the parts with `epu -auto {file}`."
)
#: How the name of such a part ends: with the number of ranks, and the rank.
_EXODUS_PART_NAME = re.compile(r"\.(e|exo|ex2|exii|g|gen|par|nem)(-s\d+)?\.\d+\.\d+$", re.I)

_BY_SUFFIX = {
    suffix: known
    for suffixes, known in {
        ".cas": FLUENT,
        ".msh1 .msh3": OLD_GMSH,
        ".unv": UnsupportedFormat("an I-deas universal file", _BY_GMSH),
        ".bdf .nas": UnsupportedFormat("a mesh of Nastran", _BY_GMSH),
        ".cgns": UnsupportedFormat("a CGNS file", _BY_GMSH),
        ".neu": UnsupportedFormat("a mesh of Gambit", _IN_A_CASE.format("`gambitToFoam {file}`")),
        ".su2": UnsupportedFormat("a mesh of SU2", _BY_MESHIO),
        ".vol": UnsupportedFormat("a mesh of Netgen", _BY_MESHIO),
        ".pvd .pvtu .vtm .vti .vtr .vts .vtkhdf": UnsupportedFormat(
            "another format of VTK", _BY_PARAVIEW
        ),
        ".geo .step .stp .iges .igs .brep": _SHAPE,
    }.items()
    for suffix in suffixes.split()
}

#: The suffixes and first bytes of unsupported formats that share a suffix with a supported one.
_BY_START = (
    (".msh", rb"\(\s*\d+[\s(]", FLUENT),
    (".msh .msh2 .msh4", rb"\$NOD\s|\$MeshFormat\s+[13](\.\d+)?\s", OLD_GMSH),
    (".msh", rb"\d+[ \t]+\d+[ \t]+\d+\s*\n", _FREEFEM),
    (".mesh", rb"MFEM ", _MFEM),
    (
        ".inp",
        rb"(#.*\s+)*(\d+[ \t]+){4}\d+\s",
        UnsupportedFormat("a mesh of AVS UCD", _BY_PARAVIEW),
    ),
)


def refuse_known(path: Path) -> None:
    """Raise a ValueError if a file's suffix or first bytes belong to an unsupported format."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX:
        refuse(path, _BY_SUFFIX[suffix])
    if _EXODUS_PART_NAME.search(path.name):
        refuse(path, _EXODUS_PART)
    with path.open("rb") as file:
        start = normalise(file.read(4096)).lstrip()
    for suffixes, pattern, known in _BY_START:
        if suffix in suffixes.split() and re.match(pattern, start, re.I):
            refuse(path, known)


def refuse(path: Path, known: UnsupportedFormat) -> NoReturn:
    """Raise the error for a file of a format that is not read."""
    hint = known.hint.format(file=quote(str(path)), stem=quote(str(path.with_suffix(""))))
    raise ValueError(f"This is {known.name}, which is not read. {hint}")
