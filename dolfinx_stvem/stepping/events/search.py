"""The search for the first event in a slab, by solving on shorter slabs from the same start.

The polynomials of a slab only suggest where to look. What counts is the value at the end of a
*trial*, which is a slab that has been solved, since the scheme is most accurate there. All ranks
have the same values, and so make the same trials.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.stepping.events.gaps import Gaps, Peak
from dolfinx_stvem.util.arrays import Floats

#: An event is located to this share of the slab, or of the range of its quantity on the slab.
_ACCURACY = 1e-9

#: At a knot, a quantity is at its level within this share of that range.
_AT_THE_LEVEL = 1e-6

#: Both shares are raised by the round-off, which is this share of the level.
_ROUND_OFF = 1e-13

#: No trial is shorter than so many units of round-off in the time.
_LEAST_ULPS = 256

#: No more peaks than these are tried for an event. After a jump, each shorter trial shows more.
_MOST_PEAKS = 8


class Outcome(NamedTuple):
    """The end of a slab that has no event inside.

    Attributes:
        t1: Its time.
        gaps: Each quantity less its level.
        sides: +1 for each quantity above its level, -1 for one below it, and 0 for one at it.
        crossed: +1 for each event that occurs there by a rise, -1 by a fall, and 0 for the others.
    """

    t1: float
    gaps: Floats
    sides: Floats
    crossed: Floats


class EventSearch:
    """The search in one slab. All methods are collective.

    Args:
        events: The events.
        sides: The side of each quantity at the start, as in :class:`Outcome`, or NaN if unknown.
        slab: The slab.
        solve: A function that solves from the slab's start to a time.

    Attributes:
        shortest: The length of the shortest trial, and the accuracy of a jump's time.
    """

    def __init__(
        self,
        events: Sequence[Crossing],
        sides: Floats,
        slab: SlabResult,
        solve: Callable[[float], SlabResult],
    ) -> None:
        self._events = events
        self._solve = solve
        self._directions = np.array([event.direction for event in events])
        self._t0 = slab.t0
        self._whole = whole = Gaps(slab, events)
        self._trials = {whole.t1: whole}
        #: The start, and the ends of the trials whose peaks have been listed.
        self._examined = {slab.t0}
        largest_time = max(map(abs, slab.interval))
        self.shortest = max(_ACCURACY * (slab.t1 - slab.t0), _LEAST_ULPS * math.ulp(largest_time))
        round_off = _ROUND_OFF * np.abs([event.level for event in events])
        self._located = _ACCURACY * whole.ranges + round_off
        self._near = _AT_THE_LEVEL * whole.ranges + round_off
        self._sides = np.where(np.isnan(sides), _signs(whole.start, self._near), sides)

    def run(self) -> Outcome:
        """Find the first event, or else return the end of the slab."""
        peaks = deque(self._new_peaks(self._whole))
        tried = np.zeros(len(self._events))
        while True:
            before, end = self._first_crossing()
            if peaks:
                peak = peaks.popleft()
                if tried[peak.event] < _MOST_PEAKS and self._may_hide_a_crossing(peak, end.t1):
                    tried[peak.event] += 1
                    peaks += self._try(peak)
            elif overshot := self._overshot(before, end):
                self._locate(overshot[0], before, end.t1)
            elif end.t1 not in self._examined:
                peaks += self._new_peaks(self._trials[end.t1])
            else:
                return self._advanced(before, end.t1, self._near)

    def _first_crossing(self, until: float = math.inf) -> tuple[Outcome, Outcome]:
        """Go through the trials up to a time, until one has an event. Return the last two."""
        before = end = Outcome(self._t0, self._whole.start, self._sides, 0 * self._sides)
        for t in sorted(self._trials):
            if t > until or end.crossed.any():
                break
            before, end = end, self._advanced(end, t, self._tolerances(t))
        return before, end

    def _advanced(self, before: Outcome, t: float, tolerances: Floats) -> Outcome:
        """Go on from one trial to a later one, whose gaps count as 0 within some tolerances."""
        remaining_gaps = np.abs(self._whole.start) * (self._sides == 0)
        tolerances = np.where(before.sides == 0, self._near + remaining_gaps, tolerances)
        gaps = self._trials[t].end
        sides = _signs(gaps, tolerances)
        watched = before.sides != self._directions
        return Outcome(t, gaps, sides, -before.sides * (watched & (sides != before.sides)))

    def _tolerances(self, t: float) -> Floats:
        """Return the gaps that count as 0 in a trial. An event close to a knot is moved there."""
        return self._near if t == self._whole.t1 else self._located

    def _may_hide_a_crossing(self, peak: Peak, end: float) -> bool:
        """Tell whether a peak lies before a time, and on another side than the trial before it."""
        if not self._t0 + self.shortest < peak.t < end - self.shortest:
            return False
        _, before = self._first_crossing(until=peak.t)
        return bool(before.sides[peak.event] != peak.side)

    def _try(self, peak: Peak) -> list[Peak]:
        """Make a trial that ends at a peak, and return the peaks that it suggests in turn."""
        trial = self._trial(peak.t)
        later = self._trials[min(t for t in self._trials if t > peak.t)]
        return [*self._new_peaks(trial), *trial.peaks_ahead(peak, later)]

    def _new_peaks(self, trial: Gaps) -> list[Peak]:
        """List the peaks of a trial, apart from the times that a shorter one has shown better."""
        shown = max(t for t in self._examined if t <= trial.t1)
        self._examined.add(trial.t1)
        return sorted(peak for peak in trial.peaks(self._near) if peak.t > shown)

    def _overshot(self, before: Outcome, end: Outcome) -> list[int]:
        """List the events between two trials that are not yet located."""
        if end.t1 - before.t1 <= 2 * self.shortest:  # their quantities jump
            return []
        return np.flatnonzero(end.crossed * end.sides).tolist()

    def _locate(self, event: int, before: Outcome, end: float) -> None:
        """Make trials that close in on the zero of a gap, which lies between two trials."""
        side = before.sides[event]

        def distance(t: float) -> float:
            """Return how far the quantity has yet to go to its level."""
            if t == self._t0:  # a power has no value there, and may jump across its level
                return float(max(side * self._whole.start[event], self._near[event]))
            gap = self._trial(t).end[event]
            return float(side * gap) if abs(gap) > self._located[event] else 0.0

        guess = self._trials[end].first_zero(event, before.t1) or before.t1
        guess = min(max(guess, before.t1 + self.shortest), end - self.shortest)
        bracket = (guess, end) if distance(guess) > 0 else (before.t1, guess)
        brentq(distance, *bracket, xtol=self.shortest)

    def _trial(self, t: float) -> Gaps:
        if t not in self._trials:
            self._trials[t] = Gaps(self._solve(t), self._events)
        return self._trials[t]


def _signs(gaps: Floats, tolerances: Floats) -> Floats:
    """Return the signs of some gaps, with 0 for those within their tolerance."""
    return np.sign(gaps) * (np.abs(gaps) > tolerances)
