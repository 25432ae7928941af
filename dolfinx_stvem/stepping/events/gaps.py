"""The gaps between some quantities and their levels during a slab, as polynomials in time."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, legendre

from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.quantities import Maximum, Minimum, Power, Quantity
from dolfinx_stvem.solution.quantities.values import extremum_bounds, quantity_values
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.times import time_slack
from dolfinx_stvem.util.arrays import Floats

#: The polynomials have at most this degree, however many substeps a slab has.
_HIGHEST_DEGREE = 32


class Peak(NamedTuple):
    """A local extremum in time of the gap of one event.

    Attributes:
        t: Its time.
        event: The number of the event.
        side: +1 for a maximum, and -1 for a minimum.
    """

    t: float
    event: int
    side: float


class Gaps:
    """Each event's quantity less its level, on one slab. Making this is collective.

    The solution jumps at the start of a slab. Here that jump is spread over the slab with the Radau
    polynomial, which gives a continuous function of one order more, with the same value at the end.

    Args:
        slab: The slab.
        events: The events.
        before: The gaps before the slab. For a power, the limit from later times is taken instead.

    Attributes:
        t1: The end of the slab.
        start: The gaps before the slab.
        end: The gaps at its end.
        ranges: How much each gap varies in the slab.
        distances: How far each stays from 0.
        jumps: Each gap before the slab, less that just after its start. It measures the error.
    """

    def __init__(self, slab: SlabResult, events: Sequence[Crossing], before: Floats) -> None:
        self._t0, self.t1 = slab.interval
        space = slab.space
        # Extrema over the body are no polynomials in time, and so get twice the degree.
        degree = min(2 * (space.time_degree + 1) * space.all_substeps[-1], _HIGHEST_DEGREE)
        fractions, interpolation = _interpolation(degree)
        just_after = slab.t0 + 2 * time_slack(*slab.interval)
        times = np.array([just_after, *slab.span.times(fractions[1:-1]), slab.t1])
        values = {
            quantity: _samples(slab, quantity, times, events)
            for quantity in dict.fromkeys(event.quantity for event in events)
        }
        gaps = np.transpose([values[event.quantity] - event.level for event in events])
        powers = [isinstance(event.quantity, Power) for event in events]
        self.start, self.end = np.where(powers, gaps[0], before), gaps[-1]
        low, high = np.minimum(gaps.min(0), self.start), np.maximum(gaps.max(0), self.start)
        self.ranges: Floats = high - low
        self.distances: Floats = np.maximum(low, -high).clip(0)
        self.jumps: Floats = self.start - gaps[0]
        self._series = interpolation @ gaps
        q = space.time_degree
        self._series[q : q + 2] += (-1) ** q * np.outer([0.5, -0.5], self.jumps)

    def peaks(self, beyond: Floats) -> Iterator[Peak]:
        """Yield the extrema inside the slab that may pass their level by more than some amounts.

        The error of an extremum is taken as the jump at the start, or as its distance from the
        accurate value at the end if that is less. An extremum is left out if the gap stays on its
        side of the level from there to the end, or to a later extremum.
        """
        errors = np.abs(self.jumps)
        least_distances = np.abs(self._series[0]) - np.abs(self._series[1:]).sum(axis=0)
        for event in np.flatnonzero(least_distances <= errors).tolist():
            gap = self._polynomial(event)
            later_side = np.sign(self.end[event]) * (abs(self.end[event]) > beyond[event])
            for t in reversed(_roots(gap.deriv(), self._t0, self.t1)):
                side = -np.sign(gap.deriv(2)(t))
                error = min(errors[event], abs(gap(t) - self.end[event]))
                if side != later_side and side * gap(t) + error > beyond[event]:
                    later_side = side
                    yield Peak(t, event, side)

    def peaks_ahead(self, peak: Peak, later: "Gaps") -> Iterator[Peak]:
        """Yield the true place of a peak if the gap still grows towards it at the end of the slab.

        It is the vertex of the parabola with the value and the slope at the end, and with the value
        at the end of a longer slab. Its error is taken as what it gains over the end.
        """
        length = later.t1 - self.t1
        here, there = peak.side * self.end[peak.event], peak.side * later.end[peak.event]
        rise = peak.side * self._polynomial(peak.event).deriv()(self.t1) * length
        bend = here + rise - there
        if 0 < rise < 2 * bend and here + rise**2 / (2 * bend) > 0:
            yield peak._replace(t=self.t1 + length * rise / (2 * bend))

    def first_zero(self, event: int, start: float) -> float | None:
        """Return the first time after a start at which the gap of an event vanishes, if any."""
        return min(_roots(self._polynomial(event), start, self.t1), default=None)

    def _polynomial(self, event: int) -> Legendre:
        series = self._series[:, event]
        return Legendre(series, (self._t0, self.t1)).trim(1e-12 * np.abs(series).max())


def _samples(
    slab: SlabResult, quantity: Quantity, times: Floats, events: Sequence[Crossing]
) -> Floats:
    """Return a quantity at some times, of which the last is the end of the slab.

    An extremum is dear to search. So a bound stands for it before the end, if that bound falls
    short of all its levels by more than it varies.
    """
    if isinstance(quantity, Maximum | Minimum):
        levels = [event.level for event in events if event.quantity == quantity]
        bounds = extremum_bounds(slab, quantity, times)
        sign = 1 if isinstance(quantity, Maximum) else -1
        margin = (sign * np.subtract.outer(levels, bounds)).min()
        if margin > np.ptp(bounds):
            ((end,),) = quantity_values(slab, [quantity], times[-1:])
            if margin > np.ptp([*bounds, end]):
                return np.append(bounds[:-1], end)
    return quantity_values(slab, [quantity], times)[:, 0]


@cache
def _interpolation(degree: int) -> tuple[Floats, Floats]:
    """Return Chebyshev's points on a slab, and the matrix from their values to Legendre series."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    return fractions, np.linalg.inv(legendre.legvander(2 * fractions - 1, degree))


def _roots(polynomial: Legendre, start: float, end: float) -> list[float]:
    """Return the real roots of a polynomial between two times, in increasing order."""
    roots = polynomial.roots()
    return [t for t in roots.real[roots.imag == 0].tolist() if start < t < end]
