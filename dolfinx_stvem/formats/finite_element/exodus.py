"""Exodus II files, which VTK reads. Blocks tag the cells, and side and node sets the facets."""

from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.child import grids
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.node_sets import with_node_sets
from dolfinx_stvem.formats.elements.shapes import DIMENSION
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import zero_based
from dolfinx_stvem.formats.parsing.streams import finite_coordinates
from dolfinx_stvem.formats.vtk.reader import elements_of
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.optional import require


def read(path: Path) -> Description:
    """Read a mesh. The tag of a block or a side set is its id."""
    require("vtkmodules", "io")
    x, parts = isolated(grids.exodus, path, place=f"bytes 0 to {path.stat().st_size}")
    points = finite_coordinates(x, lambda i: f"node {i // 3 + 1}")
    node_sets = {
        part["name"]: zero_based(part["cells"][0], len(points), 0, lambda _: "a node set")
        for part in parts
        if part["kind"] == "node_sets"
    }
    parts = [part for part in parts if part["kind"] != "node_sets"]
    members = [elements_of(part, len(points), part["name"]) for part in parts]
    elements = Elements.concatenate(members)

    start = 0
    shells = {}
    for part, block in zip(parts, members, strict=True):
        rows = start + np.arange(len(block.shapes))
        start += len(rows)
        dim = elements.dim - (part["kind"] == "side_sets")
        if block.dim < dim:  # blocks and side sets count their ids apart
            shells[part["name"]] = rows
        else:
            elements.groups[dim, part["id"]] = rows[DIMENSION[block.shapes] == dim]
            elements.names[dim, part["id"]] = part["name"]
    for name, rows in shells.items():
        elements.name(name, rows)
    return with_node_sets(elements.describe(points), node_sets)
