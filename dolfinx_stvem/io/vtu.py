"""One rank's part of a snapshot, as a VTK grid of Lagrange cells."""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.maps import Map
from dolfinx_stvem.geometry.cells import orientations
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Array, Floats, in_3d

#: Arrays by the section of the file and by name.
Sections = Mapping[str, Mapping[str, Array]]

_VTK_TYPES = {
    "interval": 68,
    "triangle": 69,
    "quadrilateral": 70,
    "tetrahedron": 71,
    "hexahedron": 72,
}
_NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


@cache
def _vtk_nodes(kind: Map) -> Floats:
    """Return the nodes on the reference cell in VTK's order, and their mirror image."""
    nodes = kind.nodes[np.argsort(perm_vtk(CellType[kind.cell], len(kind.nodes)))]
    mirrored = nodes.copy()
    mirrored[:, 0] = 1 - (nodes.sum(axis=1) if kind.simplex else nodes[:, 0])
    return np.stack([nodes, mirrored])


def tabulate(snapshot: Snapshot, cell_data: Mapping[str, Array]) -> Sections:
    """Make the grid, with the temperature, the heat flux, and some data for each polytope."""
    mesh = snapshot.space.mesh
    dim = mesh.dim
    pieces = mesh.cells.pieces
    owners = mesh.cells.members.rows
    kind = Map(pieces.map.cell, max(snapshot.space.basis.degree, pieces.map.degree))
    # VTK expects a positive orientation, so the other cells are mirrored.
    weights = pieces.map.shape_functions(_vtk_nodes(kind))[0]
    mirrored = orientations(pieces) < 0
    nodes = weights[0] @ pieces.nodes
    nodes[mirrored] = weights[1] @ pieces.nodes[mirrored]

    cells = np.arange(mesh.num_cells)
    slopes = snapshot.space.basis.gradient(snapshot.medium.potential(snapshot.field), cells)
    fluxes = -snapshot.medium.conductivity.times(slopes, cells)
    flux = in_3d(transposed(snapshot.within(fluxes, owners, nodes)).reshape(-1, dim))
    points = mesh.marks.lifted(in_3d(nodes.reshape(-1, dim)).T).T
    return {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": np.arange(len(points)),
            "offsets": nodes.shape[1] * np.arange(1, len(nodes) + 1),
            "types": np.full(len(nodes), _VTK_TYPES[kind.cell], dtype=np.uint8),
        },
        "PointData": {
            "temperature": snapshot.temperatures(owners, nodes).ravel(),
            "heat_flux": flux,
        },
        "CellData": {name: values[owners] for name, values in cell_data.items()},
    }


def document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    """Return the root of a VTK file, and its only child."""
    order = f"{sys.byteorder.capitalize()}Endian"
    root = ElementTree.Element(
        "VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64"
    )
    return root, ElementTree.SubElement(root, kind)


def _declare(parent: ElementTree.Element, sections: Sections, prefix: str = "") -> list[Any]:
    """Add an element for each section and array, and return those of the arrays."""
    elements = []
    for section, arrays in sections.items():
        active = {"Scalars": "temperature", "Vectors": "heat_flux"} if "heat_flux" in arrays else {}
        group = ElementTree.SubElement(parent, prefix + section, active)
        for name, array in arrays.items():
            attributes = {
                "Name": name,
                "type": _NUMBER_TYPES[array.dtype.name],
                "NumberOfComponents": str(np.prod(array.shape[1:], dtype=int)),
            }
            elements.append(ElementTree.SubElement(group, prefix + "DataArray", attributes))
    return elements


def write_piece(file: BinaryIO, sections: Sections) -> None:
    """Write a ``.vtu`` file, with the arrays appended in binary."""
    root, grid = document("UnstructuredGrid")
    sizes = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    piece = ElementTree.SubElement(
        grid, "Piece", NumberOfPoints=str(sizes[0]), NumberOfCells=str(sizes[1])
    )
    arrays = [array for section in sections.values() for array in section.values()]
    offset = 0
    for element, array in zip(_declare(piece, sections), arrays, strict=True):
        element.attrib.update(format="appended", offset=str(offset))
        offset += 8 + array.nbytes
    file.write(ElementTree.tostring(root).removesuffix(b"</VTKFile>"))
    file.write(b'\n<AppendedData encoding="raw">_')
    for array in arrays:
        file.write(np.uint64(array.nbytes).tobytes())
        file.write(np.ascontiguousarray(array).data)
    file.write(b"\n</AppendedData></VTKFile>\n")


def write_index(file: BinaryIO, sections: Sections, pieces: list[str]) -> None:
    """Write the ``.pvtu`` file that joins the ranks' pieces."""
    root, grid = document("PUnstructuredGrid")
    _declare(grid, {name: arrays for name, arrays in sections.items() if name != "Cells"}, "P")
    for name in pieces:
        ElementTree.SubElement(grid, "Piece", Source=name)
    file.write(ElementTree.tostring(root))


def write_collection(file: BinaryIO, names: Mapping[float, str]) -> None:
    """Write the ``.pvd`` file that lists the file of each time."""
    root, collection = document("Collection")
    for time, name in sorted(names.items()):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.indent(root)
    file.write(ElementTree.tostring(root))
