"""The integrals of laws over the temperature: the enthalpy, and Kirchhoff's potential."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.kernels.integrals import PiecewiseIntegrals, integrate, subdivided
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Law, PhaseChange
from dolfinx_stvem.physics.tabulation import Panels, next_octave
from dolfinx_stvem.util.arrays import Floats

#: Beyond the range of a law, its value is at least this share of that at the anchor.
_LEAST_SHARE = 1e-3

#: A function counts as valid only between these multiples of its value at the anchor. Beyond them,
#: its integral would lose all precision.
_VALID_SHARES = 1e-12, 1e30

#: A function is not tabulated beyond this temperature.
_MAX_TEMPERATURE = 1e15


class Curve:
    """The integral of a positive law, and its inverse. Beyond its range, the law is a constant.

    A function is tabulated further as new temperatures occur, on each rank by itself. So evaluating
    a curve raises no error. An error of the function is kept in its ``range``.

    Args:
        law: The law, or a constant.
        anchors: Typical temperatures. The first at which the law is valid is the anchor.
        phase_change: Latent heat to add.
        relative: Whether the integral is that of the law over its value at the anchor, and equals
            the temperature there. Otherwise it starts from the temperature 0.

    Attributes:
        anchor: The temperature from which the law is tabulated outwards.
        typical: The law's value at the anchor.
        range: The temperatures at which the law is valid if it is a function. None for a table or a
            constant, which are valid everywhere.
        phase_change: The latent heat that has been added.
        table: The integral as far as it has been tabulated. A longer one is a new object.
    """

    def __init__(
        self,
        law: Law | float,
        anchors: Sequence[float],
        phase_change: PhaseChange | None = None,
        relative: bool = False,
    ) -> None:
        self.phase_change = phase_change
        self._law = law = law if isinstance(law, Law) else Law.constant(law)
        law_range = LawRange(law, anchors)
        self.anchor, self.typical = law_range.anchor, law_range.typical
        law_range.bounds = _VALID_SHARES[0] * self.typical, _VALID_SHARES[1] * self.typical
        self.range = None if law.table else law_range
        self._unit = self.typical if relative else 1.0
        self._at_the_anchor = self.anchor if relative else 0.0
        #: Whether more of the law can be tabulated, below and above.
        self._extensible = [law.table is None] * 2
        empty = Panels(np.array([self.anchor]), np.zeros((4, 0)))
        self._panels = Panels.of_table(law.table) if law.table else empty
        #: The law's values at the first knot and at the last.
        self._end_values = law.table.values[[0, -1]] if law.table else np.full(2, self.typical)
        self._rebuild_table()
        self.tabulate_to(np.array([self.anchor]), integrals=False)
        if not relative:
            self._at_the_anchor = self._integral_from_zero()
            self._rebuild_table()
        law_range.check_function()
        self._fingerprint = self._sample()

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the integral and its slope at some temperatures."""
        self.tabulate_to(u, integrals=False)
        integrals, slopes = self.table(u)
        return integrals, slopes

    @property
    def magnitude(self) -> float:
        """The size of the temperatures whose round-off the curve has even near 0 degrees."""
        start_of_the_panel = self.table.starts[self.table.knots.searchsorted(0.0)]
        return float(max(abs(self.anchor), abs(start_of_the_panel)))

    def integral(self, u: Floats) -> Floats:
        """Return the integral of the law up to some temperatures."""
        return self(u)[0]

    def slope(self, u: Floats) -> Floats:
        """Return the derivative of the :meth:`integral` at some temperatures."""
        return self(u)[1]

    def inverse(self, integrals: Floats) -> tuple[Floats, Floats]:
        """Return the temperatures at which the integral has some values, and its slopes there."""
        self.tabulate_to(integrals, integrals=True)
        u, slopes = self.table.inverse(integrals)
        return u, slopes

    def is_stale(self) -> bool:
        """Tell whether the user's function has changed since it was tabulated."""
        if self.range is None:
            return False
        self.range.check_function()
        u, values = self._fingerprint
        self._fingerprint = self._sample()
        return not np.allclose(self._law(u), values, rtol=1e-13, atol=0)

    def tabulate_to(self, values: Floats, integrals: bool) -> None:
        """Tabulate the law as far as some temperatures, or some integrals, reach."""
        if not (any(self._extensible) and values.size):
            return
        for end, direction, reach in ((0, -1, values.min()), (-1, 1, values.max())):
            count = len(self._panels.knots)
            while self._extensible[end] and direction * (reach - self._end(end, integrals)) >= 0:
                self._extend(end, direction)
                if integrals:
                    self._rebuild_table()
            if len(self._panels.knots) > count:
                self._rebuild_table()

    def _sample(self) -> tuple[Floats, Floats]:
        """Evaluate the law at some of the temperatures that have been tabulated."""
        u = np.append(self._panels.knots[:: len(self._panels.knots) // 200 + 1], self.anchor)
        return u, self._law(u)

    def _integral_from_zero(self) -> float:
        """Integrate up to the anchor. Beyond its range, the law counts with its last value."""
        self.tabulate_to(np.zeros(1), integrals=False)
        edge = np.zeros(1).clip(*self.range.ends) if self.range else np.zeros(1)
        beyond = self._law(edge) * edge
        if self.phase_change:
            change = self.phase_change
            melted = np.interp([0, edge[0]], [change.solidus, change.liquidus], [0, change.heat])
            beyond += melted[1] - melted[0]
        return float((beyond - self(edge)[0])[0])

    def _end(self, end: int, integral: bool) -> float:
        return float((self._at_the_ends if integral else self._panels.knots)[end])

    def _extend(self, end: int, direction: int) -> None:
        assert self.range is not None
        edge = self._panels.knots[end]
        more = next_octave(self.range, edge, direction)
        self._panels = self._panels.joined(more) if end else more.joined(self._panels)
        for value in self.range.leading_values(more.knots[[end, end]]):
            self._end_values[end] = value
        self._extensible[end] = (
            more.knots[end] != self.range.ends[end] and abs(edge) < _MAX_TEMPERATURE
        )

    def _rebuild_table(self) -> None:
        """Integrate the panels, the constants beyond them and the latent heat."""
        of_the_law, given = self._panels
        series: Floats = np.zeros((4, len(of_the_law) + 1))
        series[: len(given), 1:-1] = given
        least = _LEAST_SHARE * self.typical if self.range else 0.0
        series[0, [0, -1]] = np.maximum(self._end_values, least)
        series /= self._unit

        change = self.phase_change
        melting = [change.solidus, change.liquidus] if change else []
        knots = np.union1d(of_the_law, [self.anchor, *melting])
        series = subdivided(series, of_the_law, knots)
        if change:
            melts = (knots >= change.solidus) & (knots < change.liquidus)
            series[0, 1:] += melts * change.heat / (change.liquidus - change.solidus)

        # The sums run outwards from the anchor, so that they keep their digits near it.
        rises, _ = integrate(series[:, 1:-1], np.diff(knots))
        middle = int(knots.searchsorted(self.anchor))
        below = -np.cumsum(rises[:middle][::-1])[::-1]
        integrals = self._at_the_anchor + np.concatenate([below, [0], rises[middle:].cumsum()])
        self._at_the_ends = integrals[knots.searchsorted(of_the_law[[0, -1]])]
        self.table = PiecewiseIntegrals(knots, integrals[None], series[None])


class CurvePair:
    """Two curves on common knots, so that one search gives all that a point needs of both."""

    def __init__(self, first: Curve, second: Curve) -> None:
        self._first, self._second = first, second
        self._join()

    def where_the_first_is(self, integrals: Floats) -> Floats:
        """Find the temperatures at which the first curve has some values.

        Returns:
            Four arrays: the temperatures, the slopes of the first curve, and the values and the
            slopes of the second curve.
        """
        self._first.tabulate_to(integrals, integrals=True)
        while True:
            if self._parts != (self._first.table, self._second.table):
                self._join()
            results = self._table.inverse(integrals)
            self._second.tabulate_to(results[0], integrals=False)
            if self._second.table is self._parts[1]:
                return results

    def _join(self) -> None:
        self._parts = self._first.table, self._second.table
        self._table = self._first.table.joined(self._second.table)
