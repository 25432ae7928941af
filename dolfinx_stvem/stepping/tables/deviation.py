"""What the polynomials in time miss of a table on a slab, as pulses of many durations.

The largest deviation alone says little, since a fast ripple takes back its heat before the
temperature can follow. So the heat that the deviation accumulates is measured within windows of
each length, from that of the rows to that of the slab.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legint

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.table_rules import Panels, Polynomials, cut_at_edges, table_moments
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.util.arrays import Floats

#: The deviation is sampled at the edges, and at the ends of so many equal parts of the slab.
_PARTS = 32
_PART_ENDS = np.linspace(0, 1, _PARTS + 1)

#: Of a slab with more periods than this, these first ones stand for all.
_PERIODS = 16

#: A deviation below this share of the table's values is round-off.
_ROUND_OFF = 1e-12

_COMPONENTS = Polynomials(1, lambda *values: np.array(values))


class Pulses(NamedTuple):
    """For each length of a window, a rectangular pulse with the most heat that one holds."""

    heights: Floats
    durations: Floats

    def ripple(self, duration: float) -> float:
        """Return the heat that comes and goes within a duration, and so does not grow with it."""
        count = min(int(self.durations.searchsorted(duration)) + 1, len(self.durations))
        if count < 2:
            return 0.0
        shorter, longer = (self.heights * self.durations)[count - 2 : count]
        return max(2 * shorter - longer, 0.0)


NO_PULSES = Pulses(np.zeros(0), np.zeros(0))


def deviation(table: TimeTable, span: Span, degree: int) -> Pulses:
    """Describe a table less its projection onto the polynomials of a degree on a slab."""
    length = span.t1 - span.t0
    window = min(length, _PERIODS * (table.period or math.inf))
    parts = Panels.of_slab(span, window / length * _PART_ENDS)
    panels = Panels.joined(cut_at_edges(parts, table, span.t0))
    functions = panels.at(np.array([0.0, 1.0]))
    values, modes = functions[1:], legendre(degree + 1, functions[0].ravel())
    series = table_moments([table], span, degree, of=_COMPONENTS)[:, 0]
    gaps = values - (series @ modes[:-1]).reshape(values.shape)

    # An edge that misses an end of the slab by round-off counts with its heat alone.
    ends = panels.lengths.cumsum()
    slack = shortest_step(span.t0) + shortest_step(window) / 16, shortest_step(span.t1)
    inner = (ends > slack[0]) & (ends - panels.lengths < length - slack[1])
    height = np.abs(gaps[:, inner]).max(initial=0)

    primitives = length * series @ _primitives(degree) @ modes
    projected = primitives[:, 1::2] - primitives[:, ::2]
    heats = np.zeros((len(values), len(ends) + 1))
    (values.sum(axis=2) / 2 * panels.lengths - projected).cumsum(axis=1, out=heats[:, 1:])
    size = _ROUND_OFF * np.abs(values).max()
    if height <= size and np.abs(heats).max() <= size * length:
        return NO_PULSES
    return _pulses(max(height, size), *_largest_changes(np.append(0, ends), heats))


@cache
def _primitives(degree: int) -> Floats:
    """Return an antiderivative of each Legendre polynomial, as a series of one more degree."""
    norms = np.sqrt(2 * np.arange(degree + 2) + 1)
    return legint(np.diag(norms[:-1]), scl=0.5).T / norms


def _largest_changes(times: Floats, heats: Floats) -> tuple[Floats, Floats]:
    """Return the lengths of some windows, and how much any of some curves varies within each.

    The curves ``(k, n)`` are linear between their times. The windows are pairs of bins, and the
    bins are merged from one length to the next.
    """
    count = 2 ** math.floor(math.log2(len(times)))
    knots = np.linspace(0, times[-1], count + 1)
    at_knots = np.array([np.interp(knots, times, curve) for curve in heats])
    highs = np.maximum(at_knots[:, :-1], at_knots[:, 1:])
    lows = np.minimum(at_knots[:, :-1], at_knots[:, 1:])
    bins = (times * (count / times[-1])).astype(np.int64).clip(max=count - 1)
    for high, low, curve in zip(highs, lows, heats, strict=True):
        np.maximum.at(high, bins, curve)
        np.minimum.at(low, bins, curve)
    changes = []
    while highs.shape[1] > 1:
        highs = np.maximum(highs[:, :-1], highs[:, 1:])
        lows = np.minimum(lows[:, :-1], lows[:, 1:])
        changes.append((highs - lows).max())
        highs, lows = highs[:, ::2], lows[:, ::2]
    return knots[1] * 2.0 ** np.arange(1, len(changes) + 1), np.array(changes)


def _pulses(height: float, windows: Floats, heats: Floats) -> Pulses:
    """Give each heat the shortest duration in which the pulse before it could put that heat in."""
    heights, durations = [], []
    shortest = 0.0
    for window, heat in zip(windows.tolist(), heats.clip(1e-300).tolist(), strict=True):
        durations.append(min(max(heat / height, shortest), window))
        heights.append(height := heat / durations[-1])
        shortest = window
    return Pulses(np.array(heights), np.array(durations))
