"""The check that the polynomials of bent cells have followed the temperature across them."""

import numpy as np

from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.util.arrays import Floats, lengths
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import extremes, first_row, on_any_rank

#: The user is warned if a polynomial misses its facets by this share of the temperature's range.
_SHARE = 0.05


def bent_cell_warnings(solution: Iterate) -> AccuracyWarnings:
    """Compare the polynomial of each thin, bent cell with its facets. This is collective.

    The moments on the facets follow the shape of a cell, which its polynomial may be unable to.
    """
    context = solution.equations.context
    space = solution.equations.space
    mesh, thin = space.mesh, space.thin
    if thin is None or not on_any_rank(mesh.comm, thin.bent):
        return {}
    potential = solution.fields.potential
    vector = SlabVector(potential.cells, padded(potential.facets))
    misfits = np.zeros(mesh.num_cells)
    for batch in context.batches:
        if batch.misfit is not None:
            rows = apply(batch.misfit, batch.local(vector))
            misfits[batch.place.cells] = lengths(rows.reshape(len(rows), -1))
    misfits *= thin.bent

    low, high = _range(solution)
    _, worst = extremes(mesh.comm, misfits)
    if worst <= _SHARE * (high - low) + 1e-7 * (abs(context.offset) + max(-low, high)):
        return {}
    place = first_row(mesh.comm, mesh.cells.centroids[misfits == worst])
    return {
        "bent cells": (
            f"Thin cells bend too much for their degree, as at {coordinates(place)}. Their "
            "polynomials cannot follow the temperature across them, and miss it by about "
            f"{worst / max(high - low, worst):.0%} of its range. Make the cells shorter along the "
            "bend, use more layers of cells, or raise the degree to 3 or more."
        )
    }


def _range(solution: Iterate) -> tuple[Floats, Floats]:
    """Estimate the range of the potential from the cells and from the given temperatures.

    The other facets are left out. Small ones can lie far outside the range if cells bend too much.
    """
    space = solution.equations.space
    moments = space.moments
    off_axis = (space.mesh.facets.regions.measures > 0).repeat(moments.counts)
    given = solution.equations.conditions.fixed & moments.constant & off_axis
    polynomials = solution.fields.potential.cells[:, 0]
    means = polynomials[:, 0]
    amplitudes = np.sqrt(3) * lengths(polynomials[:, 1:])  # exact for a linear profile in a box
    values = means - amplitudes, means + amplitudes, solution.unknowns.facets[given]
    return extremes(space.mesh.comm, np.concatenate(values))
