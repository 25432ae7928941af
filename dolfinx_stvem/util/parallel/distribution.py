"""Arrays whose rows are distributed over the ranks: their indices, exchanges and ghosts."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Array, Bools, Ints, offsets_of
from dolfinx_stvem.util.parallel.errors import Comm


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
        if self._comm.size == 1:
            return rows.copy()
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


def owners(comm: Comm, count: int, indices: Ints) -> Ints:
    """Return the rank of some global indices, if each rank has ``count`` rows of its own."""
    return np.searchsorted(rank_offsets(comm, count), indices, side="right") - 1


def fetch(comm: Comm, rows: Array, indices: Ints) -> Array:
    """Look up global ``indices`` in an array whose ``rows`` the ranks hold in rank order."""
    if comm.size == 1:
        return rows[indices]
    offsets = rank_offsets(comm, len(rows))
    route = Route(comm, np.searchsorted(offsets, indices, side="right") - 1)
    return route.reply(rows[route.send(indices.astype(np.int64)) - offsets[comm.rank]])


def occur(comm: Comm, asked: Ints, keys: Ints) -> Bools:
    """Tell whether each of the keys ``asked`` is among the ``keys`` of any rank."""
    known = np.unique(keys)
    distinct_keys, rows = np.unique(asked.ravel(), return_inverse=True)
    route = Route(comm, distinct_keys % comm.size)
    found = np.isin(route.send(distinct_keys), Route(comm, known % comm.size).send(known))
    return route.reply(found)[rows].reshape(asked.shape)


class Layout(NamedTuple):
    """The distribution of indices over the ranks, like an ``IndexMap`` of DOLFINx.

    Unlike an ``IndexMap``, a layout does not duplicate the communicator.

    Attributes:
        comm: The communicator.
        size_local: The number of indices that this rank owns.
        size_global: The number of indices that all ranks own together.
        ghosts: The global index of each ghost of this rank.
        owners: The rank that owns each ghost.
    """

    comm: Comm
    size_local: int
    size_global: int
    ghosts: Ints
    owners: Ints

    @property
    def num_ghosts(self) -> int:
        """The number of ghosts."""
        return len(self.ghosts)


def num_local(layout: IndexMap | Layout) -> int:
    """Count the indices that a layout has on this rank, ghosts included."""
    return layout.size_local + layout.num_ghosts


class Halo:
    """The ghost updates of arrays that have ``width`` numbers for each index of a layout."""

    def __init__(self, layout: IndexMap | Layout, width: int = 1) -> None:
        self._vector = None
        if layout.comm.size > 1:
            if isinstance(layout, Layout):
                arguments = layout.size_local, layout.ghosts, layout.owners
                layout = compat.index_map(layout.comm, *arguments)
            self._vector = la.vector(layout, width, dtype=np.float64)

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
