"""Spans of time, and the slab and the element that answer for a given time.

A time that misses a knot by round-off counts as that knot, and a knot belongs to the earlier slab.
A steady state is a slab of no length, and answers for all times.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from math import ulp
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.space.search_history import SearchHistory
from dolfinx_stvem.util.arrays import Floats, Ints

#: The start and the end of a slab.
Interval = tuple[float, float]

#: Data are probed at times that are less than this part of a run apart.
PROBES_IN_A_RUN = 501

_DATES = date, timedelta, np.datetime64, np.timedelta64

#: Round-off may move a time by this share of its slab, and by so many units in its last place.
_SLACK_SHARE = 1e-8
_SLACK_ULPS = 4


class Span(NamedTuple):
    """A step over which data are integrated.

    Attributes:
        t0: Its start.
        t1: Its end.
        first: Whether it is the first of a run, so that the data may be unbounded at its start.
        resolution: The length of the shortest pulse that must not be overlooked.
        degree: If given, the data are checked against the polynomials of this degree in time.
        history: What the search for pulses and spots has found in the run, if it is to be kept.
        later_knots: The ends of the slabs that are planned after it, if they are known.
    """

    t0: float
    t1: float
    first: bool = False
    resolution: float = np.inf
    degree: int | None = None
    history: SearchHistory | None = None
    later_knots: Floats | None = None

    @property
    def steady(self) -> bool:
        """Whether the span has no length, and so stands for a steady state at its time."""
        return self.t0 == self.t1

    @property
    def checked(self) -> bool:
        """Whether to find out how far the data are from polynomials in time."""
        return self.degree is not None

    def times(self, fractions: Floats) -> list[float]:
        """Return the times at some fractions of the step."""
        return (self.t0 + fractions * (self.t1 - self.t0)).tolist()

    def times_before_end(self, fractions: Floats) -> list[float]:
        """Return :meth:`times` that stop just short of the end, where a law may be switched."""
        last = self.t1 - min(16 * np.spacing(abs(self.t1)), (self.t1 - self.t0) / 1000)
        return np.minimum(self.times(fractions), last).tolist()

    def stretch(self, inverse_step: float) -> float:
        """Return the length over the ``τ`` of a matrix, from which it differs by round-off.

        A load that is multiplied by this puts in its exact heat. It is 1 if ``1 / τ`` is 0.
        """
        return (self.t1 - self.t0) * inverse_step or 1.0

    def split(self, count: int) -> list[Span]:
        """Cut the step into equal substeps."""
        if count == 1:
            return [self]
        steps = enumerate(pairwise(np.linspace(self.t0, self.t1, count + 1).tolist()))
        return [self._replace(t0=a, t1=b, first=self.first and i == 0) for i, (a, b) in steps]


@dataclass(frozen=True, eq=False)
class Run:
    """One call of ``march``, by which the slabs that belong together are recognised.

    Attributes:
        start: The time at which the first slab starts.
        resumed: Whether the slabs continue an earlier run.
    """

    start: float
    resumed: bool = False


def as_times(name: str, times: Any) -> Floats:
    """Return a user's time, or times, as a new array. Dates count only if they are in seconds."""
    given = np.asarray(times)
    if given.dtype == float:
        return given.copy()
    if given.dtype.kind not in "mMc" or given.dtype.name.endswith("[s]"):
        with suppress(TypeError, ValueError):
            if times is not None:
                return given.astype(float)
    hint = "Check the order of the arguments."
    if any(isinstance(item, _DATES) for item in given.flat):
        hint = 'For dates, divide by that unit, as in (dates - start) / np.timedelta64(1, "s").'
    raise TypeError(
        f"{name} must be given as real numbers, in the unit of time of the problem, not as "
        f"{times!r:.80}. {hint}"
    )


def refuse_time(argument: Any, reason: str) -> None:
    """Refuse a floating-point number for an argument that takes none, as it is meant as a time."""
    if isinstance(argument, float | np.floating):
        raise TypeError(f"Leave out the argument {argument:g}. {reason}")


def one_time(t: Any) -> float:
    """Check that a user's time is one number."""
    times = as_times("t", t)
    if times.size != 1:
        raise TypeError(f"t must be one number here, not {t!r:.80}. Only eval and value take many.")
    return times.item()


def time_slacks(t0: Floats | float, t1: Floats | float) -> Floats:
    """Return how far round-off may move a time in each of some slabs."""
    return _SLACK_SHARE * (t1 - t0) + _SLACK_ULPS * np.spacing(np.maximum(np.abs(t0), np.abs(t1)))


def time_slack(t0: float, t1: float) -> float:
    """Return how far round-off may move a time in one slab, faster than NumPy would."""
    return _SLACK_SHARE * (t1 - t0) + _SLACK_ULPS * ulp(max(abs(t0), abs(t1)))


def is_within(t0: float, t1: float, times: list[float]) -> bool:
    """Tell whether all of some times lie in a slab, and too far from its start to be that."""
    start = t0 + time_slack(t0, t1)
    return all([start < t <= t1 for t in times])


def find_slabs(knots: Floats, times: Floats) -> tuple[Ints, Floats]:
    """Return the slab that answers for each time, and the times without any excess over its end."""
    if knots[0] == knots[-1]:
        return np.zeros(len(times), dtype=np.int64), np.full(len(times), knots[0])
    index = np.searchsorted(knots[1:-1], times)
    t0, t1 = knots[index], knots[index + 1]
    slacks = time_slacks(t0, t1)
    inside = (t0 - slacks <= times) & (times <= t1 + slacks)
    if not inside.all():
        t = times[np.argmin(inside)]
        raise ValueError(f"t = {t} lies outside the computed times, [{knots[0]}, {knots[-1]}].")
    index -= (index > 0) & (times <= t0 + slacks)
    return index, np.minimum(times, knots[index + 1])


def find_slab(knots: Floats, t: float) -> tuple[int, float]:
    """Do the work of :func:`find_slabs` for one time of a user."""
    t = one_time(t)
    slab = int(knots[1:-1].searchsorted(t))
    t0, t1 = knots[slab : slab + 2].tolist()
    if is_within(t0, t1, [t]):
        return slab, t
    index, times = find_slabs(knots, np.array([t]))
    return int(index[0]), float(times[0])


def find_substeps(substeps: Ints, interval: Interval, t: float) -> tuple[Ints, Floats]:
    """Return the substep of each cell at a time, and the fraction of it that has passed."""
    t0, t1 = interval
    if t0 == t1:
        return np.zeros_like(substeps), np.ones(len(substeps))
    begun = np.ceil((t - time_slack(t0, t1) - t0) / (t1 - t0) * substeps)
    steps = (begun - 1).clip(0, substeps - 1).astype(np.int64)
    return steps, np.minimum((t - t0) / (t1 - t0) * substeps - steps, 1)


def step_lengths(knots: Floats) -> Floats:
    """Return the steps, with one length for each run of those that differ by round-off alone."""
    steps = np.diff(knots)
    slack = np.minimum(4 * np.spacing(np.abs(knots).max()), 1e-6 * steps) + 1e-13 * steps
    start = 0
    for i in range(1, len(steps) + 1):
        if i == len(steps) or abs(steps[i] - steps[start]) > slack[i]:
            steps[start:i] = (knots[i] - knots[start]) / (i - start)
            start = i
    return steps
