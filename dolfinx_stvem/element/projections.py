"""The projections of a virtual function that its moments determine, as matrices.

A matrix has the shape ``(k, substeps, modes, unknowns)``: it maps the unknowns of a stack to the
coefficients of a polynomial on each of its elements.
"""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.util.arrays import Floats


def star_projection(stack: Stack) -> Floats:
    """``Π*``, whose coefficients are the interior unknowns; shared by all stacks."""
    unknowns = stack.num_interior + stack.areas.shape[1]
    return np.eye(stack.num_interior, unknowns).reshape(1, stack.substeps, -1, unknowns)


def gradient_projection(stack: Stack, j: int) -> Floats:
    """Time mode ``j`` of ``G``, where ``(G v, q) = -(v, div q) + Σ_F (v, q·n)_F``.

    Returns:
        Shape ``(k, substeps, dim, space modes, unknowns)``.
    """
    size = dimension(stack.dim, stack.degree + stack.enhanced - j - 1)
    star = star_projection(stack)[:, :, None, stack.star_modes[0] == j]
    gradient = -stack.derivatives[:, None, :, :size, : star.shape[3]] @ star
    flux = stack.normals * (stack.substeps * stack.areas)[..., None]
    traces = stack.traces[..., np.flatnonzero(stack.field_modes[0] == j)[:size]]
    gradient[..., stack.num_interior :] = (
        flux.transpose(0, 2, 1)[:, None, :, None] * traces.transpose(0, 2, 3, 1)[:, :, None]
    )
    return gradient


def energy_projection(stack: Stack, j: int, gradient: Floats, conductivity: Floats) -> Floats:
    """Time mode ``j`` of ``Π^N``, from that of ``G`` and a conductivity ``(k, dim, dim)``.

    The gradient of ``Π^N v`` is the best fit to ``G v``. Its cell mean is that of ``Π* v`` at all
    times, which is what the moments in time and the mean on the bottom demand.
    """
    k, substeps, dim, rows, unknowns = gradient.shape
    size = dimension(dim, stack.degree + stack.enhanced - j)
    projection = np.empty((k, substeps, size, unknowns))
    projection[:, :, 0] = star_projection(stack)[:, :, np.argmax(stack.star_modes[0] == j)]
    if size > 1:
        slopes = stack.derivatives[:, :, 1:size, :rows].transpose(0, 2, 1, 3)
        fluxes = (conductivity[:, None] @ slopes).reshape(k, size - 1, -1)
        stiffness = fluxes @ slopes.reshape(k, size - 1, -1).transpose(0, 2, 1)
        scale = np.diagonal(stiffness, axis1=1, axis2=2)[..., None] ** -0.5
        fit = scale * np.linalg.solve(scale * stiffness * scale.transpose(0, 2, 1), scale * fluxes)
        projection[:, :, 1:] = fit[:, None] @ gradient.reshape(k, substeps, -1, unknowns)
    return projection
