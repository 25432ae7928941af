"""The maxima of the cells' polynomials, in the cells or on their facets.

A bound on each polynomial rules most cells out. The others are searched piece by piece, with
:mod:`~dolfinx_stvem.element.cells.maxima`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.maxima import (
    ROUND_OFF,
    PiecePolynomials,
    fine_divisions,
    lattice_size,
    points_above,
    raise_maxima,
)
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import box_legendre, exponents, legendre
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, dot, lengths

#: With so many pieces in a cell, each spans half of it or less.
_MANY_PIECES = 24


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
        exact: If False, the largest value on a lattice in each piece stands for the maximum.
    """
    series = space.basis.to_legendre(polynomials[:, None])[:, 0]
    maxima = _bounds(space.mesh.cells, space.basis, series)
    cells = np.flatnonzero(maxima > threshold)
    if len(cells):
        maxima[cells] = -np.inf
        places = Places(space.mesh.cells, cells, cells)
        sampled = None if exact else partial(_few_divisions, space.mesh)
        _search(space.basis, places, series[cells], cells, maxima, sampled)
    return maxima


def peak_factor(space: Discretisation) -> float:
    """Bound by how many standard deviations a polynomial on a cell of this rank passes its mean."""
    peaks = np.abs(space.basis.series[:, 1:]) @ _peaks(space.mesh.cells, space.basis)
    return float(lengths(peaks).max(initial=0))


def overall_maxima(cells: Regions, basis: Basis, places: Places, polynomials: Floats) -> Floats:
    """Return the maximum over all places of each of ``k`` fields ``(places, k, modes)``."""
    count = polynomials.shape[1]
    maxima = np.full(count, -np.inf)
    if len(places.ids) == 0:
        return maxima
    series = basis.to_legendre(polynomials, places.cells)
    bounds = _bounds(cells, basis, series)

    def search(rows: Ints, fields: Ints) -> None:
        some = Places(places.regions, places.ids[rows], places.cells[rows])
        _search(basis, some, series[rows, fields], fields, maxima)
        bounds[rows, fields] = -np.inf

    search(bounds.argmax(axis=0), np.arange(count))  # the likeliest place rules out most others
    search(*np.nonzero(bounds > maxima + ROUND_OFF * np.abs(maxima)))
    return maxima


def place_maxima(
    cells: Regions, basis: Basis, places: Places, polynomials: Floats, level: float
) -> Floats:
    """Return the maximum of a field ``(places, modes)`` on each place, but at least a level."""
    series = basis.to_legendre(polynomials[:, None], places.cells)[:, 0]
    maxima = np.full(len(series), level)
    (chosen,) = (_bounds(cells, basis, series) > level).nonzero()
    candidates = Places(places.regions, places.ids[chosen], places.cells[chosen])
    _search(basis, candidates, series[chosen], chosen, maxima)
    return maxima


def overall_bounds(cells: Regions, basis: Basis, places: Places, polynomials: Floats) -> Floats:
    """Bound the results of :func:`overall_maxima` from above, without any search."""
    series = basis.to_legendre(polynomials, places.cells)
    return _bounds(cells, basis, series).max(axis=0, initial=-np.inf)


def basis_above(
    cells: Regions, basis: Basis, places: Places, polynomials: Floats, levels: Floats
) -> tuple[Ints, Ints, Floats]:
    """Sum the basis over the :func:`points_above` a level of each of ``k`` fields.

    Returns:
        The places that have such points, the field of each, and the sum there.
    """
    series = basis.to_legendre(polynomials, places.cells)
    chosen, fields = np.nonzero(_bounds(cells, basis, series) >= levels)
    candidates = Places(places.regions, places.ids[chosen], places.cells[chosen])
    sums = np.zeros((len(chosen), basis.size))
    for rows, some, divisions in _on_pieces(
        basis, candidates, series[chosen, fields], fine_divisions
    ):
        found, points = points_above(some, divisions, levels[fields[rows]])
        np.add.at(sums, rows[found], box_legendre(basis.degree, points[..., None])[..., 0])
    (kept,) = sums[:, 0].nonzero()
    matrices = basis.series[basis.kinds[candidates.cells[kept]]]
    return chosen[kept], fields[kept], dot(matrices, sums[kept, None])


def _few_divisions(mesh: MeshData, degree: int) -> int:
    """Return the divisions for a single look. On small pieces, a coarse lattice is enough."""
    small = mesh.num_pieces_global >= _MANY_PIECES * mesh.num_cells_global
    return degree if small else 2 * degree - 1


def _bounds(cells: Regions, basis: Basis, series: Floats) -> Floats:
    """Bound Legendre series from above, in the box around their cell."""
    return series[..., 0] + np.abs(series[..., 1:]) @ _peaks(cells, basis)[1:]


def _peaks(cells: Regions, basis: Basis) -> Floats:
    """Return the maximum of each Legendre product in the box around a cell."""
    return legendre(basis.degree, 1 + cells.overhang)[exponents(cells.dim, basis.degree)].prod(1)


def _search(
    basis: Basis,
    places: Places,
    series: Floats,
    slots: Ints,
    maxima: Floats,
    sampled: Callable[[int], int] | None = None,
) -> None:
    """Raise ``maxima[slots[i]]`` to the maximum of the Legendre series ``i`` on the place ``i``.

    If ``sampled`` gives divisions for a degree, the largest value on that lattice is taken instead.
    """
    for rows, some, divisions in _on_pieces(basis, places, series, sampled or fine_divisions):
        if sampled is None:
            raise_maxima(some, divisions, slots[rows], maxima)
        else:
            peaks = series[rows, 0] + some.on_lattice(divisions).max(axis=1)
            np.maximum.at(maxima, slots[rows], peaks)


def _on_pieces(
    basis: Basis, places: Places, series: Floats, divisions_of: Callable[[int], int]
) -> Iterator[tuple[Ints, PiecePolynomials, int]]:
    """Yield some pieces at a time: their places, their series, and the divisions of a lattice."""
    pieces = places.regions.pieces
    members = places.regions.members.take(places.ids)
    owners = members.rows
    for curved in (False, True):
        chosen = np.flatnonzero(pieces.curved[members.values] == curved)
        if len(chosen) == 0:
            continue
        kind = pieces.map_of(curved)
        divisions = divisions_of(basis.degree + curved)
        for part in chunks(len(chosen), lattice_size(kind, divisions) * max(basis.size, 16)):
            rows = owners[chosen[part]]
            frames = basis.frames.take(places.cells[rows])
            nodes = pieces.nodes_of(members.values[chosen[part]])[:, : len(kind.nodes)]
            nodes = (nodes - frames.origin[:, None]) @ transposed(frames.axes)
            some = PiecePolynomials(kind, nodes + frames.shift[:, None], basis.degree, series[rows])
            yield rows, some, divisions
