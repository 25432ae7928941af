"""Rules in time that adapt to the pulses, jumps and singularities of a datum.

The datum is probed at a few points and many times. Where a polynomial does not fit these values,
the step is cut into panels: at the jumps if there are any, and else in the middle. All ranks see
the same numbers, and so get the same rule. Times are fractions of the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from math import ceil, ulp
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats

#: The least degree of the rule on a panel or on the first step, and of the fit.
_LEAST_DEGREE = 9

#: The tolerated misfit of all panels, and the tolerated error of the plain rule for a smooth datum.
#: Both are relative to the variation of the datum over the step.
_MISFIT = 1e-3
_PLAIN_ERROR = 5e-3

#: A misfit below this share of the values may be the round-off of single precision.
_ROUND_OFF = 2e-7

#: The outermost probes lie this share inside their panel, since data may jump at its ends.
_INSET = 1e-6

#: A jump is located to within this share of the step.
_JUMP_TOLERANCE = 1e-11

#: The number of panels graded towards a singular start, and the ratio of their lengths.
_LEVELS = 24
_RATIO = 0.25

#: The check points lie this share of the step inside its ends. The second one moves from the end to
#: a probe whose misfit is ``_CHECK_RATIO`` times larger, unless that probe lies within
#: ``FIRST_CHECK_WITHIN`` of the start, where the datum may be unbounded.
_CHECK_INSET = 1e-9
_CHECK_RATIO = 2
FIRST_CHECK_WITHIN = 1e-3

#: Close to the start, the second difference on these times vanishes unless there is a singularity.
_NEAR_THE_START = 1e-8 * np.array([1.0, 2.0, 4.0])
_SECOND_DIFFERENCE = np.array([2.0, -3.0, 1.0])

#: A series takes times, and returns a row of sums over the probed points for each time. The last
#: column is the sum of the absolute values, and the others are linear in the datum.
Series = Callable[[Floats], Floats]


@dataclass(frozen=True)
class TimeRule:
    """A composite Gauss rule on ``[0, 1]``.

    Attributes:
        knots: The ends of the panels.
        degree: The degree of the rule on each panel.
        error: The share of the datum's variation that the panels do not resolve.
        checks: Two check points of weight zero, or none. The first is at the start. The second is
            where the datum is farthest from a polynomial, apart from the start.
        smooth: Whether the rule has one panel, and its second check point is at the end.
        jump: The time, not the fraction, of the first jump. It is located only if the span is
            ``checked``, and is infinite otherwise.
    """

    knots: Floats
    degree: int
    error: float = 0.0
    checks: tuple[float, ...] = ()
    smooth: bool = True
    jump: float = np.inf

    @property
    def graded(self) -> bool:
        """Whether the panels are graded towards the start."""
        return bool(self.knots[1] < _RATIO**8)

    @cached_property
    def points_and_weights(self) -> tuple[Floats, Floats]:
        """The points and the weights of all panels, followed by the check points."""
        points, weights = gauss(self.degree)
        lengths = np.diff(self.knots)[:, None]
        points = np.append(self.knots[:-1, None] + lengths * points, self.checks)
        return points, np.append(lengths * weights, [0] * len(self.checks))

    @cached_property
    def coarse_weights(self) -> Floats:
        """Weights for a cheap estimate of the mean, from one point near the middle of a panel."""
        count = len(gauss(self.degree)[0])
        chosen = np.arange(count) == min((count + 1) // 2, count - 1)
        return np.append(np.outer(np.diff(self.knots), chosen), [0] * len(self.checks))

    def checked(self, span: Span, worst_fit: float | None = None) -> "TimeRule":
        """Return the rule with check points if the span asks for them, and else unchanged.

        The check points stay clear of jumps at the ends of the span.
        """
        if not span.checked:
            return self
        inset = 16 * ulp(max(abs(span.t0), abs(span.t1))) / (span.t1 - span.t0)
        inset = min(max(inset, _CHECK_INSET), FIRST_CHECK_WITHIN / 2)
        smooth = worst_fit is None and len(self.knots) == 2
        return replace(self, checks=(inset, worst_fit or 1 - inset), smooth=smooth)


@cache
def plain_rule(degree: int, first: bool) -> TimeRule:
    """Return the rule with one panel. Data are least smooth on the first step of a run."""
    return TimeRule(np.array([0.0, 1.0]), max(degree, _LEAST_DEGREE) if first else degree)


class _Panel(NamedTuple):
    """A part of the step, with the values of the datum at its probes."""

    start: float
    end: float
    times: Floats
    weights: Floats
    values: Floats
    misfit: float
    plain_error: float

    @property
    def suits_the_plain_rule(self) -> bool:
        """Whether the datum is smooth enough on this panel for the plain rule."""
        variation = _variation([self])
        return self.misfit <= _MISFIT * variation and self.plain_error <= _PLAIN_ERROR * variation


def adapted_rule(series: Series, degree: int, span: Span, datum: object = None) -> TimeRule | None:
    """Return a rule in time adapted to a datum, or None if :func:`plain_rule` suffices."""
    plain = plain_rule(degree, span.first)
    prober = _Prober(series, plain.degree, span)
    if prober.shortest >= 1:
        return None
    (whole,) = panels = prober.probe_panels([(0.0, 1.0)])
    knots = prober.graded_knots() if span.first else [0.0, 1.0]
    if (len(knots) == 2 and whole.suits_the_plain_rule) or prober.is_noise(whole):
        worst_fit = _worst_fit(panels, span)
        return None if worst_fit is None else plain.checked(span, worst_fit)
    if len(knots) > 2:
        panels = prober.probe_panels(list(pairwise(knots)))

    max_panels = 64 + 4 / prober.spacing
    while 0 < len(panels) < max_panels:  # those that are too short to probe are left out
        allowed = _MISFIT * _variation(panels) / len(panels)
        rough = [panel for panel in panels if panel.misfit > allowed]
        if not rough:
            break
        cuts = prober.cuts(rough)
        knots += [cut for panel_knots in cuts for cut in panel_knots]
        ends = [
            [panel.start, *panel_knots, panel.end]
            for panel, panel_knots in zip(rough, cuts, strict=True)
        ]
        panels = [panel for panel in panels if panel.misfit <= allowed]
        panels += prober.probe_panels(
            [pair for panel_knots in ends for pair in pairwise(panel_knots)]
        )
    misfit = sum(panel.misfit for panel in panels)
    rule = TimeRule(np.sort(knots), prober.degree, misfit and misfit / _variation(panels))
    jump = prober.first_jump() if span.checked else np.inf
    return replace(rule.checked(span, _worst_fit(panels, span)), jump=jump)


def _worst_fit(panels: list[_Panel], span: Span) -> float | None:
    """Find the probe that is farthest from a polynomial, unless the last one is about as far."""
    if span.degree is None or not panels:
        return None
    times, weights, values = map(np.concatenate, zip(*(p[2:5] for p in panels), strict=True))
    table = legendre(span.degree, times).T
    series = np.linalg.solve((table.T * weights) @ table, (table.T * weights) @ values)
    misfits = np.abs(values - table @ series).sum(axis=1) * (times > FIRST_CHECK_WITHIN)
    at_the_end = misfits[times.argmax()] + 1e-12 * np.abs(values).max()
    return float(times[misfits.argmax()]) if misfits.max() > _CHECK_RATIO * at_the_end else None


class _Prober:
    """Probes a datum on one step, and locates its jumps.

    Attributes:
        degree: The degree of the fits.
        spacing: The largest gap between probes.
        shortest: Panels shorter than this are not probed.
    """

    def __init__(self, series: Series, plain_degree: int, span: Span) -> None:
        self._series = series
        self._span = span
        #: The gaps in which the datum has been found to jump.
        self._jumps = np.zeros((0, 2))
        self._plain_degree = plain_degree
        self.degree = max(plain_degree, _LEAST_DEGREE)
        self.spacing = min(span.resolution / (span.t1 - span.t0), 1)
        #: The least time that surely does not round to the start.
        self._closest = 8 * ulp(span.t0) / (span.t1 - span.t0)
        self._jump_tolerance = max(_JUMP_TOLERANCE, self._closest)
        self.shortest = 1e3 * self._jump_tolerance

    def graded_knots(self) -> list[float]:
        """Return knots graded towards the start if the datum is singular there, else 0 and 1."""
        if self._closest < _NEAR_THE_START[0]:
            values = self._series(_NEAR_THE_START)
            if np.abs(_SECOND_DIFFERENCE @ values[:, :-1]).max() <= 1e-6 * values[:, -1].max():
                return [0.0, 1.0]
        knots = _RATIO ** np.arange(_LEVELS, -1.0, -1)
        return [0.0, *knots[knots * gauss(self.degree)[0][0] > self._closest]]

    def probe_panels(self, intervals: list[tuple[float, float]]) -> list[_Panel]:
        """Return a probed panel for each interval that is not too short to probe."""
        intervals = [(a, b) for a, b in intervals if b - a > self.shortest]
        fits = [
            _fit(self.degree, self._plain_degree, ceil((b - a) / self.spacing))
            for a, b in intervals
        ]
        times = []
        for (a, b), fit in zip(intervals, fits, strict=True):
            inset = max(_INSET * (b - a), 2 * self._jump_tolerance)
            times.append(a + inset + (b - a - 2 * inset) * fit.points)
        sums = self._series(np.concatenate([[], *times]))
        panels = []
        for (a, b), fit, probes in zip(intervals, fits, times, strict=True):
            values, sizes, sums = (
                sums[: len(probes), :-1],
                sums[: len(probes), -1:],
                sums[len(probes) :],
            )
            misfits = np.abs(values - fit.synthesis @ (fit.analysis @ values))
            weights = (b - a) * fit.weights
            misfit = (weights @ (misfits - _ROUND_OFF * sizes.max()).clip(0)).sum()
            error = (np.abs(fit.plain_error @ values) - _ROUND_OFF * sizes.max()).clip(0).sum()
            panels.append(_Panel(a, b, probes, weights, values, misfit, error))
        return panels

    def is_noise(self, whole: _Panel) -> bool:
        """Tell whether the misfit is round-off or random, so that a tiny shift changes it."""
        inner = slice(1, 16)
        shifted = self._series(whole.times[inner] + 1e-7 * self.spacing)[:, :-1]
        change = np.median(np.abs(shifted - whole.values[inner]).sum(axis=1))
        return bool(change > 0.3 * max(whole.misfit, _MISFIT * _variation([whole])))

    def cuts(self, panels: list[_Panel]) -> list[list[float]]:
        """Return the jumps in each panel, or else its middle."""
        ends = []
        values = []
        for panel in panels:
            changes = np.abs(np.diff(panel.values, axis=0)).sum(axis=1)
            gaps = np.flatnonzero(changes >= changes.max() / 2)[:, None] + np.arange(2)
            ends.append(panel.times[gaps])
            values.append(panel.values[gaps])
        sharp = self._bisect(np.concatenate(ends), np.concatenate(values), self._jump_tolerance)
        self._jumps = np.vstack([self._jumps, sharp])
        jumps = np.sort(sharp.mean(axis=1))
        return [
            jumps[(jumps > start) & (jumps < end)].tolist() or [(start + end) / 2]
            for start, end, *_ in panels
        ]

    def first_jump(self) -> float:
        """Return the time of the first jump that has been found, to the last digit, or infinity."""
        if len(self._jumps) == 0:
            return np.inf
        gap = self._jumps[self._jumps[:, 0].argmin()]
        t0, t1 = self._span[:2]
        digit = ulp(max(abs(t0), gap[1] * (t1 - t0)))
        sharper = self._bisect(gap[None], self._series(gap)[None, :, :-1], 2 * digit / (t1 - t0))
        (time,) = self._span.times(np.vstack([gap, sharper])[-1].mean(keepdims=True))
        rounded = float(f"{time:.13g}")  # as the user has probably written it
        return rounded if abs(rounded - time) <= 4 * digit else time

    def _bisect(self, ends: Floats, values: Floats, width: float) -> Floats:
        """Bisect gaps ``(n, 2)``, and keep each while one half holds nearly all of its change."""
        while len(ends) and np.ptp(ends, axis=1).max() > width:
            middles = ends.mean(axis=1)
            between = self._series(middles)[:, :-1]
            halves = np.abs(values - between[:, None]).sum(axis=2)
            whole = np.abs(values[:, 1] - values[:, 0]).sum(axis=1)
            smooth_half = np.arange(2) == halves.argmin(axis=1)[:, None]
            ends = np.where(smooth_half, middles[:, None], ends)
            values = np.where(smooth_half[..., None], between[:, None], values)
            sharp = halves.max(axis=1) > 0.75 * whole
            ends = ends[sharp]
            values = values[sharp]
        return ends


def _variation(panels: list[_Panel]) -> float:
    """Return the mean distance of the datum from its mean."""
    weights = np.concatenate([panel.weights for panel in panels])
    values = np.concatenate([panel.values for panel in panels])
    return float((weights @ np.abs(values - weights @ values / weights.sum())).sum())


class _Fit(NamedTuple):
    """Probes on ``[0, 1]``, and the least-squares polynomial through the values at them.

    Attributes:
        points: The probes.
        weights: The weights of the trapezoidal rule on the probes.
        analysis: The matrix from the values to the polynomial's Legendre series.
        synthesis: The matrix from a Legendre series to its values at the probes.
        plain_error: The row from the values to the error of the plain rule for the polynomial.
    """

    points: Floats
    weights: Floats
    analysis: Floats
    synthesis: Floats
    plain_error: Floats


@lru_cache(256)
def _fit(degree: int, plain_degree: int, count: int) -> _Fit:
    """Spread probes with gaps of at most ``1 / count``. They crowd at the ends, as a fit needs."""
    # The slight warp keeps them away from round numbers, at which data tend to be singular.
    angles = np.linspace(0, 1, degree + 4) ** 1.01
    knots = (1 - np.cos(np.pi * angles)) / 2
    wide = np.flatnonzero(np.diff(knots) > 1 / count)
    points = knots
    if len(wide):
        a, b = knots[wide[0]], knots[wide[-1] + 1]
        evenly = np.linspace(a, b, ceil((b - a) * count) + 1)
        points = np.concatenate([knots[: wide[0]], evenly, knots[wide[-1] + 2 :]])
    weights = np.convolve(np.diff(points), [0.5, 0.5])
    synthesis = legendre(degree, points).T
    analysis = np.linalg.solve((synthesis.T * weights) @ synthesis, synthesis.T * weights)
    plain_points, plain_weights = gauss(plain_degree)
    plain_error = (legendre(degree, plain_points) @ plain_weights)[1:] @ analysis[1:]
    return _Fit(points, weights, analysis, synthesis, plain_error)
