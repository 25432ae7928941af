"""The edges of a table, at which it jumps or has a kink."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.util.arrays import Floats

#: An edge is prominent if no other is so many times as large, and no more than so many are.
_RATIO = 4
_FEW = 8


class Edges(NamedTuple):
    """Some edges of a table.

    Attributes:
        times: Their times.
        sizes: The jump at each, plus what its kink changes the table by within the next row.
        durations: The time from each to the next edge.
    """

    times: Floats
    sizes: Floats
    durations: Floats


def edges_between(table: TimeTable, start: float, end: float, step: float) -> Edges:
    """Return the edges in an interval, whose kinks are followed for no more than a step."""
    own = table.own_time(start)
    first, last = table.index(own + np.array([0, end - start])).tolist()
    index = np.arange(first, last + 2)
    index = index if table.period else index[(index > 0) & (index <= len(table.times))]
    times = table.times_of(index, start)
    inside = (times >= start) & (times <= end)
    before, after = table.segments(index[inside] - 1), table.segments(index[inside])
    jumps = after.values - before.values - before.slopes * before.widths[:, None]
    reach = np.minimum(np.minimum(before.widths, after.widths), step)
    sizes = np.abs(jumps) + np.abs(after.slopes - before.slopes) * reach[:, None]
    return Edges(times[inside], sizes.max(axis=1), after.widths)


def prominent_edges(table: TimeTable, t0: float, t1: float) -> Floats:
    """Return the times of the few edges that stand out within a slab, if any do.

    None does in a smooth or a noisy curve with many rows, or in a train of many pulses.
    """
    if table.period and t1 - t0 > _FEW * table.period:
        return np.zeros(0)
    shortest = shortest_step(t0) + shortest_step(t1 - t0) / 16
    times, sizes, _ = edges_between(table, t0 + shortest, t1 - shortest_step(t1), t1 - t0)
    prominent = times[_RATIO * sizes > sizes.max(initial=0)]
    return prominent if len(prominent) <= _FEW else prominent[:0]
