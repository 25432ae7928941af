"""The local form (2.22) of a stack: the matrices of storage and diffusion, per volume and time.

The parts of the diffusion are sums of squares. Each is given by a list of factors ``R``, of the
shape ``(k, ..., unknowns)``, and stands for the sum of their products ``Rᵀ R``. So the matrix is
symmetric and positive semidefinite by construction, and takes one matrix product. With two
gradients, the left factor of the first part is that of the test functions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import Modes, box_derivatives, dimension, legendre_ends
from dolfinx_stvem.element.vem.projections import (
    energy_projection,
    exact_for_polynomials,
    gradient_projection,
    star_projection,
)
from dolfinx_stvem.element.vem.schemes import Scheme
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.util.arrays import Floats


@cache
def upwind_derivative(degree: int) -> Floats:
    """Return ``∫ u' v + u(0) v(0)`` on ``[0, 1]`` for Legendre polynomials, with ``v`` the row."""
    bottom = legendre_ends(degree)[0]
    return box_derivatives(1, degree)[0].T + np.outer(bottom, bottom)


def storage_matrix(stack: Stack, capacity: Floats) -> Floats:
    """Return ``M``, the terms ``(c ∂t Π* u, v)_K + (c (Π* u - u⁻), v)_bottom`` of (2.22).

    On the first substep, ``u⁻`` is known and belongs to the load.

    Args:
        stack: The elements.
        capacity: The mass matrices of the cell's basis, weighted by ``c``: shape ``(k, a, a)``.

    Returns:
        A matrix on the interior unknowns of each stack.
    """
    time = stack.star.time
    bottom, top = legendre_ends(stack.star.time_degree)[:, time]
    within = upwind_derivative(stack.star.time_degree)[np.ix_(time, time)]
    in_time = np.kron(np.eye(stack.substeps), within)
    in_time -= np.kron(np.eye(stack.substeps, k=-1), np.outer(bottom, top))  # from the one below
    space = np.tile(stack.star.space, stack.substeps)
    return in_time * capacity[:, space[:, None], space]


def stacked_masses(star: Modes, masses: Floats, differentiate: bool) -> Floats:
    """Put weighted mass matrices of the elements together, for the interior unknowns of stacks.

    Args:
        star: The modes of ``Π*``.
        masses: The derivative of some moments on each element by the coefficients of ``Π* u``. Its
            axes are the stack, the substep, the two time modes and the two space modes.
        differentiate: Whether to apply the upwind derivative to those moments. For the moments of
            the enthalpy, that gives what :func:`storage_matrix` gives for a linear problem.
    """
    k, substeps, m = masses.shape[:3]
    columns = masses.swapaxes(3, 4)[..., star.time, star.space]
    steps = np.arange(substeps)
    matrix = np.zeros((substeps, substeps, k, len(star), len(star)))
    if differentiate:
        bottom, top = legendre_ends(m - 1)
        rows = columns.reshape(k, substeps, m, -1)
        tops = (top @ rows[:, :-1]).reshape(k, substeps - 1, *columns.shape[3:])[:, :, star.space]
        matrix[steps[1:], steps[:-1]] = -bottom[star.time, None] * tops.swapaxes(0, 1)
        columns = (upwind_derivative(m - 1) @ rows).reshape(columns.shape)
    matrix[steps, steps] = columns[:, :, star.time, star.space].swapaxes(0, 1)
    return matrix.transpose(2, 0, 3, 1, 4).reshape(k, substeps * len(star), -1)


def consistency(stack: Stack, mode: int, field: Floats, conductivity: Floats) -> Floats:
    """Return a factor of ``(κ ∇Π^N u, ∇Π^N v)_K``, the first term of (2.16), for one time mode.

    Args:
        stack: The elements.
        mode: The degree of the Legendre polynomial in time.
        field: The matrix of ``Π^N`` for this time mode.
        conductivity: The conductivity, which is constant in each cell, shape ``(k, dim, dim)``.
    """
    k, _, size, _ = field.shape
    slopes = stack.derivatives[:, :, :size, : dimension(stack.dim, stack.field.degrees[mode] - 1)]
    root = np.linalg.cholesky(conductivity / stack.substeps)
    # This is einsum("kij,kiab->kjba", root, slopes), through the BLAS.
    fluxes = transposed(root) @ transposed(slopes).reshape(k, stack.dim, -1)
    return fluxes.reshape(k, 1, -1, size) @ field


def varying_consistency(stack: Stack, gradient: Floats, conductivity: Floats) -> Floats:
    """Return a factor of ``(κ G u, G v)_K``, which replaces :func:`consistency` if ``κ`` varies.

    Args:
        stack: The elements.
        gradient: One time mode of ``G``.
        conductivity: The mass matrices of the cell's basis, weighted by each component of ``κ``:
            shape ``(k, dim, dim, a, a)``.
    """
    k, substeps, dim, size, unknowns = gradient.shape
    mass = np.einsum("kijab->kiajb", conductivity[..., :size, :size])
    root = np.linalg.cholesky(mass.reshape(k, 1, dim * size, dim * size) / stack.substeps)
    return transposed(root) @ gradient.reshape(k, substeps, -1, unknowns)


class Projections(NamedTuple):
    """The polynomials that the unknowns of some stacks determine, as matrices for each time mode.

    Attributes:
        gradient: ``G``, the L2 projection of the gradient.
        field: ``Π^N`` of (2.5). On bent cells in the one-sided form, ``Π*`` takes its place. There
            the best fit of the gradient can be far from the temperature.
        test: With two gradients, the projections of the test functions, and else None. These
            integrate by parts exactly, but do not reproduce polynomials.
    """

    gradient: list[Floats]
    field: list[Floats]
    test: "Projections | None" = None

    @classmethod
    def of(cls, stack: Stack, conductivity: Floats) -> "Projections":
        """Compute the projections, given the mean conductivity ``(k, dim, dim)`` of each cell."""
        gradients = [gradient_projection(stack, j) for j in range(stack.field.time_degree + 1)]
        if stack.upwind is not None and stack.lifted:
            star = star_projection(stack).repeat(len(conductivity), axis=0)
            return cls(gradients, np.split(star, len(gradients), axis=2))

        def fitted(gradients: list[Floats]) -> Projections:
            modes = enumerate(gradients)
            return cls(gradients, [energy_projection(stack, j, g, conductivity) for j, g in modes])

        by_parts = fitted(gradients)
        if stack.two_gradients:
            return fitted(exact_for_polynomials(stack, *by_parts[:2]))._replace(test=by_parts)
        if stack.hoops is not None and len(stack.field) > len(stack.star):
            return fitted(exact_for_polynomials(stack, *by_parts[:2]))
        return by_parts

    def field_matrix(self, stack: Stack) -> Floats:
        """Return all of ``Π^N`` in one matrix, of the shape ``(k, s * field modes, unknowns)``."""
        field = np.concatenate(self.field, axis=2)
        return stack.with_added_moments(field.reshape(len(field), -1, stack.num_unknowns))


def diffusion_factors(
    stack: Stack,
    scheme: Scheme,
    projections: Projections,
    conductivity: Floats,
    weighted_mass: Floats | None = None,
    projects_gradient: bool = False,
) -> tuple[Floats, Floats]:
    """Return the test factor and the trial factor of the form ``a_h`` of (2.16).

    They have the shape ``(k, rows, unknowns)``, and are one array unless there are two gradients.

    Args:
        stack: The elements.
        scheme: The scheme, which provides the stabilisation.
        projections: The projections on the elements.
        conductivity: The mean conductivity of each cell, shape ``(k, dim, dim)``.
        weighted_mass: If the conductivity varies, the last argument of :func:`varying_consistency`.
        projects_gradient: Whether ``G`` replaces ``∇Π^N`` even for a uniform conductivity.
    """
    field = np.concatenate(projections.field, axis=2)
    stabilisation = scheme.stabilisation(stack, field, conductivity)

    def factor(of: Projections) -> Floats:
        if weighted_mass is not None:
            parts = [varying_consistency(stack, g, weighted_mass) for g in of.gradient]
        elif projects_gradient or stack.upwind is not None:
            root = np.linalg.cholesky(conductivity / stack.substeps)
            parts = [transposed(root)[:, None] @ g.reshape(*g.shape[:3], -1) for g in of.gradient]
        else:
            parts = [consistency(stack, j, mode, conductivity) for j, mode in enumerate(of.field)]
        rows = [part.reshape(len(field), -1, stack.num_unknowns) for part in parts + stabilisation]
        return stack.with_added_moments(np.concatenate(rows, axis=1))

    trial = factor(projections)
    return factor(projections.test) if projections.test else trial, trial
