"""The means of polynomials over regions."""

import numpy as np

from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.util.arrays import Floats, Ints


def legendre_means(regions: Regions, ids: Ints, degree: int) -> Floats:
    """Average the Legendre products of :attr:`.Regions.inertia_boxes` over cells or flat facets.

    Returns:
        An array of the shape ``(n, modes)``.
    """
    size = dimension(regions.dim, degree)
    means = np.empty((len(ids), size))
    for (rows, _), offsets, weights, *_ in regions.rules(ids, degree, size):
        table = regions.inertia_boxes.legendre(
            degree, ids[rows], regions.origin[ids[rows]], offsets
        )
        means[rows] = (table @ weights[..., None])[..., 0]
    return means
