"""Cells that are thin in the metric of the conductivity: the remedy, or else a warning."""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Halo, extremes, on_any_rank

#: Beyond this aspect ratio, a cell's facets get the degree of its field. Otherwise the terms of
#: highest degree along the cell have no moments on its long facets, and decay far too slowly.
_RAISED_FROM = 3.1

#: Beyond this aspect ratio, a scheme that measures a cell by its diameter loses its accuracy.
_TOO_THIN = 8.1


def aspect_ratios(space: Discretisation, medium: Medium) -> Floats:
    """Return the ratio of the longest to the shortest axis of each cell, in the metric ``κ⁻¹``."""
    slopes = space.basis.slopes
    rates = np.linalg.eigvalsh(transposed(slopes) @ medium.conductivity.means @ slopes)
    return np.sqrt(rates[:, -1] / np.maximum(rates[:, 0], 1e-30 * rates[:, -1]))


def fit_to_shapes(space: Discretisation, medium: Medium) -> Discretisation:
    """Return the space to solve in, which may have more moments around thin cells."""
    if not space.scheme.handles_thin_cells:
        return space
    thin = aspect_ratios(space, medium) > _RAISED_FROM
    return space.with_raised_facets(thin) if on_any_rank(space.mesh.comm, thin) else space


def thin_cell_warnings(space: Discretisation, medium: Medium) -> AccuracyWarnings:
    """Say on all ranks if the cells are too thin for the scheme.

    A sliver among round cells does no harm, since those limit the accuracy around it anyway.
    """
    if space.scheme.handles_thin_cells:
        return {}
    mesh = space.mesh
    ratios = aspect_ratios(space, medium)
    thin = ratios > _TOO_THIN
    sides = mesh.facets.of_cells
    thin_sides = np.bincount(sides.values, thin[sides.rows], len(mesh.facets.regions))
    side_by_side = Halo(mesh.facets.layout).add(thin_sides) > 1
    count = mesh.comm.allreduce(int(thin.sum()))
    if not on_any_rank(mesh.comm, side_by_side) and count < mesh.num_cells_global:
        return {}
    _, worst = extremes(mesh.comm, ratios)
    return {
        "thin cells": (
            f"{count} of {mesh.num_cells_global} cells are too thin for the {space.scheme.name} "
            f"scheme: in the metric of the conductivity, they are up to {worst:.3g} times as long "
            'as they are thick, and the result can be wrong by factors. Use scheme="tensor", which '
            "is right on such cells."
        )
    }
