"""The extreme values of the polynomials on the cells."""

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.geometry.primitives.simplices import lattice, split
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, Ints, chunks

#: With so many pieces in a cell, each spans half of it or less.
_MANY_PIECES = 24


def largest(
    snapshot: Snapshot, polynomials: Floats, threshold: Floats | float, zooms: int
) -> Floats:
    """Return the maximum of each cell's polynomial, or a bound on it below the threshold.

    Args:
        snapshot: It has the cells and their basis.
        polynomials: The coefficients ``(cells, modes)``.
        threshold: The value below which a bound is enough.
        zooms: The number of lattices that close in on a maximum, each half as wide as the last.
    """
    mesh = snapshot.space.mesh
    basis = snapshot.space.basis
    series = basis.to_legendre(polynomials[:, None])[:, 0]
    peaks = np.sqrt(2 * exponents(mesh.dim, basis.degree) + 1).prod(axis=1)
    maxima = series[:, 0] + np.abs(series[:, 1:]) @ peaks[1:]
    candidates = np.flatnonzero(maxima > threshold)
    if len(candidates) == 0:
        return maxima
    maxima[candidates] = -np.inf
    members = mesh.cells.members.take(candidates)
    cells = candidates[members.rows]
    pieces = mesh.cells.pieces.take(members.values)
    for simplex in split(pieces.map.corners[None])[0]:
        np.maximum.at(maxima, cells, _search(snapshot, polynomials, cells, pieces, simplex, zooms))
    return maxima


def _search(
    snapshot: Snapshot,
    polynomials: Floats,
    cells: Ints,
    pieces: Pieces,
    simplex: Floats,
    zooms: int,
) -> Floats:
    """Find the maximum in a simplex of each piece, by lattices that close in on the best point."""
    mesh = snapshot.space.mesh
    degree = snapshot.space.basis.degree * (1 + mesh.curved)
    # For a single look at small pieces, a coarse lattice in each is a fine one in the cell.
    coarse = zooms == 1 and mesh.num_pieces_global >= _MANY_PIECES * mesh.num_cells_global
    start = lattice(pieces.map.dim, degree if coarse else 2 * degree - 1) @ simplex
    best = np.empty(len(cells))
    for part in chunks(len(cells), len(start) * len(pieces.map.nodes)):
        points = np.broadcast_to(start, (len(cells[part]), *start.shape))
        for _ in range(zooms if degree > 1 else 1):
            x = pieces.map.push_forward(pieces.nodes[part], points)
            values = snapshot.within(polynomials[:, None], cells[part], x)[:, 0]
            winners = points[np.arange(len(points)), values.argmax(axis=1), None]
            halved = (points[:, : len(start)] + winners) / 2
            points = np.concatenate([halved, winners], axis=1)
        best[part] = values.max(axis=1)
    return best
