"""The times at which a result is read, sorted into its slabs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.space.times import find_slabs, is_within, time_slack, time_slacks
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, groups


class Instants(NamedTuple):
    """Some times in slabs that have one space.

    Attributes:
        slabs: The slabs.
        positions: The position in ``slabs`` of the slab of each time.
        times: The times.
        fractions: The share of its slab that has passed at each time.
        earliest: That share, less what round-off may have added to it.
    """

    slabs: Sequence[SlabResult]
    positions: Ints
    times: Floats
    fractions: Floats
    earliest: Floats

    @classmethod
    def in_slab(cls, slab: SlabResult, times: Floats) -> Instants:
        """Place some times that lie in one slab. A steady state has no length."""
        t0, t1 = slab.interval
        step = t1 - t0 or np.inf
        fractions = (times - t0) / step
        earliest = fractions - time_slack(t0, t1) / step
        return cls([slab], np.zeros(len(times), np.intp), times, fractions, earliest)

    def part(self, some: slice | Ints) -> Instants:
        """Return some of the times."""
        slabs, positions, times, fractions, earliest = self
        return Instants(slabs, positions[some], times[some], fractions[some], earliest[some])

    def each_slab(self) -> list[SlabResult]:
        """List the slab of each time."""
        return [self.slabs[i] for i in self.positions.tolist()]

    def fields(self, cells: Ints) -> Floats:
        """Return the temperature on some cells at each time: ``(cells, times, modes)``."""
        elements, in_time = self._locate(cells)
        pairs = zip(self.each_slab(), elements, strict=True)
        gathered = [slab.unknowns.field.take(rows, axis=0) for slab, rows in pairs]
        return (in_time[:, :, None] @ np.array(gathered))[:, :, 0].swapaxes(0, 1)

    def time_modes(self, cells: Ints, rows: Ints, columns: Ints) -> tuple[Ints, Floats]:
        """Return the elements and the time modes behind some entries of the :meth:`fields`."""
        elements, in_time = self._locate(cells)
        in_time = np.broadcast_to(in_time, (len(elements), len(cells), in_time.shape[2]))
        return np.array(elements)[columns, rows], in_time[columns, rows]

    def _locate(self, cells: Ints) -> tuple[list[Ints], Floats]:
        """Return for each time the elements over some cells, and the values of their time modes."""
        space = self.slabs[0].space
        if space.all_substeps == [1]:
            fractions = self.fractions[:, None]
            elements = [cells] * len(fractions)
        else:
            counts = space.substeps[cells]
            steps = (np.ceil(np.outer(self.earliest, counts)) - 1).clip(0, counts - 1)
            fractions = np.minimum(np.outer(self.fractions, counts) - steps, 1)
            elements = list(space.element_offsets[cells] + steps.astype(np.intp))
        return elements, legendre(space.time_degree, fractions).transpose(1, 2, 0).copy()


class SortedTimes(NamedTuple):
    """Some times in any order. At a knot, a time belongs to the earlier slab.

    Attributes:
        by_space: For each run of slabs that have one space, the positions of its times, and these.
        at_start: The positions of the times at the start of the result, unless that is steady.
        first: The first slab of the result.
    """

    by_space: list[tuple[Ints | slice, Instants]]
    at_start: Ints
    first: SlabResult


def sort_times(result: SlabResult | SolutionData, times: Floats) -> SortedTimes:
    """Find the slabs of some times, and refuse those that lie outside a result."""
    if isinstance(result, SlabResult):
        if len(times) and is_within(*result.interval, times.tolist()):
            return SortedTimes([(slice(None), Instants.in_slab(result, times))], NO_INDICES, result)
        result = SolutionData([result])
    index, times = find_slabs(result.times, times)
    first = result.slabs[0]
    at_start = (times <= first.t0 + time_slack(*first.interval)) & (not first.steady)
    return SortedTimes(_by_space(result, index, times), np.flatnonzero(at_start), first)


def _by_space(
    solution: SolutionData, index: Ints, times: Floats
) -> list[tuple[Ints | slice, Instants]]:
    """Group some times, given the slab of each, by runs of slabs that have one space."""
    used, positions = np.unique(index, return_inverse=True)
    slabs = [solution.slabs[i] for i in used.tolist()]
    t0, t1 = solution.times[index], solution.times[index + 1]
    steps = np.where(t1 > t0, t1 - t0, np.inf)  # a steady state has no length
    fractions = (times - t0) / steps
    earliest = fractions - time_slacks(t0, t1) / steps
    if not slabs:
        return []
    changes = [second.space is not first.space for first, second in pairwise(slabs)]
    if not any(changes):
        return [(slice(None), Instants(slabs, positions, times, fractions, earliest))]
    runs: list[tuple[Ints | slice, Instants]] = []
    for rows in groups(np.cumsum([False, *changes])[positions]):
        low, high = positions[rows].min(), positions[rows].max() + 1
        columns = positions[rows] - low, times[rows], fractions[rows], earliest[rows]
        runs.append((rows, Instants(slabs[low:high], *columns)))
    return runs
