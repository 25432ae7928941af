"""Sums, extremes and other reductions, whose results all ranks get."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints
from dolfinx_stvem.util.parallel.errors import Comm, synchronise_in_block

#: The number of bins that :func:`among_the_largest` sorts values into.
_BINS = 2048


def reduce(comm: Comm, values: npt.ArrayLike | Sequence[Any], op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce numbers over all ranks, entry by entry, and return the result on each rank."""
    total = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        synchronise_in_block(comm)
        comm.Allreduce(MPI.IN_PLACE, total, op)
    return total


def reduce_numbers(comm: Comm, numbers: Sequence[Any], op: MPI.Op = MPI.SUM) -> list[float]:
    """Do the work of :func:`reduce` for a few numbers, without an array for them on one rank."""
    return list(map(float, numbers)) if comm.size == 1 else reduce(comm, numbers, op).tolist()


def on_any_rank(comm: Comm, flags: npt.ArrayLike) -> bool:
    """Tell whether any rank has a flag that is true."""
    flag = bool(flags if isinstance(flags, bool) else np.asarray(flags).any())
    return flag if comm.size == 1 else bool(reduce(comm, flag, MPI.MAX))


def extremes(comm: Comm, values: Floats) -> tuple[Floats, Floats]:
    """Return the minimum and the maximum over the rows of all ranks. A rank may have none."""
    ends = -values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
    low, high = reduce(comm, ends, MPI.MAX)
    return -low, high


def among_the_largest(comm: Comm, values: Floats, count: int, at_least: bool = False) -> Bools:
    """Mark up to ``count`` of the largest positive values of all ranks.

    Values are sorted into bins, so that no rank needs all, and equal values are marked alike. With
    ``at_least``, the bin of the largest is marked however many it holds.
    """
    positive = values > 0
    if reduce(comm, positive.sum()) <= count:
        return positive
    logs = np.log2(values[positive])
    # The offset keeps powers of two, which symmetry produces, away from the edges of bins.
    levels = 0.37 + 16 * (reduce(comm, logs.max(initial=-np.inf), MPI.MAX) - logs)
    bins = levels.clip(0, _BINS - 1).astype(np.int64)
    totals = np.cumsum(reduce(comm, np.bincount(bins, minlength=_BINS)))
    marked = np.zeros(len(values), dtype=bool)
    marked[positive] = bins < max(int(np.searchsorted(totals, count, side="right")), int(at_least))
    return marked


def distinct(comm: Comm, values: Ints) -> list[int]:
    """Return the values that occur on any rank, sorted. There must be few of them."""
    return sorted(set().union(*comm.allgather(np.unique(values).tolist())))


def first_row(comm: Comm, rows: Array) -> Array:
    """Return the first row of the lowest rank that has one, as an example for a message."""
    return np.concatenate(comm.allgather(rows[:1]))[0]
