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
    highest_points,
    lattice_size,
    raise_maxima,
)
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import box_legendre, exponents, legendre
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks, dot, lengths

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

    def take(self, rows: Ints) -> "Places":
        """Select some of the places."""
        return Places(self.regions, self.ids[rows], self.cells[rows])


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
    maxima = np.full(polynomials.shape[1], -np.inf)
    series = basis.to_legendre(polynomials, places.cells)
    for rows, fields in _candidates(_bounds(cells, basis, series), maxima):
        _search(basis, places.take(rows), series[rows, fields], fields, maxima)
    return maxima


def place_maxima(
    cells: Regions, basis: Basis, places: Places, polynomials: Floats, level: float
) -> Floats:
    """Return the maximum of a field ``(places, modes)`` on each place, but at least a level."""
    series = basis.to_legendre(polynomials[:, None], places.cells)[:, 0]
    maxima = np.full(len(series), level)
    (chosen,) = (_bounds(cells, basis, series) > level).nonzero()
    _search(basis, places.take(chosen), series[chosen], chosen, maxima)
    return maxima


def overall_bounds(cells: Regions, basis: Basis, places: Places, polynomials: Floats) -> Floats:
    """Bound the results of :func:`overall_maxima` from above, without any search."""
    series = basis.to_legendre(polynomials, places.cells)
    return _bounds(cells, basis, series).max(axis=0, initial=-np.inf)


def basis_at_maxima(
    cells: Regions, basis: Basis, places: Places, polynomials: Floats, margins: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Sum the basis over the :func:`highest_points` of each of ``k`` fields ``(places, k, modes)``.

    Returns:
        Some places, the field of each, its maximum there, and the sum there. All places that come
        within the margin of their field's maximum are among them.
    """
    maxima = np.full(len(margins), -np.inf)
    series = basis.to_legendre(polynomials, places.cells)
    nothing = NO_INDICES, NO_INDICES, np.zeros(0), np.zeros((0, basis.size))
    parts: list[tuple[Ints, Ints, Floats, Floats]] = [nothing]
    for rows, fields in _candidates(_bounds(cells, basis, series), maxima, margins):
        tops, sums = np.full(len(rows), -np.inf), np.zeros((len(rows), basis.size))
        pieces = _on_pieces(basis, places.take(rows), series[rows, fields], fine_divisions)
        for owners, some, divisions in pieces:
            found, values, x = highest_points(some, divisions, fields[owners], maxima, margins)
            earlier = tops.copy()
            np.maximum.at(tops, owners[found], values)
            sums[earlier < tops - margins[fields]] = 0  # another piece of the place is higher
            np.add.at(sums, owners[found], box_legendre(basis.degree, x[..., None])[..., 0])
        (kept,) = (tops >= (maxima - margins)[fields]).nonzero()
        matrices = basis.series[basis.kinds[places.cells[rows[kept]]]]
        parts.append((rows[kept], fields[kept], tops[kept], dot(matrices, sums[kept, None])))
    rows, fields, tops, sums = map(np.concatenate, zip(*parts, strict=True))
    return rows, fields, tops, sums


def _candidates(
    bounds: Floats, maxima: Floats, margins: Floats | None = None
) -> Iterator[tuple[Ints, Ints]]:
    """Yield places to search, and their fields, while the caller raises the maxima in place.

    Args:
        bounds: A bound ``(places, k)`` of each field on each place. It is overwritten.
        maxima: The largest value so far of each field.
        margins: If given, the places that may come this close to a maximum are searched too.
    """
    if len(bounds):
        likeliest = bounds.argmax(axis=0), np.arange(len(maxima))  # it rules out most others
        yield likeliest
        bounds[likeliest] = -np.inf
        if margins is None:
            rows, fields = np.nonzero(bounds > maxima + ROUND_OFF * np.abs(maxima))
        else:
            rows, fields = np.nonzero(bounds >= maxima - margins)
        yield rows, fields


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
