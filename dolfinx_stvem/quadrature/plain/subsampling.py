"""The moments of a smooth datum on large regions, from its values at a few hundred points of each.

The points are a random sample of the plain rule, so they lie in their regions. A polynomial is
fitted to the datum there by least squares, and its moments are exact. The misfit tells whether they
may stand for those of the datum. It is also measured at one point of each piece, since a feature
without tails can lie between the points of the sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator, PieceMeans
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.frames import Polynomials
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.physics.sites import Portion, Selection, Sites
from dolfinx_stvem.quadrature.reading import Reading
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    chunks,
    dot,
    lengths,
    pseudo_random,
    sum_rows,
)
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

#: The fit has the degree of the plain rule, but at least the first of these. Beyond the second, a
#: fit to random points is too badly conditioned.
_LEAST_DEGREE = 6
_HIGHEST_DEGREE = 13

#: A sample has so many points for each polynomial. It has at least the other number, so that it
#: meets a disc whose radius is a tenth of the region's width.
_POINTS_PER_POLYNOMIAL = 3
_LEAST_POINTS = 256

#: A region is sampled if its plain rule has so many times more points than a sample. The factor
#: grows by one with each so many polynomials, so that preparing the fit pays within ten steps.
_LEAST_GAIN = 2
_POLYNOMIALS_PER_GAIN = 14

#: The tolerated error of a fit, as a share of the datum's mean distance from its mean.
_ERROR = 1e-4

#: An error below this share of the values is round-off.
_ROUND_OFF = 1e-12


def is_large(regions: Regions, ids: Ints, degree: int) -> Bools:
    """Tell which cells or facets gain by a sample of their plain rule, which has a degree."""
    gain = _LEAST_GAIN + _count_polynomials(regions, degree) / _POLYNOMIALS_PER_GAIN
    large = regions.count_points(ids, degree) >= gain * _sample_size(regions, degree)
    return large & regions.flat[ids] & (degree <= _HIGHEST_DEGREE)


def _count_polynomials(regions: Regions, degree: int) -> int:
    return dimension(regions.dim, max(degree, _LEAST_DEGREE))


def _sample_size(regions: Regions, degree: int) -> int:
    return max(_POINTS_PER_POLYNOMIAL * _count_polynomials(regions, degree), _LEAST_POINTS)


def tolerance(comm: Comm, readings: Sequence[Reading]) -> float:
    """Return the tolerated error of a fit, given the datum on all regions. This is collective."""
    measures = np.concatenate([r.integrator.measures for r in readings])
    means = np.concatenate([r.integrator.means(r.sums[0]) for r in readings])
    integral, measure = reduce(comm, [measures @ means, measures.sum()])
    distances = [r.integrator.means(np.abs(r.sums[0] - integral / measure)) for r in readings]
    return _ERROR * float(reduce(comm, measures @ np.concatenate(distances)) / measure)


class _Fit(NamedTuple):
    """The fit by least squares on each region of a sample.

    Attributes:
        portion: The sample, with an integrator whose moments are those of the fitted polynomial.
        polynomials: Orthonormal columns that span the polynomials at the points of each region.
        growth: By how much each region's moments can magnify the root mean square of the values.
        check_weights: They turn the values of each region into the fit's mean over the checks.
    """

    portion: Portion
    polynomials: Floats
    growth: Floats
    check_weights: Floats


class Checks(NamedTuple):
    """One point in each piece of some regions.

    Attributes:
        sites: The points.
        members: The position of each point's region among the regions.
        shares: The share of its region that each piece takes.
    """

    sites: Sites
    members: Ints
    shares: Floats


class Subsample:
    """A sample of the plain rule on some large regions. All methods are collective.

    Args:
        plain: The plain rule.
        regions: The cells or the facets.
        basis: The basis on them.
        degree: The degree of the plain rule.

    Attributes:
        plain: The plain rule.
        points: The sample, with no basis.
        gap: The distance between its points where that is largest, as a share of a piece.
    """

    def __init__(
        self, plain: Portion, regions: Regions, basis: Basis | FacetBasis, degree: int
    ) -> None:
        self.plain = plain
        self._regions = regions
        self._basis = basis
        self._degree = max(degree, _LEAST_DEGREE)
        integrator, sites = plain
        self._mesh = sites.mesh
        self._drawn = integrator.draw(self._random_numbers(), _sample_size(regions, degree))
        no_basis = np.zeros((len(self._drawn), 0, self._drawn.shape[1]))
        self.points = self._with_sites(integrator.at_points(self._drawn, no_basis))
        pieces = reduce(
            self._mesh.comm, regions.members.counts[integrator.ids].max(initial=0), MPI.MAX
        )
        self.gap = float((pieces / self._drawn.shape[1]) ** (1 / regions.dim))
        #: The regions that were integrated on their pieces last, and their plain rule.
        self._on_pieces = np.ones(len(self._drawn), dtype=bool), plain

    @property
    def fitted(self) -> Portion:
        """The sample, with an integrator whose moments are those of the fitted polynomials."""
        return self._fit.portion

    @cached_property
    def checks(self) -> Checks:
        """A random point of the plain rule in each piece."""
        integrator, sites = self.plain
        random, pieces = self._random_numbers(), integrator.point_pieces
        largest = np.zeros(len(self._regions.pieces))
        np.maximum.at(largest, pieces, random)
        (chosen,) = (random == largest[pieces]).nonzero()
        chosen = chosen[np.unique(pieces[chosen], return_index=True)[1]]
        members = integrator.point_members[chosen]
        measures = self._regions.piece_measures[pieces[chosen]]
        shares = measures / np.bincount(members, measures)[members]
        points = Selection([(integrator, chosen)])
        return Checks(Sites(self._mesh, points, sites.on_facets), members, shares)

    def at_points(self, values: Floats) -> Floats:
        """Pick the sample out of values ``(k, N)`` on the plain rule."""
        return values[:, self._drawn.ravel()]

    def errors(self, values: Floats, tails_needed: bool) -> Floats:
        """Estimate the largest error of the moments on each region, beyond round-off.

        Args:
            values: Some rows of values at the sample.
            tails_needed: Whether a region with equal values has an infinite error. A datum that is
                constant in places may have features without tails, which no sample would reveal.
        """
        _, polynomials, growth, _ = self._fit
        local = values.reshape(len(values), *self._drawn.shape).swapaxes(0, 1)
        misfits = lengths(local - (local @ polynomials) @ transposed(polynomials))
        errors = growth[:, None] * misfits - _ROUND_OFF * lengths(local)
        errors = errors.max(axis=1) / np.sqrt(self._drawn.shape[1])
        constant = (local == local[..., :1]).all(axis=(1, 2))
        return np.where(constant & tails_needed, np.inf, errors)

    def missed(self, values: Floats, at_checks: Floats) -> Floats:
        """Return each region's mean misfit at its checks, given the values at the sample too."""
        _, members, shares = self.checks
        local = values.reshape(self._drawn.shape)
        means = np.bincount(members, shares * at_checks, len(local))
        misfits = np.abs(means - dot(local, self._fit.check_weights))
        return misfits - _ROUND_OFF * np.abs(local).max(axis=1)

    def true_errors(self, values: Floats) -> Floats:
        """Return the largest error of the moments on each region, for values on the plain rule."""
        exact = self.plain.integrator.moments(values)
        errors = np.abs(self.fitted.integrator.moments(self.at_points(values)) - exact)
        return errors.max(axis=(1, 2)) - _ROUND_OFF * np.abs(exact).max(axis=(1, 2))

    def on_pieces(self, chosen: Bools) -> Portion:
        """Return the plain rule on the chosen regions."""
        if on_any_rank(self._mesh.comm, chosen != self._on_pieces[0]):
            self._on_pieces = chosen, self._with_sites(self.plain.integrator.take(chosen))
        return self._on_pieces[1]

    def region_means(self, sums: Floats, chosen: Bools) -> PieceMeans:
        """Describe the chosen regions as single pieces, given the ``sums`` of a reading."""
        local = sums.reshape(2, *self._drawn.shape)[:, chosen]
        ids = self.plain.integrator.ids[chosen]
        pieces, measures = self._regions.members.offsets[ids], self._regions.measures[ids]
        means, coarse_means = local.mean(axis=2)
        return PieceMeans(pieces, measures, means, local[0].std(axis=1), coarse_means)

    @cached_property
    def _fit(self) -> _Fit:
        regions, ids = self._regions, self.plain.integrator.ids
        n, count = self._drawn.shape
        legendre = Polynomials(self._degree, regions.inertia_boxes.take(ids))
        functions = self._basis.take(ids)
        products = transposed(regions.mean_products(ids, functions, legendre))
        means = np.dstack([products, self._means_at_checks(legendre)])
        offsets = self.points.integrator.x[: regions.gdim].T.reshape(n, count, regions.gdim)
        polynomials = np.empty((n, count, legendre.size))
        table = np.zeros((n, self._basis.size, count))
        check_weights = np.empty((n, count))
        for part in chunks(n, count * legendre.size):
            origins = regions.origin[ids[part]]
            values = legendre.tabulate(
                np.arange(n)[part], origins, offsets[part] - origins[:, None]
            )
            polynomials[part], upper = np.linalg.qr(transposed(values))
            weights = polynomials[part] @ np.linalg.solve(transposed(upper), means[part])
            table[part, : functions.size] = count * transposed(weights[..., :-1])
            check_weights[part] = weights[..., -1]
        portion = Portion(self.plain.integrator.at_points(self._drawn, table), self.points.sites)
        growth = lengths(table).max(axis=1) / np.sqrt(count)
        return _Fit(portion, polynomials, growth, check_weights)

    def _means_at_checks(self, polynomials: Polynomials) -> Floats:
        """Average the polynomials of each region over its checks."""
        sites, members, shares = self.checks
        x = sites.points.x[: self._regions.gdim].T
        means = np.zeros((len(self._drawn), polynomials.size))
        for part in chunks(len(x), polynomials.size):
            values = polynomials.tabulate(members[part], x[part], np.zeros_like(x[part, None]))
            means += sum_rows(members[part], shares[part, None] * values[..., 0], len(means))
        return means

    def _random_numbers(self) -> Floats:
        """Return a number for each point of the plain rule, the same on any number of ranks."""
        return pseudo_random(self.plain.sites.x, 0.3 * float(self._mesh.diameter_range[0]))

    def _with_sites(self, integrator: Integrator) -> Portion:
        return Portion(integrator, Sites(self._mesh, integrator, self.plain.sites.on_facets))
