"""Cells that are thin in the metric of the conductivity: the remedies, or else a warning."""

from collections.abc import Callable

import numpy as np

from dolfinx_stvem.materials.cell_shapes import (
    PrincipalAxes,
    aspect_ratios,
    bends,
    side_normals,
    warps,
)
from dolfinx_stvem.materials.layers import FacetConductances
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.staggered import staggering
from dolfinx_stvem.mesh.bodies import side_by_side
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.thin import ILL_CONDITIONED, THIN, ThinCells
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import extremes, first_row, on_any_rank

#: Beyond this aspect ratio, a scheme that measures a cell by its diameter loses its accuracy.
_TOO_THIN = 8.1

#: No convex cell of a dimension has a larger bend than this.
_CONVEX = {2: 1.7, 3: 2.4}

#: Up to this bend, a cell is merely jagged or not convex, and its aspect ratio describes it.
_JAGGED = 6

#: A cell is bent if a facet leaves its plane by more than this share of the cell's thickness.
_WARPED = 0.26


def fit_to_shapes(
    space: Discretisation, medium: Medium, conductances: Callable[[], FacetConductances]
) -> Discretisation:
    """Return the space to solve in, which treats thin cells by their shapes. This is collective.

    Args:
        space: The user's space.
        medium: The coefficients.
        conductances: It returns the conductances of the conditions. It is called on all ranks if
            there are staggered cells.
    """
    mesh, comm = space.mesh, space.mesh.comm
    if not space.scheme.handles_thin_cells or mesh.dim == 1:
        return space
    normals = side_normals(space)
    bend = bends(space, normals)
    ratios = _unbent_ratios(space, medium, bend)
    # A law may make its cells thin in any direction at any time, and has its own form for that.
    thin = (ratios > THIN) & ~medium.matrix_laws
    raised = thin | medium.matrix_laws
    if not on_any_rank(comm, raised):
        return space
    warp = warps(space, normals)
    bent = thin & ((bend > _CONVEX[mesh.dim]) | (warp > _WARPED))
    axes = PrincipalAxes(space, medium, normals, np.flatnonzero(thin))
    staggered = staggering(mesh, medium, axes, conductances)
    # At the degree 0, the weak ties of a facet that is not flat would carry all of a source.
    weakly_tied = thin & (warp > 0) & (space.degrees == 0) & ~staggered.one_sided
    shapes = ThinCells(
        ratios=ratios,
        raised=raised,
        lifted=bent | weakly_tied,
        bent=bent & (ratios > _TOO_THIN),
        ill_conditioned=on_any_rank(comm, ratios > ILL_CONDITIONED),
        **staggered._asdict(),
    )
    return space.with_thin_cells(shapes)


def thin_cell_warnings(space: Discretisation, medium: Medium) -> AccuracyWarnings:
    """Say on all ranks if the cells of a fitted space are too thin for its scheme.

    A sliver among round cells does no harm, since those limit the accuracy around it anyway.
    """
    mesh = space.mesh
    if space.scheme.handles_thin_cells or mesh.dim == 1:
        return _locking_warnings(mesh, space.thin) if space.thin else {}
    ratios = _unbent_ratios(space, medium, bends(space, side_normals(space)))
    thin = ratios > _TOO_THIN
    count = mesh.comm.allreduce(int(thin.sum()))
    if not side_by_side(mesh, thin) and count < mesh.num_cells_global:
        return {}
    _, worst = extremes(mesh.comm, ratios)
    return {
        "thin cells": (
            f"{count} of {mesh.num_cells_global} cells are too thin for the {space.scheme.name} "
            f"scheme: in the metric of the conductivity, they are up to {worst:.3g} times as long "
            'as they are thick, and the result can be wrong by factors. Use scheme="tensor", which '
            "is made for such cells."
        )
    }


def _locking_warnings(mesh: MeshData, shapes: ThinCells) -> AccuracyWarnings:
    locking = shapes.locking
    if not side_by_side(mesh, locking):
        return {}
    count = mesh.comm.allreduce(int(locking.sum()))
    _, worst = extremes(mesh.comm, shapes.ratios[locking])
    place = first_row(mesh.comm, mesh.cells.centroids[locking & (shapes.ratios == worst)])
    return {
        "locking": (
            f"{count} of {mesh.num_cells_global} cells are thin and do not line up with their "
            f"neighbours, as at {coordinates(place)}. In the metric of the conductivity, they are "
            f"up to {worst:.3g} times as long as they are thick. They lock, since they are thin in "
            "two directions, have merged facets, or lie where a layer is held from both sides in "
            "turn. So a temperature that varies along them can be wrong by factors. Use an "
            "extruded mesh or shorter cells, or compare with a higher degree."
        )
    }


def _unbent_ratios(space: Discretisation, medium: Medium, bend: Floats) -> Floats:
    """Return the aspect ratios, without letting a strong bend pass for thickness."""
    return aspect_ratios(space, medium) * np.maximum(bend / _JAGGED, 1)
