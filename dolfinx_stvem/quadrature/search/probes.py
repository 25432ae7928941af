"""The times at which a datum is probed within a step, and its values there.

Probes lie at irregular times, so that they fall in step with no period of the datum. All ranks
choose the same probes and see the same numbers. Times are fractions of the step.
"""

from collections.abc import Callable
from math import ceil, ulp
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.quadrature.time_rules import GRADING
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats

#: The outermost probes lie this share inside their panel, since data may jump at its ends.
_INSET = 1e-6

#: A gap between probes falls short of the largest allowed one by up to this share.
_IRREGULARITY = 0.15

#: Random numbers, which are the same in every run. Their number is prime.
_RANDOM = np.random.default_rng(0).random(16_411)

#: A jump is located to within this share of the step, and no probe is closer to it than the other.
_JUMP_TOLERANCE = 1e-14
_LEAST_INSET = 2e-11

#: The number of panels graded towards a singular start.
_LEVELS = 24

#: Close to the start, the second difference on these times vanishes unless there is a singularity.
_NEAR_THE_START = 1e-8 * np.array([1.0, 2.0, 4.0])
_SECOND_DIFFERENCE = np.array([2.0, -3.0, 1.0])

#: A series takes times, and returns a row of sums over the probed points for each time. The last
#: column is the sum of the absolute values, and the others are linear in the datum.
Series = Callable[[Floats], Floats]


class Samples(NamedTuple):
    """Increasing times, the linear columns of a series at them, and the size of its values."""

    times: Floats
    values: Floats
    size: float


class Probes:
    """Probes a datum on one step, keeps all that it has seen, and locates the jumps.

    Args:
        series: The datum.
        degree: The degree of the polynomials that will be fitted to the probes of a panel.
        span: The step.
        spacing: The largest gap between probes.

    Attributes:
        spacing: The largest gap between probes.
        shortest: Panels shorter than this cannot be probed.
    """

    def __init__(self, series: Series, degree: int, span: Span, spacing: float) -> None:
        self._series = series
        self._degree = degree
        self._span = span
        self.spacing = spacing
        length = span.t1 - span.t0
        #: The least time that surely does not round to the start.
        self._closest = 8 * ulp(span.t0) / length
        self._jump_tolerance = max(_JUMP_TOLERANCE, self._closest)
        self._least_inset = max(_LEAST_INSET, 2 * self._closest)
        self.shortest = 500 * self._least_inset
        #: The gaps in which the datum has been found to jump.
        self._jumps = np.zeros((0, 2))
        #: The probes in increasing order, and a row of the series for each.
        self._times: Floats = np.zeros(0)
        self._sums: Floats = np.zeros(0)
        # Each step has other probes, which depend on neither the unit of time nor its round-off.
        self._drawn = int(abs(span.t0) / length * 100 * np.pi) % len(_RANDOM)
        angles = (np.arange(-1, degree + 3) + _RANDOM[self._drawn]) * (np.pi / (degree + 2))
        angles[0], angles[-1] = 0, np.pi
        #: The probes of a short panel. They crowd at its ends, as a fit needs.
        self._nodes = 0.5 - 0.5 * np.cos(angles)

    @property
    def widest_gap(self) -> float:
        """The widest gap between the probes so far."""
        return float((self._times[1:] - self._times[:-1]).max())

    @property
    def has_jumps(self) -> bool:
        """Whether a jump has been located."""
        return len(self._jumps) > 0

    def add(self, times: Floats) -> None:
        """Probe at some more times."""
        sums = self._series(times)
        self._times, order = np.unique(np.append(self._times, times), return_index=True)
        self._sums = np.vstack([self._sums, sums])[order]

    def cover_step(self) -> None:
        """Probe the whole step for the first time."""
        nodes = self._for_a_fit(0.0, 1.0)
        cut = (nodes[1:] - nodes[:-1]).argmax() + 1
        between = self._between(nodes[cut - 1], nodes[cut])
        self._times = np.concatenate([nodes[:cut], between, nodes[cut:]])
        self._sums = self._series(self._times)

    def cover_panels(self, intervals: list[tuple[float, float]]) -> None:
        """Add the probes that a fit on each of some intervals needs."""
        if intervals:
            self.add(np.concatenate([self._for_a_fit(a, b) for a, b in intervals]))

    def narrow_gaps(self, spacing: float) -> None:
        """Probe the whole step again, with a smaller largest gap."""
        self.spacing = spacing
        self.add(self._between(self._times[0], self._times[-1]))

    def within(self, start: float, end: float) -> Samples:
        """Return the probes of a panel."""
        inset = 0.75 * self._inset(start, end)
        first, last = self._times.searchsorted([start + inset, end - inset])
        sums = self._sums[first:last]
        return Samples(self._times[first:last], sums[:, :-1], float(sums[:, -1].max()))

    def change_by_a_tiny_shift(self, samples: Samples) -> float:
        """Return the typical change of some samples if their times move very little."""
        inner = slice(1, 16)
        shifted = self._series(samples.times[inner] + 1e-7 * min(self.spacing, 1))[:, :-1]
        return float(np.median(np.abs(shifted - samples.values[inner]).sum(axis=1)))

    def graded_knots(self) -> list[float]:
        """Return knots graded towards the start if the datum is singular there, else 0 and 1."""
        if self._closest < _NEAR_THE_START[0]:
            values = self._series(_NEAR_THE_START)
            if np.abs(_SECOND_DIFFERENCE @ values[:, :-1]).max() <= 1e-6 * values[:, -1].max():
                return [0.0, 1.0]
        knots = GRADING ** np.arange(_LEVELS, -1.0, -1)
        return [0.0, *knots[knots * gauss(self._degree)[0][0] > self._closest]]

    def jumps(self, panels: list[Samples]) -> Floats:
        """Return the sorted jumps among the largest changes within each of some panels."""
        ends = []
        values = []
        for panel in panels:
            changes = np.abs(np.diff(panel.values, axis=0)).sum(axis=1)
            gaps = np.flatnonzero(changes >= changes.max() / 2)[:, None] + np.arange(2)
            ends.append(panel.times[gaps])
            values.append(panel.values[gaps])
        sharp = self._bisect(np.concatenate(ends), np.concatenate(values), self._jump_tolerance)
        self._jumps = np.vstack([self._jumps, sharp])
        return np.sort(sharp.mean(axis=1))

    def first_jump(self) -> float:
        """Return the time of the first jump that has been found, to the last digit, or infinity."""
        if not self.has_jumps:
            return np.inf
        gap = self._jumps[self._jumps[:, 0].argmin()]
        t0, t1 = self._span[:2]
        digit = ulp(max(abs(t0), gap[1] * (t1 - t0)))
        sharper = self._bisect(gap[None], self._series(gap)[None, :, :-1], 2 * digit / (t1 - t0))
        (time,) = self._span.times(np.vstack([gap, sharper])[-1].mean(keepdims=True))
        rounded = float(f"{time:.13g}")  # as the user has probably written it
        return rounded if abs(rounded - time) <= 4 * digit else time

    def _inset(self, start: float, end: float) -> float:
        return max(_INSET * (end - start), self._least_inset)

    def _for_a_fit(self, start: float, end: float) -> Floats:
        """Return the nodes of a panel, as far from its ends as they are closer than the spacing."""
        inset = self._inset(start, end)
        times = start + inset + (end - start - 2 * inset) * self._nodes
        (wide,) = (times[1:] - times[:-1] > self.spacing).nonzero()
        return np.concatenate([times[: wide[0] + 1], times[wide[-1] + 1 :]]) if len(wide) else times

    def _between(self, start: float, end: float) -> Floats:
        """Return times with random gaps and a random phase, so that no gap exceeds the spacing."""
        if end - start <= self.spacing:
            return np.zeros(0)
        count = ceil((end - start) / self.spacing / (1 - _IRREGULARITY)) + 1
        shares = _RANDOM.take(self._drawn + 1 + np.arange(count), mode="wrap")
        self._drawn += count
        shares[1:] *= _IRREGULARITY
        times = start + self.spacing * np.cumsum(1 - shares)
        return times[times < end]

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
