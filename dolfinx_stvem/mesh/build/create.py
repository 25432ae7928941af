"""Polytopal meshes from lists of cells, which one rank or all ranks bring."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy.typing as npt

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.geometry.voronoi.centroidal import VoronoiBox
from dolfinx_stvem.mesh.build.voronoi import voronoi
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.shares.migration import unite
from dolfinx_stvem.mesh.shares.support import create_support
from dolfinx_stvem.mesh.shares.tessellate import tessellate
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, check_comm, on_any_rank, on_root, sharing_warnings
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
    check_comm(comm)
    with stage("mesh"):
        share = on_root(comm, lambda: describe(points, cells, cell_tags))
    return from_shares(comm, share)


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

    Each rank makes only its own cells. Only the arguments of rank 0 are read.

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

    Raises:
        MemoryError: If the mesh cannot fit into the memory.
    """
    check_comm(comm)
    with stage("mesh"):
        checked = on_root(comm, lambda: VoronoiBox(num_cells, dim, box, lloyd, seed))
        share = voronoi(comm, comm.bcast(checked))
    mesh = from_shares(comm, share)
    facets = unwrap(mesh).facets
    if on_any_rank(comm, facets.codes[facets.boundary] == 0):
        raise ValueError(
            "Round-off leaves it open which Voronoi cells are neighbours, so that some of them do "
            "not fit together. Use another random seed, or a box that is less long and thin."
        )
    return mesh


def from_shares(comm: Comm, share: Description | None, source: str = "") -> PolytopalMesh:
    """Make a mesh of the cells that the ranks bring. This is collective.

    The mesh, its warnings and its errors do not depend on which rank brings which cell.

    Args:
        comm: The ranks.
        share: Some of the cells and tagged facets, with the numbers of the cells and points in the
            whole mesh. A rank that has none may pass None.
        source: The text that goes before the message if the cells do not form a mesh.
    """
    with stage("mesh"):
        try:
            with sharing_warnings(comm):
                facets, simplices = tessellate(comm, unite(comm, share))
        except ValueError as error:
            raise ValueError(f"{source}{error}") from None
        support = create_support(comm, facets, simplices)
        del facets, simplices
        return PolytopalMesh(MeshData(support))
