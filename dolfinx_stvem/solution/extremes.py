"""The maxima of the cells' polynomials, in the cells or on their facets.

A bound on each polynomial rules most cells out. Each piece of the others is the image of the unit
box, on which :mod:`~dolfinx_stvem.element.box_maxima` finds the maximum.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.box_maxima import SLACK, box_grid, raise_maxima
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks


class Places(NamedTuple):
    """Some cells or facets, each with the cell whose polynomial is read on it.

    Attributes:
        regions: All cells, or all facets.
        ids: The region of each place.
        cells: The cell of each place.
    """

    regions: Regions
    ids: Ints
    cells: Ints


def largest(
    space: Discretisation, polynomials: Floats, threshold: Floats | float, exact: bool
) -> Floats:
    """Return the maximum of each cell's polynomial, or a bound on it below the threshold.

    Args:
        space: It has the cells and their basis.
        polynomials: The coefficients ``(cells, modes)``.
        threshold: The value below which a bound is enough.
        exact: If False, the largest value on a grid in each piece stands for the maximum.
    """
    series = space.basis.to_legendre(polynomials[:, None])[:, 0]
    maxima = _bounds(space.basis, series)
    cells = np.flatnonzero(maxima > threshold)
    if len(cells):
        maxima[cells] = -np.inf
        places = Places(space.mesh.cells, cells, cells)
        _search(space.basis, places, series[cells], cells, maxima, exact)
    return maxima


def overall_maxima(basis: Basis, places: Places, polynomials: Floats) -> Floats:
    """Return the maximum over all places of each of ``k`` fields ``(places, k, modes)``."""
    count = polynomials.shape[1]
    maxima = np.full(count, -np.inf)
    if len(places.ids) == 0:
        return maxima
    series = basis.to_legendre(polynomials, places.cells)
    bounds = _bounds(basis, series)

    def search(rows: Ints, fields: Ints) -> None:
        some = Places(places.regions, places.ids[rows], places.cells[rows])
        _search(basis, some, series[rows, fields], fields, maxima, exact=True)
        bounds[rows, fields] = -np.inf

    search(bounds.argmax(axis=0), np.arange(count))  # the likeliest place rules out most others
    search(*np.nonzero(bounds > maxima + SLACK * np.abs(maxima)))
    return maxima


def _bounds(basis: Basis, series: Floats) -> Floats:
    """Bound Legendre series from above, in the box around their cell."""
    peaks = np.sqrt(2 * exponents(basis.frames.axes.shape[1], basis.degree) + 1).prod(axis=1)
    return series[..., 0] + np.abs(series[..., 1:]) @ peaks[1:]


def _search(
    basis: Basis, places: Places, series: Floats, slots: Ints, maxima: Floats, exact: bool
) -> None:
    """Raise ``maxima[slots[i]]`` to the maximum of the Legendre series ``i`` on the place ``i``."""
    pieces = places.regions.pieces
    members = places.regions.members.take(places.ids)
    owners = members.rows
    for curved in (False, True):
        chosen = np.flatnonzero(pieces.curved[members.values] == curved)
        if len(chosen) == 0:
            continue
        kind = pieces.map_of(curved)
        degree = basis.degree * kind.degree
        grid = box_grid(kind.dim, degree)
        shape_functions = kind.shape_functions(_collapsed(grid) if kind.simplex else grid)[0]
        for part in chunks(len(chosen), len(grid) * max(basis.size, 2**kind.dim)):
            rows = owners[chosen[part]]
            nodes = pieces.nodes[members.values[chosen[part]], : len(kind.nodes)]
            offsets = shape_functions @ (nodes - nodes[:, :1])
            table = basis.frames.legendre(basis.degree, places.cells[rows], nodes[:, 0], offsets)
            variations = (series[rows, None, 1:] @ table[:, 1:])[:, 0]
            np.maximum.at(maxima, slots[rows], series[rows, 0] + variations.max(axis=1))
            if exact and degree > 1 and kind.dim > 0:  # otherwise the maximum is at a corner
                variations = variations.reshape(-1, *[degree + 1] * kind.dim)
                raise_maxima(series[rows, 0], variations, slots[rows], maxima)


def _collapsed(points: Floats) -> Floats:
    """Map points of the unit box onto the reference simplex, linearly in each coordinate."""
    collapsed = points.copy()
    collapsed[:, 1:] *= np.cumprod(1 - points, axis=1)[:, :-1]
    return collapsed
