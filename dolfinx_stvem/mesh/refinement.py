"""The splitting of polytopes of any shape, and the balancing of the ranks' loads."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.maps import Map
from dolfinx_stvem.geometry.cells import centres_and_volumes
from dolfinx_stvem.geometry.clusters import cluster, components, partition
from dolfinx_stvem.geometry.simplices import split
from dolfinx_stvem.geometry.skeleton import cut, reference_points, simplex_degree
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.curved import bend, move
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.selection import Marker, with_markers
from dolfinx_stvem.mesh.subdivision import subdivide, triangulate
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, lengths, sum_rows
from dolfinx_stvem.util.parallel import Comm, fetch, first_index
from dolfinx_stvem.util.timing import stage

#: A simplex is refined if it spans more than this share of its polytope.
_COARSE = 0.6

#: The ranks are left as they are while none has more than this multiple of the mean load.
_IMBALANCE = 1.1

#: Each rank's polytopes move in about this many groups.
_GROUPS = 64


def refine(
    mesh: MeshData, chosen: Bools, costs: Floats, markers: Iterable[Marker] = ()
) -> tuple[MeshData, Ints]:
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
        background, marks = _finer_background(mesh, chosen, markers)

        pairs = bg.adjacency(background)
        centres, volumes = centres_and_volumes(bg.skeleton(background, marks))
        bodies = components(pairs, marks.labels)
        parts = np.where(chosen[marks.labels[classify(bodies)[0]]], 2**mesh.dim, 1)
        children = cluster(pairs, centres, volumes, bodies, parts)
        first = classify(children)[0]
        parents = marks.labels[first]

        destinations = _balance(comm, centres[first], costs[parents])[children]
        marks = replace(marks, labels=first_index(comm, len(first)) + children)
        refined = MeshData(*move(background, destinations, marks), merge_facets=mesh.merge_facets)
        start = first_index(comm, mesh.num_cells)
        return refined, fetch(comm, start + parents, refined.labels)


def _finer_background(
    mesh: MeshData, chosen: Bools, markers: Iterable[Marker]
) -> tuple[Mesh, bg.Marks]:
    """Refine the background under some polytopes. The labels are the polytopes of this rank."""
    skeleton = mesh.skeleton
    polytopes = mesh.polytopes.repeat(split(skeleton[:0]).shape[1])
    background, marks = triangulate(mesh.background, with_markers(mesh, markers))
    corners = bg.cell_corners(background)
    spans = lengths(corners[:, :, None] - corners[:, None]).max(axis=(1, 2))
    owners = polytopes[marks.labels]
    coarse = chosen[owners] & (spans > _COARSE * mesh.diameters[owners])
    background, marks = subdivide(background, marks, coarse)
    parents = marks.labels
    marks = replace(marks, labels=polytopes[parents])

    kind = mesh.cells.pieces.map
    if kind.degree == 1:  # curved tetrahedra would be slow, so a warped face becomes four triangles
        return background, marks
    straight, images = cut(mesh.shapes, skeleton, simplex_degree(kind))
    places = Map(images.map.cell).push_forward(bg.cell_corners(background), images.map.nodes)
    reference = reference_points(straight[parents], places - straight[parents, :1])
    nodes = images.map.push_forward(images.nodes[parents], reference)
    return bend(background, marks, images.map.degree, nodes)


def _balance(comm: Comm, points: Floats, costs: Floats) -> Ints:
    """Choose a rank for each polytope, so that all ranks have about the same cost."""
    loads = np.array(comm.allgather(costs.sum()))
    if loads.max() <= _IMBALANCE * loads.mean():
        return np.full(len(points), comm.rank)
    first, group = classify(partition(points, costs, _GROUPS))
    moments = sum_rows(group, np.column_stack([points * costs[:, None], costs]), len(first))
    moments = np.vstack(comm.allgather(moments))
    ranks = partition(moments[:, :-1] / moments[:, -1:], moments[:, -1], comm.size)
    return ranks[first_index(comm, len(first)) + group]
