"""The integrals that cells need of the functions on facets that are not flat.

The owner of a facet turns each of its functions into a rule for polynomials, at a few points in the
box around the facet. So both cells, on whichever ranks, take the same numbers from one integration.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.batching import invert_lower, transposed
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.cells.regions import Rule
from dolfinx_stvem.element.polynomials import box_legendre, dimension
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, Ints, chunks


def rule_degree(degree: int) -> int:
    """Return the degree of the rule on curved facets, given that of the cells' polynomials."""
    return 2 * degree + 1


def orthonormalising(table: Floats, weights: Floats) -> Floats:
    """Return the triangular matrices that make some functions orthonormal on a rule.

    Args:
        table: The functions at the points, shape ``(n, functions, q)``. Zero functions stay zero.
        weights: The weights of the points.
    """
    gram = (table * weights[:, None]) @ transposed(table)
    gram += np.eye(table.shape[1]) * (gram == 0)
    return invert_lower(np.linalg.cholesky(gram))


class Surfaces(NamedTuple):
    """Some facets that are not flat, and the integrals of their functions ``φ_a``.

    Attributes:
        ids: The facets, in increasing order.
        degree: The highest degree of the polynomials that can be integrated.
        frames: The packed frames in space.
        areas: The measures of the facets, by the rule that the functions are orthonormal on.
        weights: They turn a polynomial's values at the points of the box into the mean of its
            product with ``φ_a``, and with ``φ_a`` and each component of the normal. The shape is
            ``(n, 1 + dim, a, points)``.
    """

    ids: Ints
    degree: int
    frames: Floats
    areas: Floats
    weights: Floats

    @classmethod
    def allocate(cls, ids: Ints, degree: int, frames: Frames, functions: int) -> Surfaces:
        """Make room for the integrals of so many functions on each facet."""
        count, dim = frames.origin.shape
        weights = np.empty((count, 1 + dim, functions, dimension(dim, degree)))
        return cls(ids, degree, frames.pack(), np.empty(count), weights)

    def fill(self, rule: Rule, functions: Floats, legendre: Floats) -> None:
        """Integrate on a rule, given the functions and the frames' Legendre products on it."""
        assert rule.normals is not None
        rows = rule.batch.members
        _, parts, count, size = self.weights.shape
        shares = rule.weights[:, None]
        factors = np.concatenate([shares, shares * transposed(rule.normals)], axis=1)
        weighted = (factors[:, :, None] * functions[:, None]).reshape(len(rows), parts * count, -1)
        means = (weighted @ transposed(legendre)).reshape(-1, size)
        _, to_series = _interpolation(parts - 1, self.degree)
        self.weights[rows] = (means @ to_series).reshape(-1, parts, count, size)
        self.areas[rows] = rule.measures

    def against(self, basis: Basis, ids: Ints, cells: Ints, count: int) -> Floats:
        """Apply the ``weights`` of facet ``ids[i]`` to the basis of ``cells[i]``.

        Each facet gives at most ``count`` of its functions. The results are right for the functions
        of the basis up to the ``degree``.
        """
        rows = np.searchsorted(self.ids, ids)
        weights = self.weights[:, :, :count]
        _, parts, functions, size = weights.shape
        dim = parts - 1
        points, _ = _interpolation(dim, self.degree)
        frames = Frames.unpack(self.frames[rows], dim, dim)
        means = np.empty((len(rows), parts * functions, basis.size))
        for part in chunks(len(rows), IN_CACHE * size * basis.size):
            offsets = frames.take(part).offsets(points)
            table = basis.tabulate(cells[part], frames.origin[part], offsets)
            means[part] = weights[rows[part]].reshape(len(table), -1, size) @ transposed(table)
        return means.reshape(len(rows), parts, functions, basis.size)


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
