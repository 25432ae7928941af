"""The moments of a datum that is a table in time, times a profile in space."""

from collections.abc import Callable

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.element.vem.schemes import Scheme
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.table_rules import Polynomials, table_moments
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats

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
        self._profiles, self._polynomials = self._datum.separated()
        space, mesh = quadrature.space, quadrature.space.mesh
        self._time_weights = time_weights(space.scheme, space.time_degree)
        self._detector = ChangeDetector(mesh, [(self._ids, (self._datum,))], quadrature.on_facets)
        self._fingerprint: Fingerprint | None = None
        self._in_space = np.zeros(0)

    def add_to(self, total: Floats, span: Span) -> None:
        """Add the moments on a slab to a table of them."""
        self._refresh()
        self._record(span)
        quadrature, weights = self._quadrature, self._time_weights
        of = Polynomials(len(self._polynomials[0].coef) - 1, self._evaluate)
        for count in quadrature.all_steps:
            series = table_moments([self.table], span, weights.shape[1] - 1, count, of)
            some = quadrature.steps[self._ids] == count
            rows = quadrature.offsets[self._ids[some], None] + np.arange(count)
            total[rows] += np.einsum("ksj,kna->nsja", series @ weights.T, self._in_space[:, some])

    def rise(self) -> Floats:
        """Return the largest change of the moments per unit of the table, on the last slab.

        The change is constant in time, and has the shape of the moments.
        """
        quadrature = self._quadrature
        ends = np.array(self.table.range)
        slopes = np.array([polynomial.deriv()(ends) for polynomial in self._polynomials])
        at_ends = np.einsum("ke,kna->ena", slopes, self._in_space)
        steeper = np.abs(at_ends[..., 0]).argmax(axis=0)
        by_region = np.zeros((len(quadrature.steps), quadrature.basis.size))
        by_region[self._ids] = at_ends[steeper, np.arange(len(self._ids))]
        in_time = np.eye(quadrature.space.time_degree + 1, 1)
        return by_region.repeat(quadrature.steps, axis=0)[:, None] * in_time

    def _evaluate(self, values: Floats) -> Floats:
        return np.array([polynomial(values) for polynomial in self._polynomials])

    def _refresh(self) -> None:
        """Integrate the profiles, unless they are as they were at the last time."""
        if self._fingerprint is None or self._fingerprint.is_stale():
            parts = [(self._ids, (profile, *self._factors)) for profile in self._profiles]
            self._in_space = np.array([self._project(part)[self._ids] for part in parts])
            if self._profile not in self._profiles:  # only to record its range
                self._project((self._ids, (self._profile, *self._factors)))
            self._fingerprint = self._detector.read()

    def _record(self, span: Span) -> None:
        """Tell the diagnostics which values the datum takes on a slab, and that it is rough."""
        diagnostics = self._quadrature.diagnostics
        diagnostics.refined.add(self._datum)
        low, high = diagnostics.range_of([self._profile])
        if low <= high:
            products = np.outer(self.table.range_between(span.t0, span.t1), [low, high])
            diagnostics.record_values(self._datum, self._datum.of_products(products))


def time_weights(scheme: Scheme, degree: int) -> Floats:
    """Return the matrix from the Legendre moments of a datum to a scheme's modes in time."""
    points, weights = gauss(2 * (degree + _EXTRA_DEGREES))
    analysis = legendre(degree + _EXTRA_DEGREES, points) * weights
    return scheme.time_weights(degree, points) @ analysis.T
