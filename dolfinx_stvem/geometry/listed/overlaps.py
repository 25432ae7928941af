"""Checks that the cells of a mesh fit together."""

import warnings

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation, Touching
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    bounding_boxes,
    cell_vertices,
    format_point,
    uncertainty,
)
from dolfinx_stvem.geometry.listed.repair import TOUCHING
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.geometry.primitives.simplices import facet_normals
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    dot,
    lengths,
    unit_vectors,
)

#: How far outside the boundary to look for cells, as fractions of the local size: a cell that is
#: found at the first distance touches or overlaps, and a cell at the second leaves a suspect gap.
_CONTACT = 1e-6
_GAP = 0.05


def check_sharing(points: Floats, facets: ListedFacets) -> None:
    """Raise a ValueError if a facet belongs to more than two cells."""
    crowded = np.flatnonzero(np.bincount(facets.numbers) > 2)
    if len(crowded):
        cells, where = _describe_facet(points, facets, crowded[0])
        raise ValueError(
            f"Cells {cells} share the facet at {where}, but a facet can belong to two cells at "
            "most. Remove the cells that are duplicated or overlap."
        )


def check_sides(points: Floats, facets: ListedFacets, sides: Bools) -> None:
    """Raise a ValueError if both listings of a facet have their cells on the same side."""
    folded = np.flatnonzero(abs(np.bincount(facets.numbers, 2.0 * sides - 1)) > 1)
    if len(folded):
        cells, where = _describe_facet(points, facets, folded[0])
        raise ValueError(
            f"Cells {cells} overlap: they lie on the same side of their facet at {where}. Remove "
            "a duplicated cell, or move the vertices of one that is folded over."
        )


def check_boundary(description: Description, facets: ListedFacets, mesh: Tessellation) -> None:
    """Check that no other cell lies just outside a boundary face.

    If the mesh may have cracks, the test points lie just inside the faces instead.

    Args:
        description: The cells.
        facets: The facets of the cells.
        mesh: The simplices of the cells.

    Raises:
        ValueError: If cells overlap, or touch without sharing a facet.
    """
    if description.touching == Touching.AS_LISTED:
        return
    dim = mesh.points.shape[1]
    exposed = np.bincount(facets.numbers) == 1
    simplex, opposite = np.nonzero(np.append(exposed, False)[mesh.faces])
    from_the_opposite_vertex_on = (opposite[:, None] + np.arange(dim + 1)) % (dim + 1)
    vertices = mesh.simplices[simplex[:, None], from_the_opposite_vertex_on]
    x = mesh.points[vertices]
    cells = mesh.polytopes[simplex]
    centres = x[:, 1:].mean(axis=1)
    normals, widths = _normals(x[:, 1:])
    normals *= np.sign(dot(normals, centres - x[:, 0]))[:, None]
    sizes = np.minimum(widths, facets.thicknesses[cells])
    noise = uncertainty(mesh.points, Ragged.from_matrix(vertices))
    sizes[TOUCHING * sizes <= noise] = np.nan  # too small to tell: a NaN test point finds nothing
    distances = np.outer([_CONTACT, _GAP], sizes) + noise
    test_points = (centres + distances[:, :, None] * normals).reshape(-1, dim)
    problem = "overlap, or touch without sharing a facet,"
    hint = (
        "Neighbours must list the same facets with the same vertices. For an insulated crack "
        "between them, read the file with weld=False."
    )
    if description.touching == Touching.CRACKED:
        test_points = x.mean(axis=1)
        problem = "overlap"
        hint = "Cells must not overlap, even along a crack."
    point, hosts = _containing_cells(description, mesh, test_points)
    far, facet = np.divmod(point, len(cells))
    in_other_cell = np.flatnonzero(hosts != cells[facet])
    if len(in_other_cell) == 0:
        return
    hit = in_other_cell[0]
    pair = f"{cells[facet[hit]]} and {hosts[hit]}"
    where = format_point(centres[facet[hit]])
    if not far[hit]:
        raise ValueError(f"Cells {pair} {problem} at {where}. {hint}")
    warnings.warn(
        f"Cells {pair} are separated by a very thin gap at {where}, which no heat will cross. "
        "If they should touch, give them the same vertices there.",
        stacklevel=2,
    )


def _describe_facet(points: Floats, facets: ListedFacets, facet: int) -> tuple[str, str]:
    """Return the cells of a facet and its position as text, for a message."""
    listings = np.flatnonzero(facets.numbers == facet)
    *others, last = map(str, facets.cells[listings])
    return f"{', '.join(others)} and {last}", format_point(
        points[facets.listings.take(listings).values]
    )


def _normals(x: Floats) -> tuple[Floats, Floats]:
    """Return a unit normal and the least width of points, segments in 2D or triangles in 3D."""
    normals = facet_normals(x)
    widths = lengths(normals)
    if x.shape[1] == 3:
        widths /= lengths(np.roll(x, -1, axis=1) - x).max(axis=1)
    return unit_vectors(normals), widths * (np.inf if x.shape[1] == 1 else 1)


def _containing_cells(
    description: Description, mesh: Tessellation, test_points: Floats
) -> tuple[Ints, Ints]:
    """Find each pair of a point and a cell that holds it, sorted by point."""
    low, high = bounding_boxes(description.points, cell_vertices(description))
    inside = test_points[
        ((test_points >= low.min(axis=0)) & (test_points <= high.max(axis=0))).all(axis=1)
    ]
    near = Boxes(inside, inside).overlaps(low, high)[0]
    simplices = np.flatnonzero(np.isin(mesh.polytopes, near, kind="table"))
    x = mesh.points[mesh.simplices[simplices]]
    point, found = Boxes(x.min(axis=1), x.max(axis=1)).overlaps(test_points, test_points)
    holds = np.empty(len(point), dtype=bool)
    dim = test_points.shape[1]
    facets = (np.arange(dim + 1)[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    for part in chunks(len(point), facets.size * dim):
        # The cones from a point inside to the facets all have the same orientation.
        rays = x[found[part]] - test_points[point[part], None]
        cones = np.linalg.det(rays[:, facets]) * (-1) ** (dim * np.arange(dim + 1))
        holds[part] = abs(cones).sum(axis=1) < (1 + 1e-9) * abs(cones.sum(axis=1))
    return point[holds], mesh.polytopes[simplices[found[holds]]]
