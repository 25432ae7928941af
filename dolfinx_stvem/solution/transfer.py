"""The exact transfer of piecewise polynomials to the cells of another space."""

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.quadrature import piece_rule
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.geometry.clipping import intersections
from dolfinx_stvem.geometry.simplices import simplices_of
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, chunks, sum_rows
from dolfinx_stvem.util.parallel import extremes


def transfer(polynomials: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Project polynomials in L2 onto the cell basis of another space. This is collective.

    Args:
        polynomials: The coefficients ``(cells, modes)`` in the cell basis of ``old``.
        old: Their space.
        new: A space on the same domain.

    Returns:
        The coefficients in the basis of ``new``. If that is ``old``, they are the array passed.
    """
    if new is old:
        return polynomials
    if new.mesh is old.mesh:  # the bases are hierarchical, so modes are dropped or added
        missing = max(new.basis.size - old.basis.size, 0)
        return np.pad(polynomials[:, : new.basis.size], ((0, 0), (0, missing)))
    means = _legendre_moments(polynomials, old, new)
    _check_cover(old.mesh, new.mesh, means[:, 1, 0])
    return np.einsum("nab,nb->na", new.basis.series[new.basis.kinds], means[:, 0])


def _legendre_moments(polynomials: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Average the polynomials, and the function 1, times the Legendre products of each new cell.

    The integrals are taken on the intersections of the two meshes' cells, so they are exact whether
    or not the meshes are nested. Each new simplex visits the ranks whose old cells it may meet.
    """
    basis = new.basis
    source = old.basis
    dim = new.mesh.dim
    locator = old.mesh.locator
    simplices, owners = simplices_of(new.mesh.cells)
    sent, route = locator.route(simplices.min(axis=1), simplices.max(axis=1))
    visitors = route.send(simplices[sent])
    frames = Frames.unpack(route.send(basis.frames.pack()[owners[sent]]), dim, dim)

    series = source.to_legendre(polynomials[:, None])
    degree = source.degree + basis.degree
    cost = piece_rule(simplices[:0], dim, degree)[0].shape[1] * max(source.size, basis.size)
    integrals = np.zeros((len(visitors), 2, basis.size))
    for rows, hosts, fragments in intersections(visitors, locator.corners, locator.boxes):
        for part in chunks(len(rows), cost):
            base = visitors[rows[part], 0]
            cells = old.mesh.polytopes[hosts[part]]
            offsets, weights = piece_rule(fragments[part], dim, degree)
            values = series[cells] @ source.frames.legendre(source.degree, cells, base, offsets)
            table = frames.legendre(basis.degree, rows[part], base, offsets)
            values = np.concatenate([values * weights[:, None], weights[:, None]], axis=1)
            np.add.at(integrals, rows[part], apply(table, values))

    totals = sum_rows(owners[sent], route.reply(integrals), new.mesh.num_cells)
    return totals / new.mesh.cells.measures[:, None, None]


def _check_cover(old: MeshData, new: MeshData, shares: Floats) -> None:
    """Refuse meshes of different domains, given how much of each new cell is covered."""
    _, gap = extremes(new.comm, np.abs(shares - 1))
    if gap > 1e-6 or abs(new.volume / old.volume - 1) > 1e-6:
        raise ValueError(
            "A slab and the state that it starts from do not cover the same domain (their "
            f"volumes are {old.volume:.9g} and {new.volume:.9g}, and a cell is covered to "
            f"within {gap:.2g}), so heat would be lost. Use meshes with the same boundary, "
            "such as agglomerates or refinements of one mesh."
        )
