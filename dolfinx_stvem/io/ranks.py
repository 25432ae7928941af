"""The ranks of an MPI communicator, as the readers of files see them."""

from contextlib import AbstractContextManager
from typing import TypeVar

from dolfinx_stvem.formats.ranks import Exchange, Ranks
from dolfinx_stvem.util.arrays import Array, Ints, Ragged
from dolfinx_stvem.util.parallel import Comm, Route, collective

_T = TypeVar("_T")


class MpiRanks(Ranks):
    """The ranks of a communicator, for use within a ``collective`` block.

    They synchronise before each exchange, so that none waits for a rank that has raised an error.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.rank = comm.rank
        self.size = comm.size

    def together(self) -> AbstractContextManager[None]:
        return collective(self._comm)

    def gather(self, item: _T) -> list[_T]:
        if self.size == 1:
            return super().gather(item)
        _raise_errors_of_others(self._comm)
        return self._comm.allgather(item)

    def route(self, destinations: Ints) -> Exchange:
        if self.size == 1:
            return super().route(destinations)
        return _MpiExchange(self._comm, destinations)


class _MpiExchange(Exchange):
    def __init__(self, comm: Comm, destinations: Ints) -> None:
        _raise_errors_of_others(comm)
        self._comm = comm
        self._destinations = destinations
        self._route = Route(comm, destinations)

    def send(self, rows: Array) -> Array:
        _raise_errors_of_others(self._comm)
        return self._route.send(rows)

    def reply(self, rows: Array) -> Array:
        _raise_errors_of_others(self._comm)
        return self._route.reply(rows)

    def send_lists(self, rows: Ragged) -> Ragged:
        values = _MpiExchange(self._comm, self._destinations[rows.rows]).send(rows.values)
        return Ragged.from_counts(values, self.send(rows.counts))


def _raise_errors_of_others(comm: Comm) -> None:
    """Raise the error with which another rank has left the block, instead of waiting for it."""
    with collective(comm):
        pass
