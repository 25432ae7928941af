"""The moments of a datum that is a table in time, times a profile in space."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.element.vem.schemes import Scheme
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.lookahead import Lookahead
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.table_rules import Polynomials, moments_on_slabs
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, as_slice

#: The weights in time of a scheme exceed its degree by no more than this.
_EXTRA_DEGREES = 2


class TableMoments:
    """The moments of one datum from :func:`of_time`. All methods are collective.

    The datum is a sum of profiles, each times a polynomial of the table's value. A plain table has
    one profile. The profiles are integrated once, and again when the user has changed them.

    Args:
        quadrature: The rules.
        part: The regions, with the datum and any coefficient that multiplies it.
        project: Returns the moments ``(regions, modes)`` of a part that is constant in time.

    Attributes:
        table: The table.
        profiles: The part of each profile.
    """

    def __init__(
        self, quadrature: Quadrature, part: Part, project: Callable[[Part], Floats]
    ) -> None:
        self._quadrature = quadrature
        self._ids, (self._datum, *self._factors) = part
        assert self._datum.table is not None and self._datum.profile is not None
        self._profile = self._datum.profile
        self.table: TimeTable = self._datum.table
        self._project = project
        profiles, self._polynomials = self._datum.separated()
        self.profiles: list[Part] = [(self._ids, (profile, *self._factors)) for profile in profiles]
        space, mesh = quadrature.space, quadrature.space.mesh
        self._time_weights = time_weights(space.scheme, space.time_degree)
        self._detector = ChangeDetector(mesh, [(self._ids, (self._datum,))], quadrature.on_facets)
        self._fingerprint: Fingerprint | None = None
        #: The moments of the profiles, of the shape ``(regions, 1, profiles, modes)``.
        self._in_space = np.zeros(0)
        #: For each number of steps: the positions of the regions that have it, and their elements.
        self._by_steps = []
        for count in quadrature.all_steps:
            some = np.flatnonzero(quadrature.steps[self._ids] == count)
            elements = quadrature.offsets[self._ids[some], None] + np.arange(count)
            self._by_steps.append((as_slice(some), as_slice(elements.ravel())))
        self._in_time: Lookahead[tuple[Floats, ...]] = Lookahead()
        self._ranges: Lookahead[tuple[float, float]] = Lookahead()
        #: The range of the table that the diagnostics know with the present profile.
        self._recorded = np.inf, -np.inf

    def add_to(self, total: Floats, span: Span) -> tuple[Floats, ...]:
        """Add the moments on a slab to a table of them, and return the integrals in time."""
        self._refresh()
        self._record(span)
        in_time = self._in_time.on(span, self._integrate_in_time)
        for series, (some, elements) in zip(in_time, self._by_steps, strict=True):
            total[elements] += (series @ self._in_space[some]).reshape(-1, *total.shape[1:])
        return in_time

    def profile_weights(self, in_time: tuple[Floats, ...], weights: Floats) -> Floats:
        """Apply the transpose of :meth:`add_to`, to the shape ``(profiles, regions, modes)``."""
        total = np.zeros((len(self.profiles), len(self._quadrature.steps), weights.shape[2]))
        for series, (some, elements) in zip(in_time, self._by_steps, strict=True):
            ids, rows = self._ids[some], series.reshape(-1, len(total))
            local = weights[elements].reshape(len(ids), len(rows), weights.shape[2])
            total[:, ids] = (rows.T @ local).swapaxes(0, 1)
        return total

    def rise(self) -> Floats:
        """Return the largest change of the moments per unit of the table, on the last slab.

        The change is constant in time, and has the shape of the moments.
        """
        quadrature = self._quadrature
        at_ends = np.einsum("ke,nka->ena", self._end_slopes, self._in_space[:, 0])
        steeper = np.abs(at_ends[..., 0]).argmax(axis=0)
        by_region = np.zeros((len(quadrature.steps), quadrature.basis.size))
        by_region[self._ids] = at_ends[steeper, np.arange(len(self._ids))]
        in_time = np.eye(quadrature.space.time_degree + 1, 1)
        return by_region.repeat(quadrature.steps, axis=0)[:, None] * in_time

    @cached_property
    def _end_slopes(self) -> Floats:
        """The slope of each polynomial at the least and at the largest value of the table."""
        return np.array([polynomial.deriv()(self.table.range) for polynomial in self._polynomials])

    def _integrate_in_time(self, knots: Floats) -> Iterator[tuple[Floats, ...]]:
        """Yield for each slab and each number of substeps ``(substeps, modes, polynomials)``."""
        weights = self._time_weights
        of = Polynomials(len(self._polynomials[0].coef) - 1, self._evaluate)
        series = [
            moments_on_slabs([self.table], knots, weights.shape[1] - 1, count, of) @ weights.T
            for count in self._quadrature.all_steps
        ]
        return zip(*(part.transpose(0, 2, 3, 1).copy() for part in series), strict=True)

    def _find_ranges(self, knots: Floats) -> Iterator[tuple[float, float]]:
        lows, highs = self.table.ranges_between(knots)
        return zip(lows.tolist(), highs.tolist(), strict=True)

    def _evaluate(self, values: Floats) -> Floats:
        return np.array([polynomial(values) for polynomial in self._polynomials])

    def _refresh(self) -> None:
        """Integrate the profiles, unless they are as they were at the last time."""
        if self._fingerprint is None or self._fingerprint.is_stale():
            moments = [self._project(part)[self._ids, None] for part in self.profiles]
            self._in_space = np.stack(moments, axis=2)
            if self._profile is not self.profiles[0][1][0]:  # only to record its range
                self._project((self._ids, (self._profile, *self._factors)))
            self._fingerprint = self._detector.read()
            self._recorded = np.inf, -np.inf

    def _record(self, span: Span) -> None:
        """Tell the diagnostics which values the datum takes on a slab, and that it is rough."""
        if self._recorded == self.table.range:
            return
        low, high = self._ranges.on(span, self._find_ranges)
        least, largest = self._recorded
        if least <= low and high <= largest:
            return
        self._recorded = min(low, least), max(high, largest)
        diagnostics = self._quadrature.diagnostics
        diagnostics.refined.add(self._datum)
        of_profile = diagnostics.range_of([self._profile])
        if of_profile[0] <= of_profile[1]:
            products = np.outer([low, high], of_profile)
            diagnostics.record_values(self._datum, self._datum.of_products(products))


def time_weights(scheme: Scheme, degree: int) -> Floats:
    """Return the matrix from the Legendre moments of a datum to a scheme's modes in time."""
    points, weights = gauss(2 * (degree + _EXTRA_DEGREES))
    analysis = legendre(degree + _EXTRA_DEGREES, points) * weights
    return scheme.time_weights(degree, points) @ analysis.T
