"""The integrals that cells need of the functions on facets that are not flat.

The owner of a facet integrates its functions against the Legendre products of the facet's own
frame. So both cells, on whichever ranks, take the same numbers from one integration.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.cells.regions import Rule
from dolfinx_stvem.element.polynomials import box_legendre, dimension
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, Ints, chunks


def rule_degree(degree: int) -> int:
    """Return the degree of the rule on curved facets, given that of the cells' polynomials."""
    return 2 * degree + 1


class SurfaceIntegrals(NamedTuple):
    """The integrals of the functions ``φ_a`` on some facets, with one row for each facet.

    Attributes:
        frames: The packed frames in space. Their Legendre products are called ``L_b`` below.
        areas: The measures of the facets, by the rule that the functions are orthonormal on.
        means: The means of ``φ_a L_b``, and of its products with each component of the normal:
            shape ``(n, 1 + dim, a, b)``.
        normals: Vectors whose outer products add up to the mean of ``n nᵀ``: ``(n, dim, dim)``.
    """

    frames: Floats
    areas: Floats
    means: Floats
    normals: Floats

    @classmethod
    def allocate(cls, frames: Frames, functions: int, degree: int) -> SurfaceIntegrals:
        """Make room for so many functions on each facet, and for the products up to a degree."""
        count, dim = frames.origin.shape
        shapes = (), (1 + dim, functions, dimension(dim, degree)), (dim, dim)
        return cls(frames.pack(), *(np.empty((count, *shape)) for shape in shapes))

    def fill(self, rule: Rule, functions: Floats, legendre: Floats) -> None:
        """Compute the rows of a rule's facets, from the values ``(k, ..., q)`` at its points."""
        assert rule.normals is not None
        rows = rule.batch.members
        weights = rule.weights[:, None]
        factors = np.concatenate([weights, weights * transposed(rule.normals)], axis=1)
        weighted = (factors[:, :, None] * functions[:, None]).reshape(
            len(rows), -1, weights.shape[2]
        )
        self.means[rows] = (weighted @ transposed(legendre)).reshape(-1, *self.means.shape[1:])
        self.normals[rows] = root(rule.normals * np.sqrt(np.abs(rule.weights))[..., None])
        self.areas[rows] = rule.measures


class Surfaces(NamedTuple):
    """Some facets of a rank that are not flat, and have one kind of functions.

    Attributes:
        ids: The facets, in increasing order.
        degree: The degree of the products ``L_b``.
        integrals: The integrals of their functions.
    """

    ids: Ints
    degree: int
    integrals: SurfaceIntegrals

    def against(self, basis: Basis, ids: Ints, cells: Ints) -> Floats:
        """Return the ``means`` of facet ``ids[i]``, with the basis of ``cells[i]`` for ``L_b``.

        They are right for the functions of the basis up to the ``degree``.
        """
        rows = np.searchsorted(self.ids, ids)
        _, parts, functions, size = self.integrals.means.shape
        dim = parts - 1
        points, analysis = _interpolation(dim, self.degree)
        frames = Frames.unpack(self.integrals.frames[rows], dim, dim)
        means = np.empty((len(rows), parts * functions, basis.size))
        for part in chunks(len(rows), IN_CACHE * size * basis.size):
            offsets = frames.take(part).offsets(points)
            table = basis.tabulate(cells[part], frames.origin[part], offsets)
            at_points = self.integrals.means[rows[part]].reshape(-1, size) @ analysis
            means[part] = at_points.reshape(len(table), -1, size) @ transposed(table)
        return means.reshape(len(rows), parts, functions, basis.size)


def root(columns: Floats) -> Floats:
    """Return square matrices ``R`` with ``Rᵀ R = Cᵀ C``, without forming that product."""
    upper = np.linalg.qr(columns, mode="r")
    return np.pad(upper, ((0, 0), (0, columns.shape[2] - upper.shape[1]), (0, 0)))


@cache
def _interpolation(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return points of the unit box, and the map from values there to a Legendre series.

    A pivoted QR factorisation picks the points from those of a Gauss rule, so that the map is well
    conditioned.
    """
    points, weights = reference_rule("quadrilateral" if dim == 2 else "hexahedron", 2 * degree)
    table = box_legendre(degree, points.T[None])[0]
    chosen = scipy.linalg.qr(table * np.sqrt(weights), mode="r", pivoting=True)[1][: len(table)]
    return points[chosen], np.linalg.inv(table[:, chosen].T)
