"""The checks, the repair, the balance and the cutting into simplices of a mesh in shares."""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation, Touching
from dolfinx_stvem.geometry.listed.loops import ListedFacets, cell_vertices, vertex_means
from dolfinx_stvem.geometry.tessellation.tessellate import cut_cells
from dolfinx_stvem.mesh.shares.boundary import check_boundary
from dolfinx_stvem.mesh.shares.errors import naming_first_bad_cell
from dolfinx_stvem.mesh.shares.face_groups import face_groups
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.mesh.shares.migration import migrate
from dolfinx_stvem.mesh.shares.partition import ranks_by_position
from dolfinx_stvem.mesh.shares.repair import collapse_null_edges, weld
from dolfinx_stvem.mesh.shares.untangling import untangle
from dolfinx_stvem.util.parallel import Comm, on_any_rank


def tessellate(comm: Comm, share: Description) -> tuple[MatchedFacets, Tessellation]:
    """Check and repair a mesh, balance it, and cut its cells into simplices. This is collective.

    If the mesh is to be welded, duplicated nodes and hanging nodes that only one side lists are
    repaired with a warning. Errors are raised on all ranks, and warnings on some.

    Args:
        comm: The ranks.
        share: This rank's intervals, simple polygons or polyhedra, as ``unite`` returns them.

    Returns:
        The rank's new share with its facets, and its simplices in the order of the cells.

    Raises:
        ValueError: If a cell is not a valid polytope, or the cells do not fit together.
    """
    try:
        facets = _repaired_and_balanced(comm, share)
        return facets, _cut(comm, facets)
    except ValueError as error:
        if not share.curved:
            raise
        raise ValueError(
            f"{error} Straightening may be the cause: cells of second or higher order must fit "
            "together also when straightened between their corners. If one is thinner than its "
            "bulge, make the cells shorter along the bend."
        ) from None


def _repaired_and_balanced(comm: Comm, share: Description) -> MatchedFacets:
    share = _balanced(comm, collapse_null_edges(comm, share))
    facets = MatchedFacets(comm, share)
    if share.touching != Touching.WELDED:
        return facets
    welded = weld(comm, facets)
    if welded is facets or comm.size == 1:
        return welded
    return MatchedFacets(comm, _balanced(comm, welded.share))


def _balanced(comm: Comm, share: Description) -> Description:
    """Give each rank a compact set of cells that will have about equally many simplices."""
    if comm.size == 1:
        return share
    vertices = cell_vertices(share)
    triangles = vertices.counts - 2.0 * np.diff(share.cell_offsets)
    centres = vertex_means(share.points, vertices)
    return migrate(comm, share, ranks_by_position(comm, centres, triangles.clip(1)))


def _cut(comm: Comm, facets: MatchedFacets) -> Tessellation:
    share = facets.share
    facets.check_sharing()
    with naming_first_bad_cell(comm, share, lambda part: cut_cells(part, ListedFacets(part))):
        mesh, sides, tangled = cut_cells(share, facets.listed)
    if on_any_rank(comm, len(tangled)):
        mesh = replace(mesh, points=untangle(comm, facets, mesh, tangled))
    facets.check_sides(sides)
    mesh = mesh.without_unused_points()
    if share.touching != Touching.AS_LISTED:
        check_boundary(comm, facets, mesh)
    return replace(mesh, face_groups=face_groups(comm, facets))
