"""The local matrix ``M + τ A`` of a stack, per unit volume."""

from __future__ import annotations

from functools import cache

import numpy as np

from dolfinx_stvem.element.polynomials import box_derivatives, dimension, legendre_ends, modes
from dolfinx_stvem.element.projections import (
    energy_projection,
    gradient_projection,
    star_projection,
)
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.util.arrays import Floats


@cache
def upwind_derivative(degree: int) -> Floats:
    """``∫ u' v + u(0) v(0)`` on ``[0, 1]`` for Legendre polynomials; ``v`` is the row."""
    bottom = legendre_ends(degree)[0]
    return box_derivatives(1, degree)[0].T + np.outer(bottom, bottom)


def storage_matrix(stack: Stack, capacity: Floats) -> Floats:
    """``M`` on the interior unknowns: ``(c ∂t Π* u, Π* v) + (c (u - u⁻), v)_bottom``.

    Args:
        stack: The elements.
        capacity: Mass matrices of the cell's basis, weighted by ``c``: shape ``(k, a, a)``.
    """
    time, space = stack.star_modes
    bottom, top = legendre_ends(stack.degree)[:, time]
    within = upwind_derivative(stack.degree)[time[:, None], time]
    steps = np.kron(np.eye(stack.substeps), within)
    steps -= np.kron(np.eye(stack.substeps, k=-1), np.outer(bottom, top))
    space = np.tile(space, stack.substeps)
    return steps * capacity[:, space[:, None], space]


@cache
def _interior_moments(dim: int, degree: int, total: int) -> Floats:
    """Bulk and bottom moments of the polynomials of a total degree and of ``degree`` in time."""
    time, space = modes(dim, total, degree)
    bulk_time, bulk_space = modes(dim, degree - 1, degree - 1)
    bulk = (bulk_time[:, None] == time) & (bulk_space[:, None] == space)
    bottom = (np.arange(dimension(dim, degree))[:, None] == space) * legendre_ends(degree)[0, time]
    return np.vstack([bulk, bottom])


def _misfit(stack: Stack, star: Floats, field: Floats, facet: Floats) -> tuple[Floats, Floats]:
    """Weighted moments of ``v - Π^N v``, whose squares sum to ``σ S(v - Π^N v, v - Π^N v)``.

    Args:
        stack: The elements.
        star: ``Π* v`` for ``c`` functions, shape ``(k, substeps, star modes, c)``.
        field: ``Π^N v``, shape ``(k, substeps, field modes, c)``.
        facet: Facet moments of ``v``, shape ``(k, r, c)``.

    Returns:
        Bulk and bottom terms ``(k, substeps, star modes, c)`` and facet terms ``(k, r, c)``.
    """
    p = stack.degree
    h = stack.diameter
    sigma = 10 if stack.enhanced else 1
    interior = _interior_moments(stack.dim, p, p) @ star
    interior = interior - _interior_moments(stack.dim, p, p + stack.enhanced) @ field
    interior *= (np.sqrt(sigma / stack.substeps) / h)[:, None, None, None]
    lateral = facet - stack.facet_moments(field)
    lateral *= np.sqrt(sigma * stack.areas / h[:, None])[..., None]
    return interior, lateral


def conduction_matrix(
    stack: Stack, conductivity: Floats, weighted_mass: Floats | None = None
) -> tuple[Floats, Floats]:
    """``A``, and the ``Π^N`` that it is built on.

    Args:
        stack: The elements.
        conductivity: Its cell means, shape ``(k, dim, dim)``.
        weighted_mass: If the conductivity varies in these cells, the mass matrices weighted by it:
            shape ``(k, dim, dim, a, a)``. Then ``G`` stands in for the gradient of ``Π^N``.

    Returns:
        Shapes ``(k, unknowns, unknowns)`` and ``(k, substeps * field modes, unknowns)``.
    """
    k, r = stack.areas.shape
    unknowns = stack.num_interior + r
    projections = []
    factors = []
    for j in range(stack.degree + 1):
        gradient = gradient_projection(stack, j)
        projections.append(energy_projection(stack, j, gradient, conductivity))
        rows = gradient.shape[3]
        if rows == 0:
            continue
        # The consistency term is a sum of squares, as the stabilisation is.
        if weighted_mass is None:
            slopes = stack.derivatives[:, :, : projections[-1].shape[2], :rows]
            root = np.linalg.cholesky(conductivity)
            factor = np.einsum("kij,kiab->kjba", root, slopes).reshape(k, 1, stack.dim * rows, -1)
            factor = factor @ projections[-1]
        else:
            mass = weighted_mass[..., :rows, :rows].transpose(0, 1, 3, 2, 4)
            root = np.linalg.cholesky(mass.reshape(k, 1, stack.dim * rows, -1))
            factor = root.transpose(0, 1, 3, 2) @ gradient.reshape(k, stack.substeps, -1, unknowns)
        factors.append(factor.reshape(k, -1, unknowns) / np.sqrt(stack.substeps))

    field = np.concatenate(projections, axis=2)
    facet = np.eye(r, unknowns, stack.num_interior)[None]
    scale = np.sqrt(np.trace(conductivity, axis1=1, axis2=2) / stack.dim)[:, None, None]
    for term in _misfit(stack, star_projection(stack), field, facet):
        factors.append(term.reshape(k, -1, unknowns) * scale)
    factor = np.concatenate(factors, axis=1)
    return factor.transpose(0, 2, 1) @ factor, field.reshape(k, -1, unknowns)
