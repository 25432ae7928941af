"""The norms and jumps that both the errors and the indicators are made of."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.quadrature.rules import Integrals, Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints


def energy_density(space: Discretisation, medium: Medium, polynomials: Floats) -> Floats:
    """Average ``κ ∇w·∇w`` over each element, for a table or one polynomial in space on each."""
    slopes = space.basis.gradient(polynomials, space.element_cells)
    products = slopes * medium.conductivity.multiply(slopes, space.element_cells)
    return products.sum(axis=tuple(range(1, products.ndim)))


def mean_squares(
    quadrature: Quadrature,
    parts: Sequence[Part],
    polynomials: Floats,
    span: Span,
    metrics: Floats | None = None,
) -> Integrals:
    """Average ``(datum - polynomial)²`` over each element, for each component.

    Args:
        quadrature: The rules.
        parts: The datum, and optionally a matrix that weights the square.
        polynomials: Their coefficients, shape ``(elements, time modes, components, space modes)``.
        span: The slab.
        metrics: Such a matrix for each element, if it is constant there.
    """

    def integrand(
        integrator: Integrator, rows: Ints, data: list[Floats], points: Floats, weights: Floats
    ) -> Floats:
        local = polynomials[rows]
        if metrics is not None:
            at_points = metrics[rows][integrator.point_members]
        total = np.zeros((polynomials.shape[2], integrator.x.shape[1]))
        for s, weight, values, *metric in zip(points, weights, *data, strict=True):
            now = np.einsum("j,njka->nka", legendre(local.shape[1] - 1, s), local)
            gap = weighted = values - integrator.values(now)
            if metric:
                weighted = np.einsum("ijn,jn->in", metric[0].reshape(len(gap), len(gap), -1), gap)
            elif metrics is not None:
                weighted = np.einsum("nij,jn->in", at_points, gap)
            total += weight * gap * weighted
        return np.column_stack([integrator.means(row) for row in total])

    return quadrature.integrate(parts, integrand, polynomials.shape[2:3], span)
