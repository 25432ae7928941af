"""Centroidal Voronoi meshes, of which each rank makes the cells of its own seeds.

The cell of a seed is settled by the seeds within twice its radius. So a rank needs only the seeds
in a margin around its own, and can tell afterwards whether that margin was wide enough.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.voronoi.centroidal import Seeds, VoronoiBox
from dolfinx_stvem.mesh.shares.partition import ranks_by_position, ranks_of_boxes
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.memory import require_memory
from dolfinx_stvem.util.parallel import (
    Comm,
    Route,
    collective,
    fetch,
    first_index,
    on_any_rank,
    on_root,
)

_T = TypeVar("_T")

#: The first margin, as a multiple of the spacing of the seeds. It is doubled if need be.
_MARGIN = 4

#: The simplices of a cell, by the number of axes along which the box is many cells wide.
_SIMPLICES = 1, 1, 4, 40
#: A mesh keeps more than this many bytes for each simplex.
_BYTES = 100


def voronoi(comm: Comm, box: VoronoiBox) -> Description | None:
    """Return this rank's share of the Voronoi mesh of a box, if it has one. This is collective."""
    wide = np.count_nonzero(2 * box.half > 10 * box.spacing)
    needed = box.num_cells / comm.size * _SIMPLICES[wide] * _BYTES
    require_memory(comm, needed, f"A Voronoi mesh of {box.num_cells:,} cells", "fewer cells")
    if box.dim == 1:
        return on_root(comm, box.intervals)
    numbers, x = _first_seeds(comm, box)
    start, stop = (rank * box.num_cells // comm.size for rank in (comm.rank, comm.rank + 1))
    for iteration in range(box.lloyd):
        centroids = _with_neighbours(comm, box, numbers, x, box.centroids)
        x = x if centroids is None else centroids
        x = x + fetch(comm, box.jitter(iteration, start, stop), numbers)
    cells = _with_neighbours(comm, box, numbers, x, box.cells)
    sites = np.zeros((0, box.dim + 1), dtype=np.int64) if cells is None else cells.sites
    point_numbers = _vertex_numbers(comm, sites, box.num_cells)
    return None if cells is None else replace(cells.description, point_numbers=point_numbers)


def _first_seeds(comm: Comm, box: VoronoiBox) -> tuple[Ints, Floats]:
    """Let rank 0 draw and number the seeds, and give each rank those in one part of the box."""
    drawn = on_root(comm, box.random_seeds)
    x = np.zeros((0, box.dim)) if drawn is None else drawn
    route = Route(comm, ranks_by_position(comm, x, np.ones(len(x))))
    return route.send(np.arange(len(x))), route.send(x)


def _with_neighbours(
    comm: Comm,
    box: VoronoiBox,
    numbers: Ints,
    x: Floats,
    work: Callable[[Seeds], tuple[_T, Floats]],
) -> _T | None:
    """Do some work on this rank's seeds, together with all seeds that can shape their cells.

    Args:
        comm: The ranks.
        box: The box.
        numbers: The numbers of this rank's seeds, sorted.
        x: The coordinates of these seeds.
        work: A function that returns its result, and the radius of each of the own cells.

    Returns:
        The result, or None on a rank without seeds.
    """
    result, settled = None, len(x) == 0
    margin = _MARGIN * box.spacing
    while on_any_rank(comm, not settled):
        low = x.min(axis=0, initial=np.inf) - margin
        high = x.max(axis=0, initial=-np.inf) + margin
        sent, ranks = ranks_of_boxes(comm, x, x, (low, high))
        route = Route(comm, ranks)
        known, near = route.send(numbers[sent]), route.send(x[sent])
        with collective(comm):
            if not settled:
                order = np.argsort(known, kind="stable")
                own = np.flatnonzero(route.sources[order] == comm.rank)
                result, radii = work(Seeds(known[order], near[order], own))
                ends = (x + np.multiply.outer([-2, 2], radii)[..., None]).clip(-box.half, box.half)
                settled = comm.size == 1 or bool(((ends >= low) & (ends <= high)).all())
        margin *= 2
    return result


def _vertex_numbers(comm: Comm, sites: Ints, num_cells: int) -> Ints:
    """Number the vertices of all ranks in the order of their sites, which start with a seed."""
    if comm.size == 1:
        return np.arange(len(sites))
    route = Route(comm, sites[:, 0] * comm.size // num_cells)
    columns = route.send(sites).T
    first, numbers = classify(columns[0] * (num_cells + 6) + columns[1], *columns[2:])
    return route.reply(first_index(comm, len(first)) + numbers)
