"""How well the polytopes meet the assumptions (G2) and (G3) of the paper's error analysis."""

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.geometry.primitives.simplices import facet_normals
from dolfinx_stvem.geometry.tessellation.apexes import largest_balls
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, chunks, dot, unit_vectors
from dolfinx_stvem.util.parallel import Halo, extremes, reduce

_SMALLEST_BALL = 0.02
_MOST_FACETS = {1: 2, 2: 20, 3: 60}
_LARGEST_RATIO = 10


@dataclass(frozen=True)
class Quality:
    """The mesh assumptions of the error analysis, for each polytope of this rank.

    Printing it gives the extremes over the whole mesh.

    Attributes:
        ball: The radius, over the diameter, of the largest ball from all of which the whole
            polytope is visible. It is 0 if the polytope is not star-shaped.
        num_facets: The number of facets.
        size_ratio: The largest ratio of the polytope's diameter and a neighbour's, at least 1.
        flagged: The polytopes with ``ball`` below 0.02, more than 20 facets (60 in 3D) or
            ``size_ratio`` above 10.
    """

    ball: Floats
    num_facets: Ints
    size_ratio: Floats
    flagged: Ints
    _report: str

    def __repr__(self) -> str:
        return self._report


def assess(mesh: MeshData) -> Quality:
    """Return the quality measures of the polytopes of a mesh. This is collective."""
    comm = mesh.comm
    num_facets = mesh.facets.of_cells.counts
    ratio = _size_ratios(mesh)
    ball = np.empty(mesh.num_cells)
    for part in chunks(mesh.num_cells, 2**11):
        ball[part] = _kernel_balls(mesh, np.arange(part.start, part.stop))

    most = _MOST_FACETS[mesh.dim]
    faults = np.array([ball == 0, ball < _SMALLEST_BALL, num_facets > most, ratio > _LARGEST_RATIO])
    not_star_shaped, thin, crowded, graded = reduce(comm, faults.sum(axis=1)).astype(int)
    flagged = np.flatnonzero(faults.any(axis=0))
    low, high = extremes(comm, np.column_stack([ball, num_facets, ratio]))
    report = (
        f"Quality: {comm.allreduce(len(flagged))} of {mesh.num_cells_global} cells flagged\n"
        f"  not star-shaped:      {not_star_shaped}\n"
        f"  ball over diameter:   down to {low[0]:.3g}; {thin} below {_SMALLEST_BALL}\n"
        f"  facets of a cell:     up to {high[1]:.0f}; {crowded} above {most}\n"
        f"  ratio to a neighbour: up to {high[2]:.3g}; {graded} above {_LARGEST_RATIO}"
    )
    return Quality(ball, num_facets, ratio, flagged, report)


def _size_ratios(mesh: MeshData) -> Floats:
    """Return the largest ratio between each polytope's diameter and a neighbour's."""
    facets = mesh.facets
    sides = facets.of_cells
    diameters = mesh.diameters[sides.rows]
    both = Halo(facets.layout).add(np.bincount(sides.values, diameters, len(facets.regions)))
    other = np.where(
        np.isin(sides.values, facets.boundary), diameters, both[sides.values] - diameters
    )
    return sides.reduce(np.maximum, np.maximum(diameters / other, other / diameters))


def _kernel_balls(mesh: MeshData, cells: Ints) -> Floats:
    """Return the radius, over the diameter, of the largest ball behind all facets of some cells."""
    regions = mesh.facets.regions
    sides, signs = mesh.facets.around(cells)
    # A flat facet has one plane, and any other has that of the corners of each piece.
    counts = np.where(regions.flat, 1, regions.members.counts)[sides.values]
    pieces = Ragged.from_ranges(regions.members.offsets[sides.values], counts)
    facets = sides.values[pieces.rows]
    owners = sides.rows[pieces.rows]
    corners = regions.pieces.corners_of(pieces.values)
    normals = unit_vectors(facet_normals(corners)) * regions.turns[pieces.values, None]
    normals = np.where(regions.flat[facets, None], regions.normals[facets], normals)
    normals *= signs[pieces.rows, None]
    offsets = corners.mean(axis=1) - mesh.cells.origin[cells[owners]]
    distances = dot(normals, offsets) / mesh.diameters[cells[owners]]
    _, radii = largest_balls(Ragged.consecutive(np.bincount(owners)), normals, distances)
    return np.where(radii > 1e-12, radii, 0)
