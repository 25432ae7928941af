"""Carry piecewise polynomials to the cells of another space, exactly."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.quadrature import piece_rule
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.geometry.clipping import intersections
from dolfinx_stvem.geometry.simplices import simplices_of
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, chunks, sum_rows
from dolfinx_stvem.util.parallel import reduce


def transfer(polynomials: Floats, old: SlabSpace, new: SlabSpace) -> Floats:
    """The L2 projection onto the cell basis of ``new`` (collective).

    It is integrated on the intersections of the two meshes' cells, so it keeps every integral
    over a new cell, whether or not the meshes are nested.

    Args:
        polynomials: Coefficients ``(cells, modes)`` in the cell basis of ``old``.
        old: Their space.
        new: A space on the same domain.
    """
    mesh = new.mesh
    basis = new._basis
    source = old._basis
    if mesh is old.mesh:  # the bases are hierarchical
        return polynomials @ np.eye(source.size, basis.size)
    dim = mesh.dim
    locator = old.mesh._locator
    simplices, owners = simplices_of(mesh._cells)
    sent, route = locator.route(simplices.min(axis=1), simplices.max(axis=1))
    visitors = route.send(simplices[sent])
    frames = Frames.unpack(route.send(basis.frames.pack()[owners[sent]]), dim, dim)

    series = source.to_legendre(polynomials[:, None], np.arange(len(polynomials)))
    degree = source.degree + basis.degree
    cost = piece_rule(simplices[:0], dim, degree)[0].shape[1] * max(source.size, basis.size)
    integrals = np.zeros((len(visitors), 2, basis.size))  # of the polynomial, and of 1
    for rows, hosts, fragments in intersections(visitors, locator.corners, locator.boxes):
        for part in chunks(len(rows), cost):
            base = visitors[rows[part], 0]
            cells = old.mesh._polytopes[hosts[part]]
            offsets, weights = piece_rule(fragments[part], dim, degree)
            values = series[cells] @ source.frames.legendre(source.degree, cells, base, offsets)
            table = frames.legendre(basis.degree, rows[part], base, offsets)
            values = np.concatenate([values * weights[:, None], weights[:, None]], axis=1)
            np.add.at(integrals, rows[part], apply(table, values))

    means = sum_rows(owners[sent], route.reply(integrals), mesh.num_cells)
    means /= mesh._cells.measures[:, None, None]
    _check_cover(old, new, means[:, 1, 0])
    return np.einsum("nab,nb->na", basis.series[basis.kinds], means[:, 0])


def _check_cover(old: SlabSpace, new: SlabSpace, shares: Floats) -> None:
    mesh = new.mesh
    gap = float(reduce(mesh.comm, np.abs(shares - 1).max(initial=0), MPI.MAX))
    if gap > 1e-6 or abs(mesh._volume / old.mesh._volume - 1) > 1e-6:
        raise ValueError(
            "The meshes of two successive slabs do not cover the same domain (their volumes "
            f"are {old.mesh._volume:.9g} and {mesh._volume:.9g}, and a cell is covered to "
            f"within {gap:.2g}), so heat would be lost. Use meshes with the same boundary, "
            "such as agglomerates or refinements of one mesh."
        )
