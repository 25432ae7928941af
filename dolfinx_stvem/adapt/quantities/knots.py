"""The knots of a refinement for quantities, which follow the edges of tables in time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.stepping.tables.edges import prominent_edges
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

#: Back from a time that is asked for, each slab holds so many times as many edges as the last.
_GRADING = 4

#: Two steps are equal if their logarithms differ by less than this.
_SAME_LEVEL = 1e-6


def tables_of(problem: ProblemData) -> list[TimeTable]:
    """Return the tables in time of a problem."""
    data: list[object] = [*problem.source.items]
    data += [item for bc in problem.conditions for item in (bc.datum, bc.coefficient)]
    tables = [item.table for item in data if isinstance(item, Datum) and item.table]
    return list(
        dict.fromkeys(tables + [t for source in problem.point_sources for t in source.tables])
    )


def first_knots(times: Floats, tables: Sequence[TimeTable]) -> Floats:
    """Add some edges of tables to the times that are asked for.

    Polynomials of two degrees miss a short pulse alike, so their difference would not show it. Its
    trace fades as the body conducts, so the slabs may hold more edges the further they lie before a
    time that is asked for.
    """
    knots = [times[0]]
    for t0, t1 in pairwise(times.tolist()):
        graded = within(t0, t1, [_graded_edges(table, t0, t1) for table in tables])
        for a, b in pairwise([t0, *graded, t1]):
            knots += [*within(a, b, [prominent_edges(table, a, b) for table in tables]), b]
    return np.array(knots)


def can_halve(knots: Floats) -> Bools:
    """Tell whether round-off allows each slab to be halved."""
    return np.array([_can_halve(t0, t1) for t0, t1 in pairwise(knots.tolist())])


def halved(knots: Floats, halvings: Ints, tables: Sequence[TimeTable] = ()) -> Floats:
    """Return the knots after some halvings of each slab.

    A slab that holds prominent edges of the tables is cut at these, in place of its middle.
    """

    def inner_knots(t0: float, t1: float, count: int) -> list[float]:
        if count == 0 or not _can_halve(t0, t1):
            return []
        cuts = within(t0, t1, [prominent_edges(table, t0, t1) for table in tables])
        cuts = cuts or [(t0 + t1) / 2]
        parts = pairwise([t0, *cuts, t1])
        return cuts + [t for a, b in parts for t in inner_knots(a, b, count - 1)]

    some = np.flatnonzero(halvings)
    slabs = zip(
        knots[some].tolist(), knots[some + 1].tolist(), halvings[some].tolist(), strict=True
    )
    return np.union1d(knots, [t for slab in slabs for t in inner_knots(*slab)])


def evened(knots: Floats, cost: float) -> Floats:
    """Halve slabs to the length of their neighbours, where that is cheaper than a new matrix.

    Args:
        knots: The knots.
        cost: What a change of the step costs, in slabs.
    """
    while len(knots) > 2:
        levels = np.log2(np.diff(knots))
        starts = np.flatnonzero(np.abs(np.diff(levels, prepend=np.inf)) > _SAME_LEVEL)
        counts = np.diff(starts, append=len(levels))
        # For each row of equal slabs, the halvings that lead to the step before it, and after it.
        ahead = np.diff(levels[starts])
        halvings = np.array([np.append(0, ahead), np.append(-ahead, 0)])
        whole = np.round(halvings)
        possible = (whole > 0) & (np.abs(halvings - whole) < _SAME_LEVEL)
        # A row between two rows of one step saves two factorisations.
        saved = 1 + (possible.all(axis=0) & (whole[0] == whole[1]))
        prices = np.where(possible, counts * (2**whole - 1) / saved, np.inf)
        side, row = np.unravel_index(prices.argmin(), prices.shape)
        if not prices[side, row] < cost:
            break
        chosen = np.arange(len(starts)).repeat(counts) == row
        knots, before = halved(knots, chosen * int(whole[side, row])), knots
        if len(knots) == len(before):  # round-off allows no more
            break
    return knots


def shared_lengths(knots: Floats) -> Floats:
    """Return the steps, with one length for all that differ by round-off alone."""
    steps, positions = np.unique(np.diff(knots), return_inverse=True)
    slack = np.minimum(4 * np.spacing(np.abs(knots).max()), _SAME_LEVEL * steps)
    new = np.diff(steps, prepend=-np.inf) > slack
    return steps[new][np.cumsum(new) - 1][positions]


def _can_halve(t0: float, t1: float) -> bool:
    """Tell whether both halves of a slab would be well above round-off."""
    return t1 - t0 > 4 * shortest_step(max(abs(t0), abs(t1)))


def _graded_edges(table: TimeTable, t0: float, t1: float) -> Floats:
    """Return the last two edges before the end of an interval, and ever fewer earlier ones."""
    first, last = table.index(table.own_time(t0) + np.array([0, t1 - t0])).tolist()
    back = np.append([0, 1], 2 * _GRADING ** np.arange(24))
    return table.times_of(last - back[back < last - first], t0)


def within(t0: float, t1: float, edges: Sequence[npt.ArrayLike]) -> list[float]:
    """Sort lists of times into knots within an interval, dropping those that lie too close."""
    kept = [t0]
    for t in np.sort(np.concatenate([[], *edges])).tolist():
        if _can_halve(kept[-1], t) and _can_halve(t, t1):
            kept.append(t)
    return kept[1:]
