"""Split polytopes of any shape, and even out the load of the ranks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.clusters import bisect, cluster, components
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.background import adjacency, centres_and_volumes
from dolfinx_stvem.mesh.selection import Marker, with_markers
from dolfinx_stvem.mesh.subdivision import subdivide, triangulate
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, sum_rows
from dolfinx_stvem.util.parallel import Comm, fetch, rank_offsets
from dolfinx_stvem.util.timing import stage

#: A simplex is refined if it spans more than this share of its polytope.
_COARSE = 0.6

#: The ranks are left as they are while none has more than this multiple of the mean load.
_IMBALANCE = 1.1

#: Each rank's cells move in about this many lumps.
_LUMPS = 64


def refine(
    mesh: PolytopalMesh, chosen: Bools, costs: Floats, markers: Iterable[Marker] = ()
) -> tuple[PolytopalMesh, Ints]:
    """Split some polytopes into up to ``2 ** dim`` connected ones. This is collective.

    Their neighbours keep their shape and gain facets.

    Args:
        mesh: The mesh.
        chosen: Whether to split each polytope of this rank.
        costs: The work that each polytope, and later each of its parts, causes.
        markers: Markers that shall select the same boundary on the new mesh.

    Returns:
        The new mesh, and the parent of each of its polytopes, by its position over all ranks.
    """
    comm = mesh.comm
    with stage("refinement"):
        marks = replace(with_markers(mesh, markers), labels=mesh._polytopes)
        background, marks = triangulate(mesh.background, marks)
        corners = bg.cell_corners(background)
        spans = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        coarse = chosen[marks.labels] & (spans > _COARSE * mesh._diameters[marks.labels])
        background, marks = subdivide(background, marks, coarse)

        pairs = adjacency(background)
        centres, volumes = centres_and_volumes(background)
        bodies = components(pairs, marks.labels)
        parts = np.where(chosen[marks.labels[classify(bodies)[0]]], 2**mesh.dim, 1)
        children = cluster(pairs, centres, volumes, bodies, parts)
        first = classify(children)[0]
        parents = marks.labels[first]

        destinations = _balance(comm, centres[first], costs[parents])[children]
        marks = replace(marks, labels=rank_offsets(comm, len(first))[comm.rank] + children)
        refined = PolytopalMesh(*bg.move(background, destinations, marks))
        start = rank_offsets(comm, mesh.num_cells)[comm.rank]
        return refined, fetch(comm, start + parents, refined._labels)


def _balance(comm: Comm, points: Floats, costs: Floats) -> Ints:
    """The rank of each polytope."""
    loads = np.array(comm.allgather(costs.sum()))
    if loads.max() <= _IMBALANCE * loads.mean():
        return np.full(len(points), comm.rank)
    together = np.zeros(len(points), dtype=np.int64)
    lumps = classify(bisect(points, costs, together, np.array([_LUMPS])))[1]
    rows = sum_rows(
        lumps, np.column_stack([points * costs[:, None], costs]), lumps.max(initial=-1) + 1
    )
    table = np.vstack(comm.allgather(rows))
    centres = table[:, :-1] / table[:, -1:]
    weights = table[:, -1]
    ranks = bisect(centres, weights, np.zeros(len(table), dtype=np.int64), np.array([comm.size]))
    return ranks[rank_offsets(comm, len(rows))[comm.rank] + lumps]
