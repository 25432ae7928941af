"""The integrals of laws over the temperature: the enthalpy, and Kirchhoff's potential."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.physics.laws import Law, PhaseChange
from dolfinx_stvem.physics.tabulation import Panels, next_octave
from dolfinx_stvem.util.arrays import Floats

#: Beyond the range of a law, its value is at least this share of that at the anchor.
_LEAST_SHARE = 1e-3

#: A function is not tabulated beyond this temperature.
_FARTHEST = 1e15


class Curve:
    """The integral of a positive law, and its inverse. Beyond its range, the law is a constant.

    Args:
        law: The law, or a constant.
        anchors: Typical temperatures. The first at which the law holds is the anchor.
        phase_change: Latent heat to add.
        relative: Whether the integral is that of the law over its value at the anchor, and equals
            the temperature there. Otherwise it starts from the temperature 0.

    Attributes:
        typical: The law's value at the anchor.
        range: The temperatures between which the law is not known to fail.
        cure: What helps if the temperature leaves that range.
    """

    cure = (
        "Let the law cover that temperature, as a table or np.clip(u, low, high) does, or refine "
        "the mesh if it is an overshoot"
    )

    def __init__(
        self,
        law: Law | float,
        anchors: Sequence[float],
        phase_change: PhaseChange | None = None,
        relative: bool = False,
    ) -> None:
        self.law = law if isinstance(law, Law) else None
        self._phase_change = phase_change
        self._anchor, self.typical = _anchor(law, anchors)
        self._unit = self.typical if relative else 1.0
        self._at_the_anchor = self._anchor if relative else 0.0
        self.range = np.array([-np.inf, np.inf])
        #: Whether more of the law can be tabulated, below and above.
        self._open = [bool(self.law and not self.law.table)] * 2
        self._panels = Panels(np.array([self._anchor]), np.zeros((4 if self._open[0] else 2, 0)))
        if self.law and self.law.table:
            self._panels = Panels.of_table(self.law.table)
        self._arrange()
        self._cover(np.array([self._anchor]), integrals=False)
        if not relative:
            self._at_the_anchor = self._integral_from_zero()
            self._arrange()
        self._watched = self._sample()

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the integral and its slope at some temperatures."""
        self._cover(u, integrals=False)
        start, base, *series = self._rows.take(self._knots.searchsorted(u, side="right"), axis=1)
        rise, slopes = _integrate(series, u - start)
        return base + rise, slopes

    def integral(self, u: Floats) -> Floats:
        """Return the integral alone."""
        return self(u)[0]

    def inverse(self, integrals: Floats) -> tuple[Floats, Floats]:
        """Return the temperatures at which the integral has some values, and its slopes there."""
        self._cover(integrals, integrals=True)
        panels = self._integrals.searchsorted(integrals, side="right")
        start, base, *series = self._rows.take(panels, axis=1)
        rise = integrals - base
        # This is exact for a law that is linear, and is a close guess on a narrow panel.
        slopes = np.sqrt(np.abs(series[0] * series[0] + 2 * series[1] * rise))
        distance = 2 * rise / (series[0] + slopes)
        for _ in range(len(series) - 2):
            reached, slopes = _integrate(series, distance)
            distance += (rise - reached) / slopes
        return start + distance, slopes

    def excess(self, u: Floats) -> Floats:
        """Return how far each temperature lies outside the range of the law."""
        self._cover(u, integrals=False)
        return np.abs(u - u.clip(self.range[0], self.range[1]))

    def complaint(self, u: float) -> str:
        """Say what is wrong with the law at a temperature outside its range."""
        assert self.law is not None
        self._cover(np.array([u]), integrals=False)
        edge = float(np.median([u, *self.range]))
        text = f"but {self.law.name} holds only {'up' if u > edge else 'down'} to {edge:.6g}"
        try:
            self.law.checked(np.array([u, edge + 1e-6 * (u - edge)]))
        except Exception as error:
            text += f" ({str(error).rstrip('.')})"
        return text

    def is_stale(self) -> bool:
        """Tell whether the user's function has changed since it was tabulated."""
        if self.law is None or self.law.table:
            return False
        u, values = self._watched
        self._watched = self._sample()
        return not np.allclose(self.law(u), values, rtol=1e-13, atol=0)

    def _sample(self) -> tuple[Floats, Floats]:
        """Evaluate the law at some of the temperatures that have been tabulated."""
        u = np.append(self._panels.knots[:: len(self._panels.knots) // 200 + 1], self._anchor)
        return u, self.law(u) if self.law else u

    def _integral_from_zero(self) -> float:
        """Integrate up to the anchor. Beyond its range, the law counts with its last value."""
        self._cover(np.zeros(1), integrals=False)
        edge = np.zeros(1).clip(self.range[0], self.range[1])
        beyond = self.law(edge) * edge if self.law and edge.any() else edge * 0
        if self._phase_change:
            change = self._phase_change
            melted = np.interp([0, edge[0]], [change.solidus, change.liquidus], [0, change.heat])
            beyond += melted[1] - melted[0]
        return float((beyond - self(edge)[0])[0])

    def _cover(self, values: Floats, integrals: bool) -> None:
        """Tabulate the law as far as some temperatures, or some integrals, reach."""
        if not (any(self._open) and values.size):
            return
        for end, direction, reach in ((0, -1, values.min()), (-1, 1, values.max())):
            while self._open[end]:
                edge = self._panels.knots[end]
                if direction * (reach - (self._at_the_ends[end] if integrals else edge)) < 0:
                    break
                assert self.law is not None
                more, ended = next_octave(self.law, edge, direction, _LEAST_SHARE * self.typical)
                self._panels = self._panels.joined(more) if end else more.joined(self._panels)
                self._open[end] = not ended and abs(edge) < _FARTHEST
                if ended:
                    self.range[end] = more.knots[end]
                if integrals or not (
                    self._open[end] and direction * (reach - more.knots[end]) >= 0
                ):
                    self._arrange()

    def _arrange(self) -> None:
        """Make a column for each panel: its start, the integral up to there, and the series."""
        knots, series = self._panels
        outer = np.zeros((len(series), 2))
        outer[0] = self.law(knots[[0, -1]]) if self.law else self.typical
        if not (self.law and self.law.table):
            outer[0] = np.maximum(outer[0], _LEAST_SHARE * self.typical)
        series = np.hstack([outer[:, :1], series, outer[:, 1:]]) / self._unit

        change = self._phase_change
        melting = [change.solidus, change.liquidus] if change else []
        self._knots = np.union1d(knots, [self._anchor, *melting])
        starts = np.append(self._knots[0], self._knots)
        panels = np.append(0, knots.searchsorted(self._knots, side="right"))
        series = _shifted(series[:, panels], starts - np.append(knots[0], knots)[panels])
        if change:
            melts = (self._knots >= change.solidus) & (self._knots < change.liquidus)
            series[0, 1:] += melts * change.heat / (change.liquidus - change.solidus)

        # The sums run outwards from the anchor, so that they keep their digits near it.
        rises, _ = _integrate(series[:, 1:-1], np.diff(self._knots))
        middle = int(self._knots.searchsorted(self._anchor))
        below = -np.cumsum(rises[:middle][::-1])[::-1]
        self._integrals = self._at_the_anchor + np.concatenate(
            [below, [0], rises[middle:].cumsum()]
        )
        self._at_the_ends = self._integrals[self._knots.searchsorted(knots[[0, -1]])]
        self._rows = np.vstack([starts, np.append(self._integrals[0], self._integrals), series])


def _anchor(law: Law | float, candidates: Sequence[float]) -> tuple[float, float]:
    """Return the first temperature at which a law holds, and its value there."""
    if not isinstance(law, Law):
        return candidates[0], law
    errors = []
    for u in candidates:
        law.check_pointwise(u)
        try:
            return u, float(law.checked(np.full(2, u))[0])
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _integrate(series: Sequence[Floats] | Floats, distance: Floats) -> tuple[Floats, Floats]:
    """Return the integrals of power series up to some distances, and their values there."""
    values = series[-1]
    integrals = values / len(series)
    for power in range(len(series) - 1, 0, -1):
        values = values * distance + series[power - 1]
        integrals = integrals * distance + series[power - 1] / power
    return integrals * distance, values


def _shifted(series: Floats, distance: Floats) -> Floats:
    """Expand power series anew, around points at some distances."""
    series = series.copy()
    for lowest in range(len(series) - 1):
        for power in range(len(series) - 1, lowest, -1):
            series[power - 1] += distance * series[power]
    return series
