"""Polytopal meshes that rank 0 describes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.geometry.clustering.clusters import partition
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.geometry.tessellation.curved import curved_simplices
from dolfinx_stvem.geometry.tessellation.tessellate import tessellate
from dolfinx_stvem.geometry.voronoi.centroidal import voronoi
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.shares.migration import migrate, unite
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.curved import bend
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Floats, Ints, sum_rows
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import Comm, fetch, on_root, sharing_warnings
from dolfinx_stvem.util.timing import stage


def create_polytopal(
    comm: Comm,
    points: npt.ArrayLike,
    cells: Sequence[Any] | Array,
    *,
    cell_tags: npt.ArrayLike | None = None,
) -> PolytopalMesh:
    """Make a mesh from lists of points and cells. Only the arrays of rank 0 are read.

    Args:
        comm: The ranks that share the mesh.
        points: The coordinates, shape ``(n, dim)``.
        cells: For each cell a pair of vertices (1D), a loop of vertices (2D) or a list of such
            loops (3D), in any orientation.
        cell_tags: One integer for each cell.

    Returns:
        The mesh, shared out among the ranks.

    Raises:
        ValueError: If a cell is not a valid polytope, or the cells do not fit together.
    """
    return distribute(comm, lambda: describe(points, cells, cell_tags))


def create_voronoi(
    comm: Comm,
    num_cells: int,
    *,
    dim: int = 2,
    box: npt.ArrayLike | None = None,
    lloyd: int = 10,
    seed: int = 0,
) -> PolytopalMesh:
    """Make a Voronoi mesh of a box. It is the same on any number of ranks.

    Args:
        comm: The ranks that share the mesh.
        num_cells: The number of cells.
        dim: The space dimension.
        box: The lowest and the highest corner. The default is the unit box.
        lloyd: The number of Lloyd iterations, which make the cells rounder.
        seed: The seed of the random points.

    Returns:
        The mesh. Its sides have the facet tags 1 to ``2 * dim``, named left, right, bottom, top,
        back and front.
    """
    return distribute(comm, lambda: voronoi(num_cells, dim, box, lloyd, seed))


def distribute(comm: Comm, make: Callable[[], Description], source: str = "") -> PolytopalMesh:
    """Let rank 0 describe a mesh, and share its polytopes out among the ranks.

    Args:
        comm: The ranks.
        make: A function that returns the description. Only rank 0 calls it.
        source: The text that goes before the message if the cells do not form a mesh.
    """
    instance_of("comm", comm, Comm, "The first argument is a communicator such as MPI.COMM_WORLD.")
    with sharing_warnings(comm):
        with stage("mesh"):
            share = on_root(comm, make)
        return from_shares(comm, share, source)


def from_shares(comm: Comm, share: Description | None, source: str = "") -> PolytopalMesh:
    """Make a mesh of the cells that the ranks bring. This is collective."""
    with stage("mesh"):
        share = unite(comm, share)
        tagged = sum(map(len, share.facet_groups.values()))
        whole = migrate(comm, share, np.zeros(share.num_cells, int), np.zeros(tagged, int))
        partitioned = on_root(comm, lambda: _partition(whole, comm.size, source))
        kind, marks = comm.bcast(partitioned and (partitioned.map, _emptied(partitioned.marks)))
        if partitioned is None:
            none = NO_INDICES
            rows = none.reshape(0, kind.dim + 1)
            nodes = np.zeros((0, *kind.nodes.shape))
            partitioned = _Partition(rows, np.zeros((0, kind.dim)), none, marks, kind, nodes)
        background, marks = bg.create(
            comm,
            Map(kind.cell),
            partitioned.simplices,
            partitioned.points,
            partitioned.ranks,
            partitioned.marks,
        )
        if kind.degree > 1:
            nodes = fetch(comm, partitioned.nodes, bg.original_cells(background))
            background, marks = bend(background, marks, kind.degree, nodes)
        del partitioned
        return PolytopalMesh(MeshData(Background(background, marks)))


def _emptied(marks: bg.Marks) -> bg.Marks:
    """Return the marks of a rank that has none of the cells."""
    rows = NO_INDICES.reshape(0, marks.faces.shape[1])
    return replace(marks, labels=NO_INDICES, cell_codes=NO_INDICES, facet_codes=rows, faces=rows)


class _Partition(NamedTuple):
    """The simplices of a whole mesh, their points, the rank of each, and their marks.

    If the map has a higher degree, ``nodes`` holds the nodes of each simplex.
    """

    simplices: Ints
    points: Floats
    ranks: Ints
    marks: bg.Marks
    map: Map
    nodes: Floats


def _partition(description: Description, ranks: int, source: str) -> _Partition:
    """Cut the polytopes into simplices, and give each rank about equally many."""
    try:
        mesh = tessellate(description)
    except ValueError as error:
        raise ValueError(f"{source}{error}") from None
    count = len(description.cell_offsets) - 1
    cell_tags, cell_codes = Tags.from_groups(description.cell_groups, description.cell_names, count)
    # The last code stays 0, for the facets inside polytopes.
    facet_tags, face_codes = Tags.from_groups(
        mesh.face_groups, description.facet_names, mesh.faces.max() + 2
    )
    sizes = np.bincount(mesh.polytopes).astype(float)
    centres = sum_rows(mesh.polytopes, mesh.points[mesh.simplices[:, 0]], count) / sizes[:, None]
    owners = partition(centres, sizes, ranks)
    # DOLFINx puts facet i of an interval at vertex i, and that of other simplices opposite to it.
    faces = mesh.faces[:, ::-1] if mesh.points.shape[1] == 1 else mesh.faces
    marks = bg.Marks(
        description.numbers_of_cells[mesh.polytopes],
        cell_codes[mesh.polytopes],
        face_codes[faces],
        faces,
        cell_tags,
        facet_tags,
        axisymmetric=description.axisymmetric,
    )
    degree, nodes = (
        curved_simplices(mesh, description.curved) if description.curved else (1, np.zeros(0))
    )
    kind = Map(SIMPLICES[mesh.points.shape[1]], degree)
    return _Partition(mesh.simplices, mesh.points, owners[mesh.polytopes], marks, kind, nodes)
