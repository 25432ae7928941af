"""The MPI patterns of this package: shared errors, all-to-all rows, and ghost updates."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_stvem.util.arrays import Array, Floats, Ints, offsets_of

Comm: TypeAlias = MPI.Intracomm
_T = TypeVar("_T")


def _portable(error: Exception) -> Exception:
    """Return the error itself if it survives the trip to another rank, and else its text."""
    try:
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        if comm.size == 1:
            raise
        error = caught
    first = int(reduce(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if first < comm.size:
        own = error if comm.rank == first else None
        shared = comm.bcast(None if own is None else _portable(own), root=first)
        shared.add_note(f"(raised on rank {first} of {comm.size})")
        raise shared if own is None else own


def on_root(comm: Comm, work: Callable[[], _T]) -> _T | None:
    """Do some work on rank 0, and pass its errors and warnings on to all ranks."""
    with collective(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = work() if comm.rank == 0 else None
    for message, category in comm.bcast([(str(w.message), w.category) for w in caught]):
        warnings.warn(message, category, stacklevel=4)
    return result


def reduce(comm: Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> Floats:
    """Combine numbers of all ranks, entry by entry."""
    total = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total, op)
    return total


def on_any_rank(comm: Comm, flags: npt.ArrayLike) -> bool:
    """Tell whether any rank has a flag that is true."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def extremes(comm: Comm, values: Floats) -> tuple[Floats, Floats]:
    """Return the minimum and the maximum over the rows of all ranks. A rank may have none."""
    low, high = reduce(comm, np.max([-values, values], axis=1, initial=-np.inf), MPI.MAX)
    return -low, high


def distinct(comm: Comm, values: Ints) -> list[int]:
    """Return the values that occur on any rank, sorted. There must be few of them."""
    return sorted(set().union(*comm.allgather(np.unique(values).tolist())))


def first_row(comm: Comm, rows: Array) -> Array:
    """Return the first row of the lowest rank that has one, as an example for a message."""
    return np.concatenate(comm.allgather(rows[:1]))[0]


def rank_offsets(comm: Comm, count: int) -> Ints:
    """Return where each rank's rows start in an array that they share, and its length."""
    return offsets_of(comm.allgather(count))


def first_index(comm: Comm, count: int) -> int:
    """Return the global index of this rank's first row, if each rank has ``count`` of its own."""
    return rank_offsets(comm, count)[comm.rank]


class Route:
    """A pattern that sends row ``i`` of an array to rank ``destinations[i]``, and replies back.

    Attributes:
        sources: The rank that each received row came from, in increasing order.
    """

    def __init__(self, comm: Comm, destinations: Ints) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self.sources = np.repeat(np.arange(comm.size), self._received)

    def _exchange(self, rows: Array, sent: Ints, received: Ints) -> Array:
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        buffers: Any = (np.ascontiguousarray(rows), sent * width), (result, received * width)
        self._comm.Alltoallv(*buffers)
        return result

    def send(self, rows: Array) -> Array:
        """Return the rows that all ranks send to this one. Their type must be the same on all."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Answer each received row, and return the answers to the rows that this rank sent."""
        answers = self._exchange(rows, self._received, self._sent)
        answers[self._order] = answers.copy()
        return answers


def fetch(comm: Comm, rows: Array, indices: Ints) -> Array:
    """Look up global ``indices`` in an array whose ``rows`` the ranks hold in rank order."""
    offsets = rank_offsets(comm, len(rows))
    route = Route(comm, np.searchsorted(offsets, indices, side="right") - 1)
    return route.reply(rows[route.send(indices.astype(np.int64)) - offsets[comm.rank]])


def num_local(index_map: IndexMap) -> int:
    """Count the indices that a map has on this rank, ghosts included."""
    return index_map.size_local + index_map.num_ghosts


class Halo:
    """The ghost updates of arrays that have ``width`` numbers for each index of a map."""

    def __init__(self, index_map: IndexMap, width: int = 1) -> None:
        serial = index_map.comm.size == 1
        self._vector = None if serial else la.vector(index_map, width, dtype=np.float64)

    def _update(self, values: Array, add: bool) -> Array:
        if self._vector is None:
            return values
        self._vector.array[:] = values.ravel()
        if add:
            self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.scatter_forward()
        return self._vector.array.astype(values.dtype).reshape(values.shape)

    def share(self, values: Array) -> Array:
        """Return ``values`` with the owners' rows in the ghosts."""
        return self._update(values, add=False)

    def add(self, values: Array) -> Array:
        """Return the sum of all ranks' ``values``, in owned and ghost rows alike."""
        return self._update(values, add=True)
