"""Backgrounds of second and higher order: the shapes of their cells, and how to make one."""

from dataclasses import replace
from itertools import chain, repeat
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.cells import any_nonaffine, find_defects, warped
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS, extents
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, lengths
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.compat import geometry_dofmap
from dolfinx_stvem.util.parallel import Halo, fetch, first_row, num_local, on_any_rank, reduce

#: What is left of the bulge of a cell that folds over, after each attempt to unfold it.
_UNFOLDING = (0.9, 0.8, 0.7, 0.6, 0.5, 0.5)

_FOLDED = (
    "{count} curved cell(s) fold over, such as the one at {place}. They are made flatter until "
    "they do not, which moves the boundary there. Refine the mesh, or untangle it, in Gmsh with "
    "Mesh.HighOrderOptimize = 1."
)
_BOWED = (
    "{count} curved cell(s) bend by more than their thickness, such as the one at {place}. "
    "Polynomials cannot follow a temperature across such a cell, so they are taken as straight. "
    "To keep them curved, make them shorter along the bend."
)


def cell_pieces(mesh: Mesh) -> Pieces:
    """Return the shapes of the cells that this rank owns. This is collective."""
    corners = bg.cell_corners(mesh)
    affine = not on_any_rank(mesh.comm, any_nonaffine(corners))
    pieces = Pieces(Map(bg.cell_name(mesh)), corners, warped(corners), affine)
    element = _coordinate_element(mesh)
    if element.degree == 1:
        return pieces

    straight = pieces.map.push_forward(corners, element.points)
    bulges = _bulges(mesh, straight)
    if not on_any_rank(mesh.comm, bulges):
        return pieces
    kind = Map(pieces.map.cell, element.degree)
    weights = element.tabulate(0, kind.nodes)[0, ..., 0]
    weights = np.where(np.abs(weights - weights.round()) < 1e-13, weights.round(), weights)
    bulges = _repair_bulges(mesh, kind, weights, straight, bulges)
    curved = pieces.curved | bulges.any(axis=(1, 2))
    return Pieces(kind, weights @ (straight + bulges), curved, affine)


def _coordinate_element(mesh: Mesh) -> Any:
    """Return the element of the mesh's geometry, in double precision."""
    domain: Any = mesh.ufl_domain()
    given = domain.ufl_coordinate_element().basix_element
    return basix.create_element(
        given.family, given.cell_type, given.degree, given.lagrange_variant, given.dpc_variant
    )


def _bulges(mesh: Mesh, straight: Floats) -> Floats:
    """Return how far each node of each cell is from its straight place. Noise counts as zero."""
    x = bg.coordinates(mesh)
    bulges = x[geometry_dofmap(mesh)[: len(straight)]] - straight
    # The threshold is the same for all cells, so that neighbours agree on their common nodes.
    smallest = reduce(mesh.comm, extents(straight).min(initial=np.inf), MPI.MIN)
    largest = reduce(mesh.comm, np.abs(x).max(initial=0), MPI.MAX)
    noise = FLATNESS * smallest + 4 * np.finfo(mesh.geometry.x.dtype).eps * largest
    return bulges * (lengths(bulges) > noise)[..., None]


def _repair_bulges(
    mesh: Mesh, kind: Map, weights: Floats, straight: Floats, bulges: Floats
) -> Floats:
    """Flatten the cells that fold over, straighten the bowed cells, and warn of both kinds."""
    layout = mesh.geometry.index_map()
    nodes = geometry_dofmap(mesh)[: len(straight)]
    halo = Halo(layout)

    def nodes_of(cells: Ints) -> Bools:
        counts = halo.add(np.bincount(nodes[cells].ravel(), minlength=num_local(layout)))
        return (counts > 0)[nodes, None]

    for attempt, factor in enumerate(chain(_UNFOLDING, repeat(0))):
        cells = np.flatnonzero(bulges.any(axis=(1, 2)))
        folded, bowed = (
            cells[some] for some in find_defects(kind, weights @ (straight[cells] + bulges[cells]))
        )
        if not on_any_rank(mesh.comm, len(folded) + len(bowed)):
            break
        if attempt == 0:
            _warn_of_cells(mesh, straight[folded], _FOLDED)
            _warn_of_cells(mesh, straight[bowed], _BOWED)
        bulges = bulges * np.where(nodes_of(folded), factor, 1) * ~nodes_of(bowed)
    return bulges


def _warn_of_cells(mesh: Mesh, nodes: Floats, message: str) -> None:
    """Warn of some cells, if any rank has one."""
    if count := mesh.comm.allreduce(len(nodes)):
        place = first_row(mesh.comm, nodes).mean(axis=0)
        warn(message.format(count=count, place=place), UserWarning)


def bend(mesh: Mesh, marks: bg.Marks, degree: int, nodes: Floats) -> tuple[Mesh, bg.Marks]:
    """Make a curved copy of a straight mesh without ghosts, which becomes its skeleton.

    Args:
        mesh: The straight mesh.
        marks: The marks of the mesh. If they have a skeleton, it is kept.
        degree: The degree of the new cells.
        nodes: The nodes of the new cells. A node on which neighbours disagree goes to their mean.
    """
    kind = Map(bg.cell_name(mesh), degree)
    variant = basix.LagrangeVariant.equispaced
    space = fem.functionspace(mesh, basix.ufl.element("P", kind.cell, degree, variant))
    dofs = space.dofmap.list
    layout = space.dofmap.index_map
    x = bg.mean_over_cells(layout, dofs, nodes)[: layout.size_local]
    cells = layout.local_to_global(dofs.ravel()).reshape(dofs.shape)
    if marks.skeleton is None:
        marks = replace(marks, skeleton=bg.cell_corners(mesh))
    return bg.create(mesh.comm, kind, cells, x, np.full(len(cells), mesh.comm.rank), marks)


def move(mesh: Mesh, destinations: Ints, marks: bg.Marks) -> tuple[Mesh, bg.Marks]:
    """Send each cell to a rank. If none has to move, the result is ``mesh`` itself."""
    if not on_any_rank(mesh.comm, destinations != mesh.comm.rank):
        return mesh, marks
    indices, x = bg.global_nodes(mesh)
    cells = indices[bg.cell_nodes(mesh)]
    moved, marks = bg.create(mesh.comm, Map(bg.cell_name(mesh)), cells, x, destinations, marks)
    if _coordinate_element(mesh).degree == 1:
        return moved, marks
    pieces = cell_pieces(mesh)
    nodes = fetch(mesh.comm, pieces.nodes, bg.original_cells(moved))
    return bend(moved, marks, pieces.map.degree, nodes)
