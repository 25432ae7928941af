"""The check that no cell lies across the boundary of another, on whichever rank."""

from itertools import chain

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation, Touching
from dolfinx_stvem.geometry.listed.loops import format_point
from dolfinx_stvem.geometry.listed.overlaps import boundary_probes, containing_cells
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.mesh.shares.partition import ranks_of_boxes
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.parallel import Comm, Route

_NO_CELL = np.iinfo(np.int64).max

_OVERLAP = "Cells {} and {} overlap at {}. Cells must not overlap, even along a crack."
_CONTACT = (
    "Cells {} and {} overlap, or touch without sharing a facet, at {}. Neighbours must list the "
    "same facets with the same vertices. For an insulated crack between them, read the file with "
    "weld=False."
)
_GAP = (
    "Cells {} and {} are separated by a very thin gap at {}, which no heat will cross. If they "
    "should touch, give them the same vertices there."
)


def check_boundary(comm: Comm, facets: MatchedFacets, mesh: Tessellation) -> None:
    """Check that no other cell lies at a face of the boundary. This is collective.

    Raises:
        ValueError: If cells overlap, or touch without sharing a facet in a mesh without cracks.
    """
    share = facets.share
    probes = boundary_probes(mesh, facets.counts == 1, facets.unmatched.thicknesses, share.touching)
    cells = share.numbers_of_cells[probes.cells]
    points = probes.points.reshape(-1, mesh.points.shape[1])
    hosts = _other_cells(comm, share, mesh, points, np.tile(cells, len(probes.points)))
    hits = np.argwhere(hosts.reshape(probes.points.shape[:2]) < _NO_CELL)
    first = [
        (far, cells[i], hosts[far * len(cells) + i], format_point(probes.centres[i]))
        for far, i in hits[:1]
    ]
    if found := list(chain(*comm.allgather(first))):
        far, *details = min(found)
        if not far:
            message = _OVERLAP if share.touching == Touching.CRACKED else _CONTACT
            raise ValueError(message.format(*details))
        warn(_GAP.format(*details))


def _other_cells(
    comm: Comm, share: Description, mesh: Tessellation, points: Floats, own: Ints
) -> Ints:
    """Return the lowest number of a cell that holds each point, apart from the point's ``own``."""
    box = mesh.points.min(axis=0, initial=np.inf), mesh.points.max(axis=0, initial=-np.inf)
    sent, ranks = ranks_of_boxes(comm, points, points, box)
    route = Route(comm, ranks)
    rows, cells = containing_cells(share, mesh, route.send(points[sent]))
    numbers = share.numbers_of_cells[cells]
    other = numbers != route.send(own[sent])[rows]
    lowest = np.full(len(route.sources), _NO_CELL)
    np.minimum.at(lowest, rows[other], numbers[other])
    hosts = np.full(len(points), _NO_CELL)
    np.minimum.at(hosts, sent, route.reply(lowest))
    return hosts
