"""Compact rules, whose size depends on their degree and not on the pieces of a region.

A compact rule has as many points as the Gauss rule of its degree on a box. It starts as that rule,
on the box with the region's inertia. Its points and its positive weights then move until it is
exact on the region. So it depends on the region's moments alone, and not on its pieces.
"""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_stvem.element.batching import CongruenceBatch, batches, transposed
from dolfinx_stvem.element.cells.frames import Polynomials
from dolfinx_stvem.element.cells.regions import Regions, Rule
from dolfinx_stvem.element.polynomials import box_derivatives, box_legendre, dimension, exponents
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.kernels.moment_fit import LegendreProducts, fit_moments
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify

#: Beyond this degree the iteration often fails, and its steps are expensive.
_HIGHEST_DEGREE = 13

#: The starting rule is turned by this angle against the axes of its region. In 3D it turns around
#: this axis, which lies in none of a cube's planes of symmetry.
_TURN = np.pi / 6
_OBLIQUE_AXIS = 0.6, 0.75, 1.0

#: The fit of a rule with q points and n equations costs as much as q n divided by this number more
#: points would, in a run that reads the laws some dozens of times.
_EQUATIONS_PER_SAVED_POINT = 50


def compact_rules(
    regions: Regions, ids: Ints, degree: int, width: int, kinds: Ints
) -> Iterator[Rule]:
    """Yield the compact rule of each region that gains by one, and else its rule on the pieces.

    The points of a compact rule belong to no piece, and may lie slightly outside a region that is
    not convex. The arguments are those of :meth:`.Regions.rules`.
    """
    rows = np.flatnonzero(gains_by_compact_rule(regions, ids, degree))
    first, slots = classify(kinds[rows])
    fitted = np.zeros(len(ids), dtype=bool)
    if len(rows):
        models = ids[rows[first]]
        points, weights, exact = fit(_means(regions, models, degree), regions.dim, degree)
        offsets = _offsets(regions, models, points)
        rows, slots = rows[exact[slots]], slots[exact[slots]]
        fitted[rows] = True
        for batch in batches(slots, np.full(len(rows), weights.shape[1] * max(width, 4))):
            chosen = slots[batch.models]
            measures = regions.measures[models[chosen]]
            yield Rule(_within(rows, batch), offsets[chosen], weights[chosen], measures, [], None)
    others = np.flatnonzero(~fitted)
    for rule in regions.rules(ids[others], degree, width, kinds[others]):
        yield rule._replace(batch=_within(others, rule.batch))


def gains_by_compact_rule(regions: Regions, ids: Ints, degree: int) -> Bools:
    """Tell whether a compact rule would save enough points on each region to be worth its fit."""
    if regions.dim == 0 or degree > _HIGHEST_DEGREE:
        return np.zeros(len(ids), dtype=bool)
    count = _box_rule(regions.dim, degree).shape[1]
    enough = count * (1 + dimension(regions.dim, degree) / _EQUATIONS_PER_SAVED_POINT)
    several = regions.members.counts[ids] > 1
    return several & regions.flat[ids] & (regions.count_points(ids, degree) > enough)


def fit(means: Floats, dim: int, degree: int) -> tuple[Floats, Floats, Bools]:
    """Find rules that give the Legendre products of the unit box some means ``(n, modes)``.

    Returns:
        The points ``(n, dim, q)``, the weights ``(n, q)``, and whether each rule is exact.
    """
    tabulate = partial(box_legendre, degree)
    products = LegendreProducts(exponents(dim, degree), box_derivatives(dim, degree), tabulate)
    half_a_gap = 0.5 / (degree // 2 + 1)
    rules, exact = fit_moments(products, means, _box_rule(dim, degree), half_a_gap)
    return rules[:, 1:], rules[:, 0] / rules[:, 0].sum(axis=1, keepdims=True), exact


def _means(regions: Regions, ids: Ints, degree: int) -> Floats:
    """Average the Legendre products of the boxes with the inertia of some regions over these."""
    boxes = regions.inertia_boxes.take(ids)
    return regions.mean_products(ids, Polynomials(0, boxes), Polynomials(degree, boxes))[:, 0]


def _offsets(regions: Regions, ids: Ints, points: Floats) -> Floats:
    """Map points ``(n, dim, q)`` of the unit box into some regions, measured from their origins."""
    offsets = regions.inertia_boxes.take(ids).offsets(transposed(points))
    if regions.dim == regions.gdim:
        return offsets
    # The axes of a facet are slightly out of its plane. Only the first one changes no coordinate.
    across, normals = regions.frames_in_space(ids).axes[:, :1], regions.normals[ids, :, None]
    return offsets - (offsets @ normals) / (across @ normals) * across


@cache
def _box_rule(dim: int, degree: int) -> Floats:
    """Return the weights and the points ``(1 + dim, q)`` of the unit box's Gauss rule, turned.

    Isotherms often run along the faces of a cell. The rule as it is would then read a law at only
    a few temperatures, and whole layers of points would pass a peak of the capacity at once. The
    turned points are kept within the extent of the others.
    """
    points, weights = (np.array(list(product(a, repeat=dim))) for a in gauss(degree))
    axis = np.array(_OBLIQUE_AXIS if dim == 3 else (0.0, 0.0, 1.0))
    turn = Rotation.from_rotvec(_TURN * axis / np.linalg.norm(axis)).as_matrix()
    offsets = points.T - 0.5
    if dim > 1:
        offsets = (turn[:dim, :dim] @ offsets).clip(offsets.min(), offsets.max())
    return np.vstack([weights.prod(axis=1), 0.5 + offsets])


def _within(rows: Ints, batch: CongruenceBatch) -> CongruenceBatch:
    """Turn the positions of a batch among some rows into those rows."""
    return CongruenceBatch(rows[batch.members], rows[batch.models])
