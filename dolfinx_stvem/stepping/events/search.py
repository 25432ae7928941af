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
from dolfinx_stvem.physics.quantities import Power
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.stepping.events.gaps import Gaps, Peak
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes, reduce

#: An event is located to this share of the slab, or of the range of its quantity on the slab.
_ACCURACY = 1e-9

#: At a knot, a quantity is at its level within this share of that range.
_AT_THE_LEVEL = 1e-6

#: Both shares are raised by the round-off, which is this share of a temperature or a level.
_ROUND_OFF = 1e-13

#: A quantity that has made up less than this share of its jump has turned back.
_MADE_UP = 0.2

#: No more peaks than these are tried for an event. After a jump, each shorter trial shows more.
_MOST_PEAKS = 8


class Outcome(NamedTuple):
    """The end of a slab that has no event inside.

    Attributes:
        t1: Its time.
        gaps: Each quantity less its level.
        sides: +1 for each quantity above its level, -1 for one below it, and 0 for one at it.
        crossed: +1 for each event that occurs there by a rise, -1 by a fall, and 0 for the others.
        setbacks: For each quantity that is still at its level after an event, the error of the slab
            that has led there, with the sign of the side that it came from. Else it is 0.
    """

    t1: float
    gaps: Floats
    sides: Floats
    crossed: Floats
    setbacks: Floats


class EventSearch:
    """The search in one slab. All methods are collective.

    Args:
        events: The events.
        start: The end of the slab before, with NaN for the sides that are unknown.
        slab: The slab.
        solve: A function that solves from the slab's start to a time.

    Attributes:
        shortest: The length of the shortest trial, and the accuracy of a jump's time.
        whole: The gaps on the slab.
    """

    def __init__(
        self,
        events: Sequence[Crossing],
        start: Outcome,
        slab: SlabResult,
        solve: Callable[[float], SlabResult],
    ) -> None:
        self._events = events
        self._solve = solve
        self._directions = np.array([event.direction for event in events])
        self._t0 = slab.t0
        self.whole = whole = Gaps(slab, events, start.gaps)
        self._trials = {whole.t1: whole}
        #: The start, and the ends of the trials whose peaks have been listed.
        self._examined = {slab.t0}
        largest_time = max(map(abs, slab.interval))
        self.shortest = max(_ACCURACY * (slab.t1 - slab.t0), shortest_step(largest_time))
        round_off = _ROUND_OFF * np.abs([event.level for event in events])
        self._located = _ACCURACY * whole.ranges + round_off
        self._near = _AT_THE_LEVEL * whole.ranges + round_off + _noise(slab, events)
        sides = np.where(np.isnan(start.sides), _signs(whole.start, self._near), start.sides)
        self._start = Outcome(slab.t0, whole.start, sides, 0 * sides, start.setbacks)
        self._remaining_gaps = np.abs(start.gaps) * (start.sides == 0)

    def run(self) -> Outcome:
        """Find the first event, or else return the end of the slab."""
        peaks = deque(self._new_peaks(self.whole))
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
        before = end = self._start
        for t in sorted(self._trials):
            if t > until or end.crossed.any():
                break
            before, end = end, self._advanced(end, t, self._tolerances(t))
        return before, end

    def _advanced(self, before: Outcome, t: float, tolerances: Floats) -> Outcome:
        """Go on from one trial to a later one, whose gaps count as 0 within some tolerances.

        A slab of another length has another error, which may set a quantity back after its event.
        The quantity stays at its level if the errors of both slabs can explain that, and if it has
        moved on since its jump.
        """
        gaps, errors = self._trials[t].end, np.abs(self._trials[t].jumps)
        setbacks = np.minimum(np.abs(before.setbacks), (1 - _MADE_UP) * errors)
        setbacks *= before.setbacks * gaps > 0
        at_the_level = self._near + np.maximum(self._remaining_gaps, setbacks)
        sides = _signs(gaps, np.where(before.sides == 0, at_the_level, tolerances))
        crossed = -before.sides * ((before.sides != self._directions) & (sides != before.sides))
        setbacks = np.where(crossed, -crossed * (errors + self._near), before.setbacks)
        return Outcome(t, gaps, sides, crossed, setbacks * (sides == 0))

    def _tolerances(self, t: float) -> Floats:
        """Return the gaps that count as 0 in a trial. An event close to a knot is moved there."""
        return self._near if t == self.whole.t1 else self._located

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
                return float(max(side * self.whole.start[event], self._near[event]))
            gap = self._trial(t).end[event]
            return float(side * gap) if abs(gap) > self._located[event] else 0.0

        guess = self._trials[end].first_zero(event, before.t1) or before.t1
        guess = min(max(guess, before.t1 + self.shortest), end - self.shortest)
        bracket = (guess, end) if distance(guess) > 0 else (before.t1, guess)
        brentq(distance, *bracket, xtol=self.shortest)

    def _trial(self, t: float) -> Gaps:
        if t not in self._trials:
            self._trials[t] = Gaps(self._solve(t), self._events, self.whole.start)
        return self._trials[t]


def _noise(slab: SlabResult, events: Sequence[Crossing]) -> Floats:
    """Return the error that round-off and the solvers leave in each quantity, also if it is 0."""
    mesh = slab.space.mesh
    low, high = extremes(slab.comm, slab.unknowns.field[:, 0, 0])
    round_off = _ROUND_OFF * max(abs(low), abs(high))
    conductances = slab.medium.conductivity.sizes * mesh.cells.measures / mesh.diameters**2
    heat = np.abs(slab.flows.entering).sum() + np.abs(slab.flows.across).sum()
    conductance, passing = reduce(slab.comm, [conductances.sum(), heat / slab.duration])
    return np.where(
        [isinstance(event.quantity, Power) for event in events],
        _ACCURACY * passing + round_off * conductance,
        _ACCURACY * (high - low) + round_off,
    )


def _signs(gaps: Floats, tolerances: Floats) -> Floats:
    """Return the signs of some gaps, with 0 for those within their tolerance."""
    return np.sign(gaps) * (np.abs(gaps) > tolerances)
