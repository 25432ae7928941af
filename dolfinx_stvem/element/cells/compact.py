"""Compact rules, whose size depends on their degree and not on the pieces of a region.

A compact rule has as many points as the Gauss rule of its degree on a box. It starts as that rule,
on the box with the region's inertia. The Gauss-Newton method then moves the points and the
logarithms of the weights until the rule is exact on the region, so the weights stay positive. Each
step is the shortest one that solves the linearised equations. So the result varies smoothly with
the region's moments, and does not depend on its pieces or their order.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from dolfinx_stvem.element.batching import CongruenceBatch, batches, transposed
from dolfinx_stvem.element.cells.moments import legendre_means
from dolfinx_stvem.element.cells.regions import Regions, Rule
from dolfinx_stvem.element.polynomials import box_derivatives, box_legendre, dimension
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, classify

#: A rule is exact if its errors are below this share of the largest moment.
_ROUND_OFF = 2e-14

_MOST_STEPS = 30

#: Beyond this degree the iteration often fails, and its steps are expensive.
_HIGHEST_DEGREE = 13

#: Fitting a rule costs as much as it saves, in a run of some dozens of evaluations, if it saves one
#: point for each of its own points and so many of its equations.
_EQUATIONS_PER_SAVED_POINT = 50

#: This share of the diagonal keeps the equations of a step regular on symmetric regions.
_SHIFT = 1e-14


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
        points, weights, exact = fit(legendre_means(regions, models, degree), regions.dim, degree)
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
    count = len(_box_rule(regions.dim, degree)[1])
    enough = count * (1 + dimension(regions.dim, degree) / _EQUATIONS_PER_SAVED_POINT)
    several = regions.members.counts[ids] > 1
    return several & regions.flat[ids] & (regions.count_points(ids, degree) > enough)


def fit(means: Floats, dim: int, degree: int) -> tuple[Floats, Floats, Bools]:
    """Find rules that give the Legendre products of the unit box some means ``(n, modes)``.

    Returns:
        The points ``(n, dim, q)``, the weights ``(n, q)``, and whether each rule is exact.
    """
    box_points, box_weights = _box_rule(dim, degree)
    points = np.tile(box_points, (len(means), 1, 1))
    weights = np.tile(box_weights, (len(means), 1))
    exact = np.zeros(len(means), dtype=bool)
    tolerances = _ROUND_OFF * np.abs(means).max(axis=1)
    for part in chunks(len(means), 4 * means.shape[1] * (dim + 1) * len(box_weights)):
        active = np.arange(len(means))[part]
        for _ in range(_MOST_STEPS):
            table = box_legendre(degree, points[active])
            errors = means[active] - (table @ weights[active, :, None])[..., 0]
            exact[active] = np.abs(errors).max(axis=1) <= tolerances[active]
            left = ~exact[active]
            if not left.any():
                break
            active = active[left]
            factors, moves = _step(table[left] * weights[active, None], errors[left], dim, degree)
            weights[active] *= factors
            points[active] += moves
    return points, weights / weights.sum(axis=1, keepdims=True), exact


def _step(weighted: Floats, errors: Floats, dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return the factors on the weights and the moves of the points, in one Gauss-Newton step.

    A move by half the distance between the points counts as much as the factor e on a weight. No
    step goes further than that.

    Args:
        weighted: The Legendre products at the points, times the weights: ``(n, modes, q)``.
        errors: What the rules lack of the means.
        dim: The dimension.
        degree: The degree of the rules.
    """
    n, size, _ = weighted.shape
    unit = 0.5 / (degree // 2 + 1)
    derivatives = unit * box_derivatives(dim, degree)
    masses = weighted @ transposed(weighted)
    normal = masses + sum(
        d @ (masses.reshape(-1, size) @ d.T).reshape(n, size, size) for d in derivatives
    )
    normal.reshape(n, -1)[:, :: size + 1] *= 1 + _SHIFT
    multipliers = np.linalg.solve(normal, errors[..., None])[..., 0]
    steps = np.stack([multipliers, *(multipliers @ derivatives)], axis=1) @ weighted
    steps /= np.abs(steps).max(axis=(1, 2), keepdims=True).clip(1)
    return np.exp(steps[:, 0]), unit * steps[:, 1:]


def _offsets(regions: Regions, ids: Ints, points: Floats) -> Floats:
    """Map points ``(n, dim, q)`` of the unit box into some regions, measured from their origins."""
    offsets = regions.inertia_boxes.take(ids).offsets(transposed(points))
    if regions.dim == regions.gdim:
        return offsets
    # The axes of a facet are slightly out of its plane. Only the first one changes no coordinate.
    across, normals = regions.frames_in_space(ids).axes[:, :1], regions.normals[ids, :, None]
    return offsets - (offsets @ normals) / (across @ normals) * across


@cache
def _box_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return the points ``(dim, q)`` and the weights of the Gauss rule on the unit box."""
    points, weights = (np.array(list(product(a, repeat=dim))) for a in gauss(degree))
    return points.T, weights.prod(axis=1)


def _within(rows: Ints, batch: CongruenceBatch) -> CongruenceBatch:
    """Turn the positions of a batch among some rows into those rows."""
    return CongruenceBatch(rows[batch.members], rows[batch.models])
