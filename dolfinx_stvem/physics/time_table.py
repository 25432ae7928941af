"""A function of the time that is linear or constant between the rows of a table."""

import zlib
from functools import cached_property
from math import ulp
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.util.arrays import Floats, Ints, Ragged

#: Times that differ by no more than so many units of round-off are the same.
_SAME_TIME_ULPS = 4

#: The segments before the first row and after the last one reach this far.
_FAR = 1e300


class Segments(NamedTuple):
    """Some intervals between the edges of a table. The values have one column for each component.

    Attributes:
        starts: The start of each, in the table's own time.
        widths: Its length.
        values: The value at its start.
        slopes: The slope on it.
    """

    starts: Floats
    widths: Floats
    values: Floats
    slopes: Floats


class TimeTable:
    """The checked rows of :func:`of_time`, as a sequence of segments.

    The segments of a periodic table are numbered through all periods. Its *own time* is counted
    from the start of a period, so that round-off does not grow with the number of periods.

    Args:
        times: The increasing times of the rows.
        values: Their values, of the shape ``(rows, components)``.
        linear: Whether the table is interpolated, and does not hold each value.
        period: The period, which is not shorter than the table, or None.

    Attributes:
        times: The times of the rows.
        values: Their values.
        period: The period, or None.
        range: The least and the largest value.
    """

    def __init__(self, times: Floats, values: Floats, linear: bool, period: float | None) -> None:
        self.times = times
        self.values = values
        self.period = period
        self.range = float(values.min()), float(values.max())
        if period is None:
            knots = np.concatenate([[-_FAR], times, [_FAR]])
            values = np.vstack([values[:1], values, values[-1:]])
        else:
            knots = np.append(times - times[0], period)
            values = np.vstack([values, values[:1]])
            if period - knots[-2] <= round_off(times[0], times[-1]):  # the last row has no length
                knots, values = np.delete(knots, -2), values[:-1]
        widths = np.diff(knots)
        slopes = np.diff(values, axis=0) * linear / widths[:, None]
        self._knots = knots
        self._segments = Segments(knots[:-1], widths, values[:-1], slopes)

    def __call__(self, times: npt.ArrayLike) -> Floats:
        """Return the values ``(times, components)``. At an edge, they are those after it."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        own = self.own_time(times)
        # A multiple of the period is known only up to round-off.
        slack = _SAME_TIME_ULPS * np.spacing(np.maximum(np.abs(times), abs(self.times[0])))
        starts, _, values, slopes = self.segments(self.index(own + slack * bool(self.period)))
        return values + slopes * (own - starts).clip(0)[:, None]

    @cached_property
    def checksum(self) -> int:
        """A number that tells the table from others."""
        return zlib.crc32(np.concatenate([self.times, *self._segments], axis=None).tobytes())

    def times_of(self, index: Ints, t: float) -> Floats:
        """Return when some segments start, whose numbers count from the period that holds ``t``."""
        if self.period is None:
            return self._knots[index]
        periods, rows = np.divmod(index, len(self._knots) - 1)
        passed = np.round((t - self.times[0] - self.own_time(t)) / self.period)
        return (passed + periods) * self.period + self.times[rows]

    def own_time(self, times: Floats | float) -> Floats:
        """Convert times to the table's own time, which is below the period if there is one."""
        if self.period is None:
            return np.asarray(times)
        return np.mod(
            np.fmod(times, self.period) - np.fmod(self.times[0], self.period), self.period
        )

    def index(self, own_times: Floats) -> Ints:
        """Return the number of the segment that holds each of some own times."""
        starts = self._segments.starts
        if self.period is None:
            return starts.searchsorted(own_times, side="right") - 1
        periods, within = np.divmod(own_times, self.period)
        return periods.astype(np.int64) * len(starts) + starts.searchsorted(within, "right") - 1

    def count_edges(self, t0: float, t1: float) -> int:
        """Count the rows, of all periods, between two times."""
        return int(np.ptp(self.index(self.own_time(t0) + np.array([0, t1 - t0]))))

    def ranges_between(self, knots: Floats) -> tuple[Floats, Floats]:
        """Return the least and the largest value between each two of some increasing times."""
        lengths = knots[1:] - knots[:-1]
        own = self.own_time(knots[:-1])
        whole = lengths >= (self.period or np.inf)
        own = np.array([own, own + lengths * ~whole])
        first, last = self.index(own)
        spanned = Ragged.from_ranges(first, last + 1 - first)
        starts, widths, values, slopes = self.segments(spanned.values)
        passed = np.minimum(np.maximum(own[:, spanned.rows] - starts, 0), widths)
        ends = values + slopes * passed[..., None]
        lows = spanned.reduce(np.minimum, ends.min(axis=(0, 2)))
        highs = spanned.reduce(np.maximum, ends.max(axis=(0, 2)))
        lows[whole], highs[whole] = self.range
        return lows, highs

    def starts(self, index: Ints) -> Floats:
        """Return the own times at which the segments with some numbers start."""
        if self.period is None:
            return self._knots[index]
        periods, index = np.divmod(index, len(self._knots) - 1)
        return periods * self.period + self._knots[index]

    def segments(self, index: Ints) -> Segments:
        """Return the segments with some numbers."""
        rows = index % (len(self._knots) - 1)
        _, widths, values, slopes = self._segments
        lines = values.take(rows, axis=0), slopes.take(rows, axis=0)
        return Segments(self.starts(index), widths[rows], *lines)


def round_off(*times: float) -> float:
    """Return the largest difference at which times of some size are still the same."""
    return _SAME_TIME_ULPS * ulp(max(map(abs, times)))


def round_offs(first: Floats, second: Floats) -> Floats:
    """Return the :func:`round_off` of each of some pairs of times."""
    return _SAME_TIME_ULPS * np.spacing(np.maximum(np.abs(first), np.abs(second)))
