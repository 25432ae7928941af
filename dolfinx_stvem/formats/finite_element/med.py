"""MED files of Salome and Code_Aster, whose arrays h5py reads. Their named groups are the tags."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.formats.child import arrays
from dolfinx_stvem.formats.elements.listing import Elements, polygons, polyhedra, uniform_elements
from dolfinx_stvem.formats.elements.node_sets import with_node_sets
from dolfinx_stvem.formats.elements.shapes import Shape, by_code
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, zero_based
from dolfinx_stvem.formats.parsing.streams import finite_coordinates, whole_numbers
from dolfinx_stvem.formats.parsing.text import normalise
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Ints, Ragged
from dolfinx_stvem.util.optional import require

#: The members and the attributes of a group in the file.
_Group = dict[str, Any]

_TYPES = by_code(
    {
        Shape.POINT: {"PO1": 1},
        Shape.LINE: {"SE2": 2, "SE3": 3, "SE4": 4},
        Shape.TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
        Shape.QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
        Shape.TETRAHEDRON: {"TE4": 4, "T10": 10},
        Shape.PYRAMID: {"PY5": 5, "P13": 13},
        Shape.PRISM: {"PE6": 6, "P15": 15, "P18": 18},
        Shape.HEXAGONAL_PRISM: {"O12": 12},
        Shape.HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
    }
)
#: Nodes have the order of VTK, except for the nodes in the faces of a hexahedron.
_H27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_NAME_LENGTH = 80

_LATER_STEPS = "The mesh's later step(s) {} are left out. To read one, export it on its own."
_NO_ELEMENTS = (
    "The {} of the descending connectivity are left out. Export the mesh with nodal connectivity."
)


def read(path: Path) -> Description:
    """Read the only mesh of a file, as it is at its first step."""
    require("h5py", "io")
    extent = f"bytes 0 to {path.stat().st_size}"
    file = isolated(arrays.hdf5_groups, path, "ENS_MAA", "FAS", place=extent)
    meshes = _subgroups(file.get("ENS_MAA", {}))
    if len(meshes) != 1:
        raise ValueError(
            f"The file has {len(meshes)} meshes{''.join(f', {name!r}' for name in meshes)}. "
            "Export one mesh from Salome, to a file of its own."
        )
    ((name, mesh),) = meshes.items()
    if mesh.get("TYP", 0) != 0:
        raise ValueError("Structured grids are not supported. Export it as an unstructured mesh.")
    if mesh.get("REP", 0) in (1, 2):
        raise ValueError("Cylindrical and spherical coordinates are not supported. Export x, y, z.")
    try:
        return _describe(mesh, mesh.get("FAS") or file.get("FAS", {}).get(name, {}))
    except KeyError as error:
        raise damaged(f"the mesh {name!r}", f"its part {error} is missing") from None


def _describe(mesh: _Group, families: _Group) -> Description:
    steps = _subgroups(mesh)  # there are none before version 3
    step = mesh if "NOE" in mesh or not steps else steps[min(steps)]
    if step is not mesh:
        leave_out(_LATER_STEPS, *map(repr, sorted(steps)[1:]))
    leave_out(
        _NO_ELEMENTS,
        *(
            what
            for key, what in {"FAC": "faces", "ARE": "edges"}.items()
            if _subgroups(step.get(key, {}))
        ),
    )
    x = finite_coordinates(step["NOE"]["COO"], lambda i: f"NOE/COO, item {i}")
    if not 1 <= mesh["ESP"] <= 3 or x.size % mesh["ESP"]:
        raise damaged("NOE/COO", f"{x.size} numbers are no points of dimension {mesh['ESP']}")
    points = x.reshape(mesh["ESP"], -1).T

    blocks = _subgroups(step.get("MAI", {}))
    parts = {kind: _elements(kind, block, len(points)) for kind, block in blocks.items()}
    elements = Elements.concatenate(list(parts.values()))
    numbers = [_family_numbers(kind, blocks[kind], len(parts[kind].shapes)) for kind in blocks]
    for name, rows in _groups(families.get("ELEME", {}), numbers).items():
        elements.name(name, rows)
    of_nodes = _family_numbers("NOE", step["NOE"], len(points))
    return with_node_sets(elements.describe(points), _groups(families.get("NOEUD", {}), [of_nodes]))


def _elements(kind: str, block: _Group, num_points: int) -> Elements:
    """Read the elements of one type."""
    if "DES" in block or kind not in (*_TYPES, "POG", "POE"):
        raise ValueError(
            f"MAI/{kind}: such elements are not supported. Export the mesh with nodal "
            "connectivity, and with polygons of the first order."
        )

    def locate(i: int) -> str:
        return f"MAI/{kind}, item {i}"

    nodes = zero_based(whole_numbers(block["NOD"].ravel(), locate), num_points, 1, locate)
    if kind == "POG":
        return polygons(Ragged(nodes, _offsets(block["INN"], len(nodes), locate)), locate)
    if kind == "POE":
        faces = Ragged(nodes, _offsets(block["INN"], len(nodes), locate))
        polygons(faces, locate)  # refuses a face of two vertices
        return polyhedra(faces, np.diff(_offsets(block["IFN"], len(faces), locate)))
    shape, size = _TYPES[kind]
    if len(nodes) % size:
        raise damaged(f"MAI/{kind}", f"{len(nodes)} indices do not make cells of {size} nodes")
    rows = nodes.reshape(size, -1).T
    return uniform_elements(shape, rows[:, _H27] if kind == "H27" else rows)


def _offsets(starts: Ints, total: int, locate: PlaceFunction) -> Ints:
    """Check the starts of some lists, which count from 1."""
    offsets = whole_numbers(starts.ravel(), locate) - 1
    spans = len(offsets) > 0 and offsets[0] == 0 and offsets[-1] == total
    if not spans or np.any(np.diff(offsets) <= 0):
        raise damaged(locate(0), "the offsets do not span their lists")
    return offsets


def _family_numbers(kind: str, block: _Group, count: int) -> Ints:
    """Return the family of each of some elements or nodes, which is 0 outside all groups."""
    numbers = block.get("FAM", np.zeros(count, dtype=np.int64)).ravel()
    if len(numbers) != count:
        raise damaged(f"{kind}/FAM", f"there are {len(numbers)} families for {count} items")
    return numbers


def _groups(families: _Group, numbers: list[Ints]) -> dict[str, Ints]:
    """Return the members of each group. A family is the items that are in the same groups."""
    of_group: dict[str, list[int]] = {}
    for family in sorted(_subgroups(families).values(), key=lambda family: abs(family["NUM"])):
        names = family["GRO"]["NOM"].tobytes() if "GRO" in family else b""
        for start in range(0, len(names), _NAME_LENGTH):
            name = names[start : start + _NAME_LENGTH].partition(b"\0")[0]
            of_group.setdefault(normalise(name).decode().strip(), []).append(family["NUM"])
    of_items = np.concatenate([NO_INDICES, *numbers])
    return {name: np.flatnonzero(np.isin(of_items, members)) for name, members in of_group.items()}


def _subgroups(group: _Group) -> dict[str, _Group]:
    return {name: member for name, member in group.items() if isinstance(member, dict)}
