"""Distances between data and the polynomials of a slab."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.element.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.space.sampling import Reader, Sampling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints


def element_cells(space: SlabSpace) -> Ints:
    """The cell under each element."""
    return np.repeat(np.arange(space.mesh.num_cells), space._substeps)


def element_measures(space: SlabSpace, interval: tuple[float, float]) -> Floats:
    """The volume times the duration of each element."""
    measures = space.mesh._cells.measures * (interval[1] - interval[0]) / space._substeps
    return measures[element_cells(space)]


def mean_squares(
    sampling: Sampling,
    parts: Sequence[Part],
    polynomials: Floats,
    interval: tuple[float, float],
    graded: bool,
) -> Floats:
    """The mean over each element of ``(datum - polynomial)²``, for each component.

    Args:
        sampling: The rules.
        parts: The datum, and optionally a matrix that weights the square.
        polynomials: Shape ``(elements, time modes, components, space modes)``.
        interval: Start and end of the slab.
        graded: Whether the datum may be singular at the start.
    """

    def integrand(
        integrator: Integrator, rows: Ints, read: Reader, points: Floats, weights: Floats
    ) -> Floats:
        local = polynomials[rows]
        total = np.zeros((polynomials.shape[2], integrator.x.shape[1]))
        for s, weight in zip(points, weights, strict=True):
            values, *metric = read(s)
            now = np.einsum("j,njka->nka", legendre(local.shape[1] - 1, s), local)
            gap = weighted = values - integrator.values(now)
            if metric:
                weighted = np.einsum("ijn,jn->in", metric[0].reshape(len(gap), len(gap), -1), gap)
            total += weight * gap * weighted
        return np.column_stack([integrator.means(row) for row in total])

    return sampling.integrate(parts, integrand, polynomials.shape[2:3], interval, graded)
