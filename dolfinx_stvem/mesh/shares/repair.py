"""The repair of a mesh in shares, so that cells that touch list the same facets.

A repair changes only the cells at certain points: the ends of null edges, or the vertices of the
facets that one cell alone lists. If the ranks find that a repair is due, these cells go to rank 0,
which repairs them as a whole mesh.
"""

import warnings

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.hanging import split_edges
from dolfinx_stvem.geometry.listed.loops import UnmatchedFacets, bounding_boxes, uncertainty
from dolfinx_stvem.geometry.listed.repair import (
    TOUCHING,
    check_counts,
    merge_duplicates,
    merge_points,
    null_edges,
    without_collapsed_facets,
)
from dolfinx_stvem.geometry.listed.tiling import split_faces
from dolfinx_stvem.mesh.shares.errors import naming_first_bad_cell
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.mesh.shares.migration import gather_around, migrate
from dolfinx_stvem.mesh.shares.partition import ranks_of_boxes
from dolfinx_stvem.util.parallel import Comm, collective, fetch, first_index, on_any_rank

#: The repairs, of which a mesh needs as many as it has dimensions.
_WELDING_STEPS = merge_duplicates, split_edges, split_faces


def collapse_null_edges(comm: Comm, share: Description) -> Description:
    """Remove the edges that are no longer than round-off. This is collective."""
    share = without_collapsed_facets(_checked(comm, share))
    tails, heads = null_edges(share)
    if not on_any_rank(comm, len(tails)):
        return share
    share = gather_around(comm, share, np.array([tails, heads])[:, tails != heads].ravel())
    return _checked(comm, merge_points(share, *null_edges(share)))


def weld(comm: Comm, facets: MatchedFacets) -> MatchedFacets:
    """Repair duplicated nodes, and hanging nodes that only one side lists. This is collective.

    Rank 0 gives a warning for each kind of repair.
    """
    if comm.size > 1 and not _may_need_welding(comm, facets):
        return facets
    share = gather_around(comm, facets.share, facets.unmatched.listings.values)
    if share is not facets.share:
        facets = MatchedFacets(comm, share)
    for step in _WELDING_STEPS[: share.points.shape[1]]:
        with collective(comm):
            share = step(share, facets.unmatched) if comm.rank == 0 else share
        if on_any_rank(comm, share is not facets.share):
            facets = MatchedFacets(comm, _checked(comm, share))
    return facets


def _may_need_welding(comm: Comm, facets: MatchedFacets) -> bool:
    """Try the repairs on copies of the unmatched facets that lie near those of each rank."""
    share, (listings, cells, thicknesses) = facets.share, facets.unmatched
    low, high = bounding_boxes(share.points, listings)
    reach = (TOUCHING * thicknesses[cells] + uncertainty(share.points, listings))[:, None]
    low, high = low - reach, high + reach
    own = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    copies, ranks = ranks_of_boxes(comm, low, high, own)
    # Each copy passes for a cell.
    sent = Description(
        share.points,
        listings.take(copies),
        np.arange(len(copies) + 1),
        cell_numbers=first_index(comm, len(copies)) + np.arange(len(copies)),
        point_numbers=share.point_numbers,
    )
    near = migrate(comm, sent, ranks)
    thicknesses = fetch(comm, thicknesses[cells[copies]], near.numbers_of_cells)
    unmatched = UnmatchedFacets(near.loops, np.arange(near.num_cells), thicknesses)
    steps = _WELDING_STEPS[: share.points.shape[1]]
    with collective(comm), warnings.catch_warnings(action="ignore"):
        due = near.num_cells > 0 and any(step(near, unmatched) is not near for step in steps)
    return on_any_rank(comm, due)


def _checked(comm: Comm, share: Description) -> Description:
    """Refuse cells with too few vertices or faces."""
    with naming_first_bad_cell(comm, share, check_counts):
        check_counts(share)
    return share
