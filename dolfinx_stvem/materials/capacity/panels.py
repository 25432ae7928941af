"""Piecewise polynomials in the temperature, with other pieces at each of many points.

They stand for a positive function ``read(points, u)``. A *panel* is an interval of temperatures at
one point. The functions that read are collective, so that a user's law may communicate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, on_any_rank

#: A function of some points, by their numbers, and of a temperature for each.
Reader = Callable[[Ints, Floats], Floats]

#: A panel is sampled at Chebyshev's points, ends included. The two highest terms of their
#: polynomial are left out, and measure the misfit.
_SAMPLES = chebyshev.chebpts2(11)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_SAMPLES, 10))
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly(np.eye(9)[i]), (0, 8 - i)) for i in range(9)]
)

#: A panel is split until its integral is right to this share.
_ACCURACY = 1e-11

#: This share of a panel's largest value counts as a misfit, so that its least ones keep digits.
_ROUND_OFF = 1e-13

#: An interval holds a jump as long as one of its halves has this share of its change.
_JUMP = 0.8

#: No interval is halved more often than this.
_HALVINGS = 64


class Intervals(NamedTuple):
    """Some panels, by their points and their ends."""

    points: Ints
    starts: Floats
    ends: Floats

    def split(self, before: Floats, after: Floats) -> Intervals:
        """Cut each panel in two, which end and start at some temperatures. Empty ones vanish."""
        starts, ends = np.append(self.starts, after), np.append(before, self.ends)
        kept = ends > starts
        return Intervals(np.tile(self.points, 2)[kept], starts[kept], ends[kept])

    def take(self, chosen: Bools | Ints) -> Intervals:
        """Return some of the panels."""
        return Intervals(self.points[chosen], self.starts[chosen], self.ends[chosen])


class Panels:
    """Polynomials on panels that cover one range of temperatures at each point.

    Args:
        parts: Some panels, each with the coefficients ``(powers, n)`` of its polynomial on
            ``[-1, 1]``.

    Attributes:
        intervals: The panels, by their points and then by their temperatures.
        series: Their coefficients.
        bounds: A bound of each polynomial.
    """

    def __init__(self, parts: Sequence[tuple[Intervals, Floats]]) -> None:
        points, starts, ends = map(np.concatenate, zip(*(part for part, _ in parts), strict=True))
        order = np.lexsort((starts, points))
        self.intervals = Intervals(points, starts, ends).take(order)
        self.series = np.hstack([series for _, series in parts])[:, order]
        self.bounds = np.abs(self.series).sum(axis=0)
        self._radii = (self.intervals.ends - self.intervals.starts) / 2
        # Complex numbers are sorted by their real part first, so one search serves all points.
        self._keys = self.intervals.points + 1j * self.intervals.starts

    def find(self, points: Ints, u: Floats) -> Ints:
        """Return the panel of a temperature at each of some points."""
        return self._of_points(self._keys.searchsorted(points + 1j * u, side="right") - 1, points)

    def values(self, panels: Ints, u: Floats) -> Floats:
        """Evaluate the polynomials of some panels."""
        z = (u - self.intervals.starts[panels]) / self._radii[panels] - 1
        return np.asarray(polynomial.polyval(z, self.series[:, panels], tensor=False))

    def integrals(self, panels: Ints, u: Floats) -> Floats:
        """Integrate from the start of the range up to a temperature in each of some panels."""
        z = (u - self.intervals.starts[panels]) / self._radii[panels] - 1
        return self._below[panels] + self._rises(panels, z)

    def inverse(self, points: Ints, integrals: Floats) -> Floats:
        """Return the temperatures in the range at which the :meth:`integrals` have some values."""
        keys = self.intervals.points + 1j * self._below
        panels = self._of_points(keys.searchsorted(points + 1j * integrals, "right") - 1, points)
        rises = integrals - self._below[panels]
        u, ends = self.intervals.starts[panels], self.intervals.ends[panels]
        starts = u.copy()
        u += 2 * self._radii[panels] * (rises / self._wholes[panels]).clip(0, 1)
        for _ in range(6):  # Newton's method, for a function that varies little on a panel
            step = (integrals - self.integrals(panels, u)) / self.values(panels, u)
            u = (u + step).clip(starts, ends)
        return u

    @cached_property
    def totals(self) -> Floats:
        """The integral over the range at each point."""
        return np.bincount(self.intervals.points, self._wholes) * 1.0

    @cached_property
    def _wholes(self) -> Floats:
        return self._rises(np.arange(len(self._radii)), np.ones(len(self._radii)))

    @cached_property
    def _below(self) -> Floats:
        """The integral up to each panel. A running sum over all points would lose its digits."""
        points, sums = self.intervals.points, self._wholes.copy()
        shift = 1
        while (same := points[shift:] == points[:-shift]).any():
            sums[shift:] += np.where(same, sums[:-shift], 0)
            shift *= 2
        return np.where(np.diff(points, prepend=-1) == 0, np.roll(sums, 1), 0)

    def _rises(self, panels: Ints, z: Floats) -> Floats:
        """Integrate some panels from their starts."""
        powers = np.arange(1, len(self.series) + 1)
        series = self.series[:, panels] / powers[:, None]
        at_z = z * polynomial.polyval(z, series, tensor=False)
        return self._radii[panels] * (at_z - (-1.0) ** powers @ series)

    def _of_points(self, panels: Ints, points: Ints) -> Ints:
        """Correct a search that has ended just before the first panel of a point."""
        return panels + ((panels < 0) | (self.intervals.points[panels] != points))


def fit(
    comm: Comm, read: Reader, intervals: Intervals, scale: float
) -> Iterator[tuple[Intervals, Floats]]:
    """Split some panels until polynomials fit a function, and yield them round by round.

    Args:
        comm: The ranks.
        read: The function.
        intervals: The panels to begin with.
        scale: A typical integral, against which the errors of small ones do not count.
    """
    for remaining in range(_HALVINGS, -1, -1):
        points, starts, ends = intervals
        u = starts + (ends - starts) * (_SAMPLES[:, None] + 1) / 2
        u[-1] = ends
        values = read(np.tile(points, len(u)), u.ravel()).reshape(u.shape)
        terms = _TO_CHEBYSHEV @ values
        misfits = np.abs(terms[-2:]).sum(axis=0) + _ROUND_OFF * values.max(axis=0)
        wrong = misfits * (ends - starts) > _ACCURACY * (
            scale + values.min(axis=0) * (ends - starts)
        )
        wrong &= (ends - starts > 16 * np.spacing(np.abs(ends))) & (remaining > 0)
        yield intervals.take(~wrong), _TO_POWERS @ terms[:-2, ~wrong]
        if not on_any_rank(comm, wrong):
            return
        cuts = _cuts(comm, read, points[wrong], u[:, wrong], values[:, wrong])
        intervals = intervals.take(wrong).split(*cuts)


def _cuts(comm: Comm, read: Reader, points: Ints, u: Floats, values: Floats) -> Floats:
    """Return the two sides of a jump in each of some sampled panels, or else its middle twice."""
    first = np.abs(np.diff(values, axis=0)).argmax(axis=0)
    pairs = np.array([first, first + 1]), np.arange(len(points))
    sides, at_sides = u[pairs], values[pairs]
    jumps = np.ones(len(points), dtype=bool)
    for _ in range(_HALVINGS):
        middles = sides.mean(axis=0)
        (active,) = (jumps & (middles > sides[0]) & (middles < sides[1])).nonzero()
        if not on_any_rank(comm, len(active)):
            break
        in_the_middle = read(points[active], middles[active])
        changes = np.abs(at_sides[:, active] - in_the_middle)
        jumps[active] = changes.max(axis=0) > _JUMP * changes.sum(axis=0)
        nearer = changes.argmin(axis=0)
        sides[nearer, active], at_sides[nearer, active] = middles[active], in_the_middle
    return np.where(jumps, sides, u[len(u) // 2])
