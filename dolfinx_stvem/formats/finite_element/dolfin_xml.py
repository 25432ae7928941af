"""The XML files of legacy DOLFIN: a mesh, with its markers inside it or in files beside it."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.elements.tag_arrays import TagSources
from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import (
    PlaceFunction,
    damaged,
    errors_in_file,
    existing_file,
    refuse_any,
    zero_based,
)
from dolfinx_stvem.formats.parsing.streams import finite_coordinates, whole_numbers
from dolfinx_stvem.formats.parsing.text import read_text
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, classify, classify_in_order

_SHAPES = {"interval": Shape.LINE, "triangle": Shape.TRIANGLE, "tetrahedron": Shape.TETRAHEDRON}

#: What dolfin-convert appends to the name of the mesh, for the markers of cells and of facets.
_SIBLINGS = "_physical_region", "_facet_region"

#: A marker from this value on is what DOLFIN stores for "not set".
_UNSET = 2**32 - 1

_FURTHER_MARKERS = (
    "The markers at {} are left out, as only the first set of cells and of facets is taken. To "
    "take another, give it in a file of its own as cell_tags or facet_tags."
)
_LOW_MARKERS = "The markers at {} are left out, as only cells and facets have tags."


def read(path: Path, tag_sources: TagSources) -> Description:
    """Read a mesh of simplices. Markers in a second file replace the ones in the mesh's file."""
    mesh = markup.parse(read_text(path)).find("mesh")
    if mesh is None:
        raise ValueError(
            "This XML file has no mesh of DOLFIN. If it holds markers, read the mesh's file, and "
            "give this one as cell_tags or facet_tags."
        )
    kind = mesh.get("celltype", "").lower()
    if kind not in _SHAPES:
        raise ValueError(
            f"{markup.place_of(mesh)}: the cell type {kind!r} is not supported. Save the mesh "
            "from DOLFIN with XDMFFile."
        )
    dim = list(_SHAPES).index(kind) + 1
    axes = "xyz"[: sum(markup.counts_in(mesh, "dim")) or dim]
    points = finite_coordinates(*_indexed(_child(mesh, "vertices"), list(axes)))
    corners, locate = _indexed(_child(mesh, "cells"), [f"v{i}" for i in range(dim + 1)])
    # DOLFIN sorts the vertices of each cell, and numbers its facets after that.
    cells = np.sort(zero_based(whole_numbers(corners, locate), len(points), 0, locate), axis=1)
    elements = uniform_elements(_SHAPES[kind], cells)

    for d, given, sibling in zip((dim, dim - 1), tag_sources, _SIBLINGS, strict=True):
        file = _sibling(path, sibling) if given is None else existing_file(given)
        if file is not None:
            with errors_in_file(file):
                markers = _markers(markup.parse(read_text(file)), d)
                if markers is None:
                    raise ValueError(f"The file has no markers of the dimension {d}.")
                _mark(elements, cells, markers, d)
        elif (markers := _markers(mesh, d)) is not None:
            _mark(elements, cells, markers, d)
    for markers in mesh.iterfind(".//mesh_value_collection"):
        if len(markers) and sum(markup.counts_in(markers, "dim")) < dim - 1:
            leave_out(_LOW_MARKERS, markup.place_of(markers))
    return elements.describe(points)


def _sibling(path: Path, ending: str) -> Path | None:
    stem = re.sub(r"\.xml(\.gz)?$", "", path.name, flags=re.I)
    candidates = (path.with_name(stem + ending + suffix) for suffix in (".xml", ".xml.gz"))
    return next(filter(Path.is_file, candidates), None)


def _markers(root: Element, dim: int) -> Element | None:
    """Find the markers of a dimension, below the root of a file or of its mesh."""
    paths = ".//mesh_value_collection", "mesh_function", "meshfunction"
    found = [item for path in paths for item in root.iterfind(path) if item.get("dim") == str(dim)]
    further = [item for item in found[1:] if item.tag == found[0].tag]
    leave_out(_FURTHER_MARKERS, *map(markup.place_of, further))
    return found[0] if found else None


def _mark(elements: Elements, cells: Ints, markers: Element, dim: int) -> None:
    """Tag the cells or the facets. A marker has an index, or else a cell and a local index."""
    of_cells = dim == cells.shape[1] - 1
    per_cell = 1 if of_cells else cells.shape[1]
    if markers.tag == "mesh_value_collection":
        table, locate = _table(markers, ["value", "cell_index", "local_entity"])
        cell, local = whole_numbers(table * [0, 1, 1], locate).T[1:]
        refuse_any(
            (cell < 0) | (cell >= len(cells)) | (local < 0) | (local >= per_cell),
            lambda i: locate(3 * i),
            lambda i: f"the mesh has no entity {local[i]} of cell {cell[i]}",
        )
        entities = per_cell * cell + local
    else:
        table, locate = _indexed(markers, ["value"])
        entities = np.arange(len(cells)) if of_cells else _facet_order(cells, table[:, 0])
        if len(table) != len(entities):
            raise ValueError(
                f"{markup.place_of(markers)}: there are {len(table)} markers, but the mesh has "
                f"{len(entities)} entities of their dimension. Give the file of this mesh."
            )
    is_set = table[:, 0] < _UNSET
    values = whole_numbers(np.where(is_set, table[:, 0], 0), lambda i: locate(table.shape[1] * i))[
        is_set
    ]
    entities = entities[is_set]
    if not of_cells:
        facets = _facets(cells)[entities]
        once = classify_in_order(values, *facets.T)[0]  # each of its two cells may list a facet
        values = values[once]
        entities = elements.add_facets(Ragged.from_matrix(facets[once]))
    elements.tag(values, entities)


def _facets(cells: Ints) -> Ints:
    """List the facets of each cell: opposite to its vertices, or in 1D at them."""
    size = cells.shape[1]
    others = [np.delete(np.arange(size), i) for i in range(size)]
    return cells.reshape(-1, 1) if size == 2 else cells[:, others].reshape(-1, size - 1)


def _facet_order(cells: Ints, values: Floats) -> Ints:
    """Return a row of :func:`_facets` for each facet, in DOLFIN's numbering.

    DOLFIN's last versions sort the facets by their vertices, and earlier ones number them as they
    come. A file does not say which. With the right numbering, far more of the markers lie on the
    boundary.
    """
    first, numbers = classify(*_facets(cells).T)
    if len(values) != len(first):
        return first
    on_boundary = np.bincount(numbers)[numbers] == 1
    kinds, counts = np.unique(values, return_counts=True)
    marked = values != kinds[counts.argmax()]
    now, earlier = (on_boundary[order[marked]].sum() for order in (first, np.sort(first)))
    by_chance = marked.sum() * on_boundary[first].mean()
    clearly = earlier > now and earlier > (by_chance + marked.sum()) / 2
    return np.sort(first) if clearly and cells.shape[1] > 2 else first


def _child(parent: Element, tag: str) -> Element:
    child = parent.find(tag)
    if child is None:
        raise damaged(markup.place_of(parent), f"the {parent.tag} has no {tag}")
    return child


def _table(parent: Element, keys: list[str]) -> tuple[Floats, PlaceFunction]:
    """Read some attributes of all children, with the place of each number."""
    if markup.counts_in(parent, "size") not in ([], [len(parent)]):
        problem = f"{parent.get('size')} items are announced, but {len(parent)} follow"
        raise damaged(markup.place_of(parent), problem)
    rows = []
    for child in parent:
        try:
            rows.append([float(child.attrib[key].lower().replace("d", "e")) for key in keys])
        except (KeyError, ValueError):
            problem = f"the {child.tag} lacks a number for one of {', '.join(keys)}"
            raise damaged(markup.place_of(child), problem) from None
    return np.reshape(rows, (-1, len(keys))), lambda i: markup.place_of(parent[i // len(keys)])


def _indexed(parent: Element, keys: list[str]) -> tuple[Floats, PlaceFunction]:
    """Read some attributes of all children, sorted by index, with the place of each number."""
    table, _ = _table(parent, ["index", *keys])
    order = np.argsort(table[:, 0], kind="stable")
    refuse_any(
        table[order, 0] != np.arange(len(order)),
        lambda i: markup.place_of(parent[order[i]]),
        lambda i: f"the index {table[order[i], 0]:.0f} stands where {i} is due",
    )
    return table[order, 1:], lambda i: markup.place_of(parent[order[i // len(keys)]])
