"""How well the polytopes meet the mesh assumptions of the error analysis."""

from __future__ import annotations

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.mesh.facets import Facets
from dolfinx_stvem.util.arrays import Floats, Ints, chunks
from dolfinx_stvem.util.parallel import Comm, Halo, reduce

_SMALLEST_BALL = 0.02
_MOST_FACETS = {1: 2, 2: 20, 3: 60}
_LARGEST_RATIO = 10


@dataclass(frozen=True)
class Quality:
    """The mesh assumptions of the error analysis, for each polytope of this rank.

    Printing it gives the extremes over the whole mesh.

    Attributes:
        ball: Radius, over the diameter, of the largest ball from all of which the whole polytope
            is visible. It is 0 if the polytope is not star-shaped.
        num_facets: Number of facets.
        size_ratio: Largest ratio of the polytope's diameter and a neighbour's, at least 1.
        flagged: The polytopes with ``ball`` below 0.02, more than 20 facets (60 in 3D) or
            ``size_ratio`` above 10.
    """

    ball: Floats
    num_facets: Ints
    size_ratio: Floats
    flagged: Ints
    _report: str = field(default="")

    def __repr__(self) -> str:
        return self._report


def assess(comm: Comm, cells: Regions, facets: Facets, diameters: Floats) -> Quality:
    """Measure the polytopes of a mesh."""
    sides = facets.of_cells
    own = diameters[sides.rows]
    both = Halo(facets.index_map).add(np.bincount(sides.values, own, len(facets.regions)))
    other = np.where(np.isin(sides.values, facets.boundary), own, both[sides.values] - own)
    ratio = np.maximum.reduceat(np.maximum(own / other, other / own), sides.offsets[:-1])
    ball = np.empty(len(cells))
    for part in chunks(len(cells), 2**11):
        ball[part] = _kernel_balls(cells, facets, diameters, part)

    most = _MOST_FACETS[cells.dim]
    faults = np.array(
        [ball == 0, ball < _SMALLEST_BALL, sides.counts > most, ratio > _LARGEST_RATIO]
    )
    hidden, thin, crowded, graded = reduce(comm, faults.sum(axis=1)).astype(int)
    flagged = np.flatnonzero(faults.any(axis=0))
    extremes = [(-ball).max(initial=-1), sides.counts.max(initial=0), ratio.max(initial=1)]
    smallest, count, largest = np.abs(reduce(comm, extremes, MPI.MAX))
    report = (
        f"Quality: {comm.allreduce(len(flagged))} of {comm.allreduce(len(cells))} cells flagged\n"
        f"  not star-shaped:      {hidden}\n"
        f"  ball over diameter:   down to {smallest:.3g}; {thin} below {_SMALLEST_BALL}\n"
        f"  facets of a cell:     up to {count:.0f}; {crowded} above {most}\n"
        f"  ratio to a neighbour: up to {largest:.3g}; {graded} above {_LARGEST_RATIO}"
    )
    return Quality(ball, sides.counts, ratio, flagged, report)


def _kernel_balls(cells: Regions, facets: Facets, diameters: Floats, part: slice) -> Floats:
    """The largest ball behind all facets of each of some cells, by one linear programme."""
    sides = slice(*facets.of_cells.offsets[[part.start, part.stop]])
    ids = facets.of_cells.values[sides]
    count = part.stop - part.start
    owners = np.repeat(
        np.arange(count), np.diff(facets.of_cells.offsets[part.start : part.stop + 1])
    )
    normals = facets.regions.outward(ids, facets.signs[sides])
    offsets = facets.regions.origin[ids] - cells.origin[part][owners]
    distances = np.einsum("ni,ni->n", normals, offsets) / diameters[part][owners]
    width = cells.dim + 1
    blocks = np.column_stack([normals, np.ones(len(ids))])[:, None]
    matrix = sparse.bsr_array((blocks, owners, np.arange(len(ids) + 1)), (len(ids), count * width))
    gain = np.tile(np.eye(width)[-1], count)
    radii = linprog(-gain, matrix, distances, bounds=(None, None)).x[cells.dim :: width]
    return np.where(radii > 1e-12, radii, 0)
