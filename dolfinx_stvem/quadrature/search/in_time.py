"""Rules in time that adapt to the pulses, jumps and singularities of a datum.

The datum is probed at a few points and many times. Where a polynomial does not fit these values,
the step is cut into panels: at the jumps if there are any, and else in the middle. If that shows a
pulse which might have slipped between the probes, the step is probed more densely, and so are the
later ones. Times are fractions of the step.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.quadrature.search.panels import ROUND_OFF, Panel, variation, worst_fit
from dolfinx_stvem.quadrature.search.probes import Probes, Series
from dolfinx_stvem.quadrature.search.pulses import Pulse, find_pulses
from dolfinx_stvem.quadrature.time_rules import LEAST_DEGREE, TimeRule, plain_rule
from dolfinx_stvem.space.search_history import Named, SearchHistory, SearchRecord
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats

#: The tolerated misfit of all panels, the tolerated error of the plain rule for a smooth datum, and
#: the least height of a pulse. All are relative to the variation of the datum over the step.
_MISFIT = 1e-3
_PLAIN_ERROR = 5e-3
_LEAST_HEIGHT = 1e-2

#: A datum that is the same at all points is cheap to probe, and gets so many times more probes.
_DENSER_IF_UNIFORM = 4

#: The limit of the search for narrow pulses: so many probes within the span's resolution, or so
#: many in a step if that is more.
_MOST_PROBES = 100
_MOST_PROBES_IN_A_STEP = 256

#: The surroundings of a pulse extend over this multiple of the span's resolution to each side.
_REACH = 3


class Sampler(NamedTuple):
    """A datum at some points.

    Attributes:
        series: The sums of its values. The first column has the same meaning on all steps.
        datum: The datum, by which the history of the run knows it.
        key: An object that stands for the points of the first column.
        confirms: If the datum varies in space, a test of whether it has a pulse at the times of a
            :class:`Pulse` of the sums. They also have one if a moving edge passes two points.
        plain_means: The means of the linear columns by the plain rule, if they are known.
    """

    series: Series
    datum: Named
    key: object
    confirms: Callable[[Floats], bool] | None = None
    plain_means: Floats | None = None


class _Recent(NamedTuple):
    """What the search on a step leaves to the next one.

    Attributes:
        times: The latest probes.
        values: The first column of the series at them.
        last_cut: The end of the last step that has been cut into panels.
        origin: The start of the run. The datum counts as zero before it, so that a pulse may begin
            there. It is minus infinity if the datum is singular there, or was not probed there.
    """

    times: Floats
    values: Floats
    last_cut: float
    origin: float


def adapted_rule(series: Series, degree: int, span: Span, datum: Named) -> TimeRule | None:
    """Return a rule adapted to a function of the time, or None if :func:`plain_rule` suffices."""
    return TimeSearch(Sampler(series, datum, datum), degree, span).run()


class TimeSearch:
    """The search of one datum on one step. It is collective if the datum's series is.

    Args:
        sampler: The datum.
        degree: The degree of the plain rule.
        span: The step.

    Attributes:
        panels: The panels that :meth:`run` has ended with, or none if the datum is noise.
    """

    def __init__(self, sampler: Sampler, degree: int, span: Span) -> None:
        self._sampler = sampler
        self._span = span
        self._length = span.t1 - span.t0
        self._plain = plain_rule(degree, span.first)
        self._degree = max(degree, LEAST_DEGREE)
        history = span.history
        self._record = history.record(sampler.datum, "time") if history else SearchRecord()
        self._recent = self._before_the_step()
        resolution = span.resolution / self._length
        self._max_panels = 64 + 4 / min(resolution, 1)
        self._least_spacing = min(resolution / _MOST_PROBES, 1 / _MOST_PROBES_IN_A_STEP)
        spacing = resolution if sampler.confirms else resolution / _DENSER_IF_UNIFORM
        spacing = min(spacing, self._spacing_for(self._record.finest))
        self._probes = Probes(sampler.series, self._degree, span, spacing)
        self._knots = [0.0, 1.0]
        self.panels: list[Panel] = []

    def run(self) -> TimeRule | None:
        """Return a rule adapted to the datum, or None if :func:`plain_rule` suffices."""
        probes, span = self._probes, self._span
        if probes.shortest >= 1:
            return None
        whole, is_smooth = self._probe_step()
        self._knots = probes.graded_knots() if span.first else self._knots
        is_singular = len(self._knots) > 2
        is_smooth &= not is_singular
        if not is_smooth and self._is_noise(whole):
            return self._plain_if_checked([whole])
        self.panels = self._new_panels(list(pairwise(self._knots))) if is_singular else [whole]
        if not is_smooth:
            self._cut_panels()
        # After a restart, a datum that merely fades need not have begun there.
        is_restart = self._recent.origin == span.t0 and not span.first
        if is_singular or (is_restart and not probes.has_jumps):
            self._recent = self._recent._replace(origin=-np.inf)
        is_complete = self._look_closer(span.history) if span.history else True
        if is_smooth and len(self._knots) == 2:
            return self._plain_if_checked(self.panels)
        misfit = sum(panel.misfit for panel in self.panels)
        error = misfit and misfit / variation(self.panels) if is_complete else 1.0
        rule = TimeRule(np.sort(self._knots), self._degree, error)
        jump = probes.first_jump() if span.checked else np.inf
        return replace(rule.checked(span, worst_fit(self.panels, span.degree)), jump=jump)

    def _probe_step(self) -> tuple[Panel, bool]:
        """Probe the whole step, and tell whether the datum is smooth enough for the plain rule.

        If that rule has seen something that the probes have not, its times are probed too.
        """
        self._probes.cover_step()
        whole = self._panel(0.0, 1.0)
        size = variation([whole])
        seen, expected = self._sampler.plain_means, whole.gauss_means(self._plain.degree)
        if seen is not None and whole.distance(seen, expected) > _PLAIN_ERROR * size:
            self._probes.add(gauss(self._plain.degree)[0])
            return self._panel(0.0, 1.0), False
        error = whole.distance(expected, whole.gauss_means(self._degree))
        return whole, whole.misfit <= _MISFIT * size and error <= _PLAIN_ERROR * size

    def _is_noise(self, whole: Panel) -> bool:
        """Tell whether the misfit is round-off or random, so that a tiny shift changes it."""
        change = self._probes.change_by_a_tiny_shift(whole.samples)
        return change > 0.3 * max(whole.misfit, _MISFIT * variation([whole]))

    def _plain_if_checked(self, panels: list[Panel]) -> TimeRule | None:
        """Return the plain rule if its second check point has to move, and else None."""
        worst = worst_fit(panels, self._span.degree)
        return None if worst is None else self._plain.checked(self._span, worst)

    def _panel(self, start: float, end: float) -> Panel:
        return Panel.fitted(start, end, self._probes.within(start, end), self._degree)

    def _new_panels(self, intervals: list[tuple[float, float]]) -> list[Panel]:
        """Return a probed panel for each interval that is not too short to probe."""
        intervals = [(a, b) for a, b in intervals if b - a > self._probes.shortest]
        self._probes.cover_panels(intervals)
        return [self._panel(a, b) for a, b in intervals]

    def _cut_panels(self) -> None:
        """Cut the panels until polynomials fit them, or until they are too many."""
        while 0 < len(self.panels) < self._max_panels:
            allowed = _MISFIT * variation(self.panels) / len(self.panels)
            rough = [panel for panel in self.panels if panel.misfit > allowed]
            if not rough:
                return
            jumps = self._probes.jumps([panel.samples for panel in rough])
            intervals: list[tuple[float, float]] = []
            for start, end, *_ in rough:
                cuts = jumps[(jumps > start) & (jumps < end)].tolist() or [(start + end) / 2]
                self._knots += cuts
                intervals += pairwise([start, *cuts, end])
            smooth = [panel for panel in self.panels if panel.misfit <= allowed]
            self.panels = smooth + self._new_panels(intervals)

    def _look_closer(self, history: SearchHistory) -> bool:
        """Narrow the gaps between the probes until no pulse like those found fits into one.

        Returns:
            False if the pulses are too many for that.
        """
        has_cuts = len(self._knots) > 2
        last_cut = self._span.t1 if has_cuts else self._recent.last_cut
        width = np.inf
        while last_cut >= self._span.t0 - self._span.resolution and self.panels:
            width = self._narrowest_pulse()
            gap = min(self._probes.widest_gap, self._probes.spacing)
            # A pulse that few probes have met may be wider than it seems.
            spacing = max(self._spacing_for(width), gap / 4)
            if len(self.panels) >= self._max_panels and width < gap:
                return False
            if spacing > 0.9 * gap:
                break
            self._probes.narrow_gaps(spacing)
            self.panels = [self._panel(panel.start, panel.end) for panel in self.panels]
            self._cut_panels()
        self._record.add(width, self._probes.widest_gap * self._length)
        recent = _Recent(*self._first_column(), last_cut, self._recent.origin)
        history.recent[self._sampler.key] = recent
        return True

    def _spacing_for(self, width: float) -> float:
        """Return the gap between probes that serves for pulses of about some duration."""
        return max(width / 2 / self._length, self._least_spacing)

    def _narrowest_pulse(self) -> float:
        """Return the duration of the narrowest pulse, if it is a new one below the resolution."""
        span, confirms = self._span, self._sampler.confirms
        fractions, values, size = self._probes.within(0.0, 1.0)
        times = span.t0 + fractions * self._length
        least = max(_LEAST_HEIGHT * variation(self.panels) / values.shape[1], 10 * ROUND_OFF * size)
        pulses: dict[bytes, Pulse] = {}
        for at, signal in [self._first_column(), *((times, other) for other in values.T[1:])]:
            from_zero = at[0] - self._recent.origin < span.resolution / 100
            for sign in (1, -1):
                found = find_pulses(at, sign * signal, least, _REACH * span.resolution, from_zero)
                pulses |= {pulse.times[[1, 3]].tobytes(): pulse for pulse in found}
        # Panels shrink without end towards a singularity, whose tails no probe can miss.
        knots = np.sort(self._knots)
        short = np.flatnonzero(np.diff(knots) <= self._probes.shortest)
        starts, ends = span.t0 + self._length * knots[np.array([short, short + 1])]
        for pulse in sorted(pulses.values(), key=lambda pulse: pulse.width):
            if pulse.width >= min(span.resolution, self._record.finest):
                break
            _, start, _, end, _ = pulse.times
            if end < span.t0 - pulse.width or ((starts <= end) & (ends >= start)).any():
                continue
            if confirms is None or confirms(pulse.times):
                return pulse.width
        return np.inf

    def _first_column(self) -> tuple[Floats, Floats]:
        """Return the recent probes and those of the step, as times, and the first column there."""
        fractions, values, _ = self._probes.within(0.0, 1.0)
        times = np.concatenate([self._recent.times, self._span.t0 + fractions * self._length])
        return times, np.concatenate([self._recent.values, values[:, 0]])

    def _before_the_step(self) -> _Recent:
        """Return the probes from the surroundings of the start, without those of rejected steps."""
        span = self._span
        history = span.history
        recent: _Recent | None = history.recent.get(self._sampler.key) if history else None
        if recent is None:
            origin = span.t0 if history and not history.started else -np.inf
            return _Recent(np.zeros(0), np.zeros(0), -np.inf, origin)
        kept = slice(*recent.times.searchsorted([span.t0 - _REACH * span.resolution, span.t0]))
        return _Recent(recent.times[kept], recent.values[kept], recent.last_cut, recent.origin)
