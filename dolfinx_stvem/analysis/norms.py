"""The norms and jumps that both the errors and the indicators are made of."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.rules import Integrals, Quadrature
from dolfinx_stvem.quadrature.table_rules import Polynomials, table_moments
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints

#: What is left of a difference of two squares below this share of them is round-off.
_ROUND_OFF = 1e-14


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
        course: _Course | None,
        integrator: Integrator,
        rows: Ints,
        data: list[Floats],
        points: Floats,
        weights: Floats,
    ) -> Floats:
        local = polynomials[rows]
        if metrics is not None:
            at_points = metrics[rows][integrator.point_members]
        total = np.zeros((polynomials.shape[2], integrator.x.shape[1]))
        for s, weight, values, *metric in zip(points, weights, *data, strict=True):
            in_time = legendre(local.shape[1] - 1, s)
            now = integrator.values(np.einsum("j,njka->nka", in_time, local))
            gaps = [values - now]
            if course is not None:  # the rest of a table is orthogonal to all polynomials
                elements = rows[integrator.point_members]
                projected = (course.series[rows] @ in_time)[integrator.point_members]
                gaps = [projected * values - now, np.sqrt(course.variances[elements]) * values]
            for gap in gaps:
                weighted = gap
                if metric:
                    matrices = metric[0].reshape(len(gap), len(gap), -1)
                    weighted = np.einsum("ijn,jn->in", matrices, gap)
                elif metrics is not None:
                    weighted = np.einsum("nij,jn->in", at_points, gap)
                total += weight * gap * weighted
        return np.column_stack([integrator.means(row) for row in total])

    shape = polynomials.shape[2:3]
    plain = [(ids, data) for ids, data in parts if data[0].table is None]
    result = quadrature.integrate(plain, partial(integrand, None), shape, span)
    for ids, (datum, *metric) in parts:
        if datum.table is not None and datum.profile is not None:
            course = _Course.of(datum.table, quadrature, span, polynomials.shape[1] - 1)
            of_profile = [(ids, (datum.profile, *metric))]
            squares = quadrature.integrate(of_profile, partial(integrand, course), shape, span)
            result.values[:] += squares.values
            result.rough_in_space[:] |= squares.rough_in_space
            for rows, _ in squares.rules:
                result.rough_in_time[rows] = course.variances[rows] > 0
    return result


class _Course(NamedTuple):
    """A table in time on each element: its Legendre series, and the mean square of the rest."""

    series: Floats
    variances: Floats

    @classmethod
    def of(cls, table: TimeTable, quadrature: Quadrature, span: Span, degree: int) -> "_Course":
        """Project a table onto the polynomials of a degree, on the elements of a slab."""
        series = np.zeros((quadrature.offsets[-1], degree + 1))
        variances = np.zeros(len(series))
        level = table((span.t0 + span.t1) / 2).item()  # squares about it lose fewer digits
        powers = Polynomials(2, lambda values: np.array([values - level, (values - level) ** 2]))
        for count in quadrature.all_steps:
            moments, squares = table_moments([table], span, degree, count, powers)
            rests = squares[:, 0] - (moments**2).sum(axis=1)
            rows = quadrature.offsets[:-1][quadrature.steps == count, None] + np.arange(count)
            series[rows] = moments + level * np.eye(1, degree + 1)
            variances[rows] = rests * (rests > _ROUND_OFF * squares[:, 0])
        return cls(series, variances)
