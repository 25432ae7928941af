"""The ranks by position: a partition of weighted points, and the ranks that boxes meet."""

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, sum_rows
from dolfinx_stvem.util.parallel import Comm, reduce

#: A cut is found by this many nested histograms, of this many bins each.
_ROUNDS = 4
_BINS = 256


def ranks_by_position(comm: Comm, points: Floats, weights: Floats) -> Ints:
    """Cut the points of all ranks into a part of equal weight for each rank. This is collective."""
    return parts_by_position(comm, points, weights, comm.size)


def parts_by_position(comm: Comm, points: Floats, weights: Floats, count: int) -> Ints:
    """Cut the points of all ranks into ``count`` parts of equal weight. This is collective.

    The method is recursive coordinate bisection. The parts do not depend on which rank has which
    point, and no rank gets the points of another.
    """
    parts = np.zeros(len(points), dtype=np.int64)
    spans = np.zeros(count, dtype=np.int64)  # the final parts that each part still stands for
    spans[0] = count
    while spans.max() > 1:
        left = np.maximum(spans // 2, 1)
        shares = weights / reduce(comm, np.bincount(parts, weights, count))[parts]
        along = _along_widest_axes(comm, points, shares, parts, count)
        beyond = _beyond(comm, along, shares, parts, left / np.maximum(spans, 1))
        parts = parts + beyond * left[parts]
        halved = np.flatnonzero(spans > 1)
        spans[halved + left[halved]] = spans[halved] - left[halved]
        spans[halved] = left[halved]
    return parts


def ranks_of_boxes(
    comm: Comm, low: Floats, high: Floats, own: tuple[Floats, Floats]
) -> tuple[Ints, Ints]:
    """Pair some boxes with the ranks whose ``own`` box they meet. This is collective.

    Returns:
        The box and the rank of each pair.
    """
    first, last = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    meeting = [
        NO_INDICES
        if (first > end).any() or (last < start).any()
        else np.flatnonzero(((high >= start) & (low <= end)).all(axis=1))
        for start, end in comm.allgather(own)
    ]
    return np.concatenate(meeting), np.arange(comm.size).repeat([len(it) for it in meeting])


def _along_widest_axes(
    comm: Comm, points: Floats, shares: Floats, parts: Ints, count: int
) -> Floats:
    """Return a coordinate in ``[0, 1)`` along the axis in which each point's part is widest."""

    def means(values: Floats) -> Floats:
        return reduce(comm, sum_rows(parts, values * shares[:, None], count))

    dim = points.shape[1]
    spread = points - means(points)[parts]
    # The slight biases break ties.
    axes = np.argmax(means(spread**2) * (1 + 1e-6 * np.arange(dim)), axis=1)[parts]
    along = spread[np.arange(len(points)), axes] + spread @ (1e-5 / np.exp(np.arange(dim)))
    reach = np.full(count, np.finfo(float).tiny)
    np.maximum.at(reach, parts, abs(along))
    return 0.5 + along / (np.e * reduce(comm, reach, MPI.MAX)[parts])


def _beyond(comm: Comm, along: Floats, shares: Floats, parts: Ints, wanted: Floats) -> Bools:
    """Mark the points whose coordinate is beyond a ``wanted`` share of their part's weight."""
    beyond = np.zeros(len(along), dtype=bool)
    undecided = np.arange(len(along))
    missing = wanted + 1e-7
    rows = np.arange(len(wanted))
    for _ in range(_ROUNDS):
        along, bins = np.modf(_BINS * along)
        own = parts[undecided]
        slots = own * _BINS + bins.astype(np.int64)
        totals = reduce(comm, np.bincount(slots, shares[undecided], len(rows) * _BINS))
        totals = totals.reshape(-1, _BINS)
        ends = totals.cumsum(axis=1)
        cuts = (ends[:, :-1] <= missing[:, None]).sum(axis=1)
        at_cuts = totals[rows, cuts]
        missing = missing - (ends[rows, cuts] - at_cuts)
        beyond[undecided] = bins > cuts[own]
        along, undecided = along[bins == cuts[own]], undecided[bins == cuts[own]]
    beyond[undecided] = (at_cuts > 2 * missing)[parts[undecided]]
    return beyond
