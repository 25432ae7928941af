"""The projections of a virtual function that its moments determine.

A projection is a matrix of the shape ``(k, s, modes, unknowns)``. It maps the unknowns of a stack
to the coefficients of a polynomial on each of its elements.
"""

import numpy as np

from dolfinx_stvem.element.batching import jacobi_scale, transposed
from dolfinx_stvem.element.polynomials import Modes, dimension, legendre_ends
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.util.arrays import Floats


def star_projection(stack: Stack) -> Floats:
    """Return ``Π*`` of (2.6), whose coefficients are the interior unknowns themselves.

    All stacks share it, so its first axis has the length 1.
    """
    identity = np.eye(stack.num_interior, stack.num_unknowns)
    return identity.reshape(1, stack.substeps, -1, stack.num_unknowns)


def interior_moments(star: Modes, modes: Modes) -> Floats:
    """Return the bulk moments (2.2) and the bottom moments (2.4) of some basis functions.

    There is one moment for each mode of ``Π*``. Of the modes with one spatial function, the
    highest in time stands for a bottom moment, and the others for bulk moments.

    Args:
        star: The modes of ``Π*``, which give the rows.
        modes: The basis functions, which give the columns.
    """
    same_in_space = star.space[:, None] == modes.space
    bulk = same_in_space & (star.time[:, None] == modes.time)
    bottom = same_in_space * legendre_ends(modes.time_degree)[0, modes.time]
    return np.where(star.highest[:, None], bottom, bulk)


def gradient_projection(stack: Stack, mode: int, lifted: bool = False) -> Floats:
    """Return one time mode of ``G``, the L2 projection of the gradient.

    Integration by parts gives it from the moments: ``(G v, q) = -(v, div q) + Σ_F (v, q·n)_F`` for
    the vector polynomials ``q`` that have one degree less in space than ``Π^N``. In a body of
    revolution ``div q`` is no polynomial, and ``Π* v`` stands for ``v`` in that term. A ``lifted``
    gradient has the degree of ``Π^N``, for facets that have moments of that degree.

    Returns:
        An array of the shape ``(k, s, dim, space modes, unknowns)``.
    """
    size = dimension(stack.dim, stack.field.degrees[mode] - (not lifted))
    shape = len(stack.areas), stack.substeps, stack.dim, size, stack.num_unknowns
    gradient = np.zeros(shape)
    first = np.argmax(stack.star.time == mode)
    count = dimension(stack.dim, stack.star.degrees[mode])
    divergences = stack.derivatives[..., :size, :count].copy()
    if stack.hoops is not None:
        divergences[:, 0] += stack.hoops[:, :size, :count]
    for step in range(stack.substeps):  # the interior unknowns are the coefficients of Π* v
        start = step * len(stack.star) + first
        gradient[:, step, ..., start : start + count] = -divergences

    in_time = stack.in_time[..., mode] * stack.areas[..., None] * stack.substeps
    on_facets = np.einsum("krs,kria->ksiar", in_time, stack.in_normal[..., :size])
    gradient[..., stack.num_interior :] = on_facets
    return gradient


def exact_for_polynomials(
    stack: Stack, gradients: list[Floats], fits: list[Floats]
) -> list[Floats]:
    """Correct ``G`` such that it is exact for the polynomials of ``Π^N``.

    :func:`gradient_projection` is already exact, except in two cases. One is a revolved body whose
    field has more modes than ``Π* v``. The other is a facet that is not flat, but has the moments
    of a flat one. The part of the gradient of ``Π^N v`` that it misses is then added, which gives
    an equation for ``Π^N v``.

    Args:
        stack: The elements.
        gradients: Each time mode of :func:`gradient_projection`.
        fits: The :func:`energy_projection` of each.
    """
    k = len(stack.areas)
    unknowns = _unknowns_of_the_field(stack)
    fit = np.concatenate(fits, axis=2).reshape(k, -1, stack.num_unknowns)
    field = np.linalg.solve(fit @ unknowns, fit)
    field_unknowns = (unknowns @ field)[:, None, None]
    field = field.reshape(k, stack.substeps, 1, -1, stack.num_unknowns)
    exact: list[Floats] = []
    for mode, gradient in enumerate(gradients):
        field_mode = field[:, :, :, stack.field.time == mode]
        derivatives = transposed(
            stack.derivatives[:, None, :, : field_mode.shape[3], : gradient.shape[3]]
        )
        exact.append(gradient + derivatives @ field_mode - gradient @ field_unknowns)
    return exact


def coercivity(stack: Stack, conductivity: Floats) -> Floats:
    """Return the least share of a gradient's energy that the form with two gradients keeps.

    The trial gradient ``g`` of a function is a vector polynomial, and its test gradient is
    ``g - E g``. Here ``E g`` is what :func:`gradient_projection` misses of the polynomial whose
    gradient fits ``g`` best. So the form is coercive in a cell if ``(κ g, g - E g)`` is, whatever
    the stabilisation. The stacks must be constant in time.
    """
    k, dim = len(conductivity), stack.dim
    seen = gradient_projection(stack, 0)[:, 0] @ _unknowns_of_the_field(stack)[:, None, :, 1:]
    true = transposed(stack.derivatives[:, :, 1:, : seen.shape[2]])
    root = transposed(np.linalg.cholesky(conductivity))
    true, missed = (
        (root @ part.reshape(k, dim, -1)).reshape(k, -1, part.shape[3])
        for part in (true, true - seen)
    )
    orthonormal, triangle = np.linalg.qr(true)
    error = missed @ np.linalg.solve(triangle, transposed(orthonormal))
    return 1 - np.linalg.eigvalsh(error + transposed(error))[:, -1] / 2


def _unknowns_of_the_field(stack: Stack) -> Floats:
    """Return the unknowns of each basis function of ``Π^N``: ``(k, unknowns, s * field modes)``."""
    moments = (interior_moments(stack.star, modes) for modes in (stack.star, stack.field))
    interior = np.kron(np.eye(stack.substeps), np.linalg.solve(*moments))
    on_facets = stack.traces.reshape(*stack.areas.shape, -1)
    return np.hstack([np.broadcast_to(interior, (len(on_facets), *interior.shape)), on_facets])


def energy_projection(stack: Stack, mode: int, gradient: Floats, conductivity: Floats) -> Floats:
    """Return one time mode of ``Π^N`` of (2.5).

    By (2.5a), the gradient of ``Π^N v`` is the best fit to ``G v`` in energy. By (2.5b) and (2.5c),
    its mean over the cell is that of ``Π* v`` at all times.

    Args:
        stack: The elements.
        mode: The degree of the Legendre polynomial in time.
        gradient: The same time mode of :func:`gradient_projection`.
        conductivity: The mean conductivity of each cell, shape ``(k, dim, dim)``.
    """
    k, substeps, dim, rows, unknowns = gradient.shape
    size = dimension(dim, stack.field.degrees[mode])
    projection = np.empty((k, substeps, size, unknowns))
    projection[:, :, 0] = star_projection(stack)[:, :, np.argmax(stack.star.time == mode)]
    if size > 1:
        basis_gradients = stack.derivatives[:, :, 1:size, :rows].swapaxes(1, 2)
        fluxes = (conductivity[:, None] @ basis_gradients).reshape(k, size - 1, -1)
        stiffness = fluxes @ transposed(basis_gradients.reshape(fluxes.shape))
        scale = jacobi_scale(stiffness)
        # This solves stiffness @ fit = fluxes. The scaling keeps the digits in thin cells.
        fit = scale * np.linalg.solve(scale * stiffness * transposed(scale), scale * fluxes)
        projection[:, :, 1:] = fit[:, None] @ gradient.reshape(k, substeps, -1, unknowns)
    return projection
