"""Curved cells whose corners coincide, such as a triangle that is stored as a quadrilateral."""

from itertools import permutations

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.listed.description import CurvedCells
from dolfinx_stvem.geometry.primitives.simplices import round_off
from dolfinx_stvem.util.arrays import Floats, Ints, groups, lengths

#: The reference cell of each dimension and number of distinct corners.
_CELLS = {(2, 3): "triangle", (3, 4): "tetrahedron", (3, 5): "pyramid", (3, 6): "prism"}


def in_true_shapes(block: CurvedCells) -> list[CurvedCells] | None:
    """Give each collapsed cell the reference cell that its distinct corners form.

    Returns:
        The cells, by their new maps. None if some cell forms no reference cell, or lacks a node
        of it.
    """
    corners = block.nodes[:, : len(block.map.corners)]
    noise = round_off(corners)[:, None]
    first_equal = np.column_stack(
        [
            (lengths(corners - corners[:, [i]]) <= noise).argmax(axis=1)
            for i in range(corners.shape[1])
        ]
    )
    blocks = []
    for members in groups(*first_equal.T):
        found = _true_shape(block.map, first_equal[members[0]])
        if found is None:
            return None
        kind, nodes = found
        blocks.append(CurvedCells(kind, block.cells[members], block.nodes[members][:, nodes]))
    return blocks


def _true_shape(kind: Map, first_equal: Ints) -> tuple[Map, Ints] | None:
    """Return the map of a cell's true shape, and which node of the cell each of its nodes is.

    Two nodes are the same if they are the same weighted mean of the distinct corners.

    Args:
        kind: The map with which the cell is stored.
        first_equal: For each corner, the first corner at the same point.
    """
    distinct = np.unique(first_equal)
    if len(distinct) == len(first_equal):
        return kind, np.arange(len(kind.nodes))
    if (kind.dim, len(distinct)) not in _CELLS:
        return None
    shape = Map(_CELLS[kind.dim, len(distinct)], kind.degree)
    stored = _corner_weights(kind) @ (first_equal[:, None] == distinct)
    needed = _corner_weights(shape)
    for order in permutations(range(len(distinct))):
        same = np.abs(needed[:, None] - stored[:, order]).max(axis=2) < 1e-9
        if same.any(axis=1).all():
            return shape, same.argmax(axis=1)
    return None


def _corner_weights(kind: Map) -> Floats:
    """Return the weights of the corners in each node of a straight cell."""
    return Map(kind.cell).shape_functions(kind.nodes)[0]
