"""The principal axes of regions, and the boxes along them that hold the regions."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.util.arrays import Floats, Ragged, dot


class PrincipalAxes(NamedTuple):
    """The ``gdim`` principal axes of some regions. The first is the normal of a flat facet.

    Attributes:
        centres: The centroids, measured from the origins.
        axes: The axes, as in :class:`Frames`.
        shifts: The shifts, as in :class:`Frames`.
        variances: The variance of each coordinate of the frame.
    """

    centres: Floats
    axes: Floats
    shifts: Floats
    variances: Floats


def principal_axes(
    pieces: Pieces,
    members: Ragged,
    origins: Floats,
    normals: Floats,
    centres: Floats,
    covariances: Floats,
) -> PrincipalAxes:
    """Find the axes of some regions, and scale them so that each region fits the unit box.

    Args:
        pieces: The pieces of all regions.
        members: The pieces of each of these regions.
        origins: A point of each region.
        normals: The unit normal of each flat facet, and zeros for other regions.
        centres: The centroids, measured from the origins.
        covariances: The second moments about the centroids.
    """
    gdim = pieces.gdim
    # Squares and cubes have no principal axes: a slight bias picks the coordinate axes.
    inertia = covariances * (1 + 1e-6 * np.diag(np.arange(gdim)))
    size = np.trace(inertia, axis1=1, axis2=2)[:, None, None]
    inertia -= size * normals[:, :, None] * normals[:, None]
    unit = transposed(np.linalg.eigh(inertia)[1])
    oblique = np.exp(np.arange(gdim))  # a direction that settles the sign of each axis
    unit *= np.where(unit @ oblique < 0, -1, 1)[..., None]

    counts, starts = members.counts, members.offsets[:-1]
    nodes = pieces.columns(members.values) - origins.T.repeat(counts, axis=1)
    along = np.einsum("ajm,njm->nam", unit.transpose(1, 2, 0).repeat(counts, axis=2), nodes)
    low = np.minimum.reduceat(along.min(axis=0), starts, axis=1).T.copy()
    length = np.maximum.reduceat(along.max(axis=0), starts, axis=1).T.copy() - low
    length = np.maximum(length, 1e-15 * length.max(axis=1, keepdims=True))
    length[length == 0] = 1  # a point
    axes = unit / length[..., None]
    return PrincipalAxes(centres, axes, -low / length, dot(axes @ covariances, axes))
