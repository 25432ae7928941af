"""The facets that a quantity selects, and their sides. All functions are collective."""

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import (
    Selector,
    describe,
    inside,
    list_tags,
    select_cells,
    selection_mask,
)
from dolfinx_stvem.mesh.select.sheets import check_within_polytopes, selected_inner_facets
from dolfinx_stvem.physics.quantities import OverRegion
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import Halo, on_any_rank

_WITHIN_POLYTOPES = (
    "only facets between two count. Let the polytopes follow it: agglomerate does if you pass it "
    "in the facet_tags."
)


def selected_sides(mesh: MeshData, quantity: OverRegion) -> Ints:
    """Return the sides of a quantity's facets that belong to its cells, in increasing order."""
    sides = mesh.facets.of_cells
    in_the_cells = select_cells(mesh, "cells", quantity.cells)[sides.rows]
    chosen = np.zeros(len(in_the_cells), dtype=bool)
    for item in quantity.facets or ():
        found = selected_facets(mesh, item)[sides.values]
        if not on_any_rank(mesh.comm, found):
            hint = "A marker must be true at all vertices of a facet." if callable(item) else ""
            raise ValueError(
                f"{quantity}: {describe([item])} selects no facet. {list_tags(mesh)} "
                f"{list_tags(mesh, inner=True)} {hint}".strip()
            )
        if not on_any_rank(mesh.comm, found & in_the_cells):
            raise ValueError(
                f"{quantity}: no facet of {describe([item])} touches those cells. Name the cells "
                "on one side of the facets, or leave cells out."
            )
        chosen |= found & in_the_cells
    return np.flatnonzero(chosen)


def selected_facets(mesh: MeshData, item: Selector) -> Bools:
    """Tell which facets a tag, a name or a marker selects, on the boundary and inside.

    A marker of the boundary is often true at the vertices of inner facets by chance, as across a
    corner. So if it has facets on the boundary, only those inner ones count that form a sheet.
    """
    facets = mesh.facets
    found = np.zeros(len(facets.regions), dtype=bool)
    found[facets.boundary] = selection_mask(mesh, item, facets.boundary, "facets")
    sheets = selected_inner_facets(mesh, inside(item))
    inner = facets.inner
    if callable(item) and on_any_rank(mesh.comm, found):
        pieces = sheets[facets.piece_cells, facets.piece_facets]
        in_sheets = Halo(facets.layout).share(facets.regions.members.reduce(np.maximum, pieces))
        inner = inner[in_sheets[inner]]
    found[inner] = selection_mask(mesh, inside(item), inner, "facets")
    if on_any_rank(mesh.comm, sheets):
        within = sheets & ~mesh.piece_facet_mask_both_sides(facets.inner)
        check_within_polytopes(mesh, "facets", item, within, _WITHIN_POLYTOPES)
    return found
