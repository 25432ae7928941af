"""What a reader needs of the ranks that read one file together, so that it need not import MPI."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged

_T = TypeVar("_T")


class Exchange:
    """A pattern that sends each row of an array to some rank, and replies back."""

    def send(self, rows: Array) -> Array:
        """Return the rows that all ranks send to this one, in the order of the ranks."""
        return rows

    def reply(self, rows: Array) -> Array:
        """Answer each received row, and return the answers to the rows that this rank sent."""
        return rows

    def send_lists(self, rows: Ragged) -> Ragged:
        """Do the work of :meth:`send` for rows of different lengths."""
        return rows


class Ranks:
    """The ranks that read a file. This class is one rank alone, and ``io.ranks`` has several.

    All methods but :meth:`part` are collective. A reader may raise an error on any rank at any
    time: the other ranks raise it in their next call.

    Attributes:
        rank: The number of this rank.
        size: The number of ranks.
    """

    rank = 0
    size = 1

    def together(self) -> AbstractContextManager[None]:
        """Let a block end with the same error on all ranks, so that all can catch it."""
        return nullcontext()

    def gather(self, item: _T) -> list[_T]:
        """Return the small items of all ranks."""
        return [item]

    def route(self, destinations: Ints) -> Exchange:
        """Prepare to send row ``i`` of some arrays to the rank ``destinations[i]``."""
        return Exchange()

    def part(self, count: int) -> range:
        """Return this rank's share of ``count`` consecutive items."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def from_first(self, work: Callable[[], _T]) -> _T:
        """Call a function on rank 0, and return its small result on all ranks."""
        results: list[Any] = self.gather(work() if self.rank == 0 else None)
        return results[0]

    def any(self, flags: Any) -> bool:
        """Tell whether any rank has a flag that is true."""
        return any(self.gather(bool(np.any(flags))))

    def sum(self, count: int) -> int:
        """Add up a number of each rank."""
        return sum(self.gather(count))

    def start(self, count: int) -> int:
        """Return the global index of this rank's first row, if each has ``count`` of its own."""
        return sum(self.gather(count)[: self.rank])

    def union(self, items: Iterable[_T]) -> list[_T]:
        """List the few items of all ranks, each once and in the order in which they appear."""
        return list(dict.fromkeys(item for own in self.gather(list(items)) for item in own))

    def extremes(self, values: Array) -> Floats:
        """Return the minimum and the maximum over the rows of all ranks. Some may have none."""
        own = [values.min(axis=0), values.max(axis=0)] if len(values) else []
        ends = np.array([end for ends in self.gather(own) for end in ends])
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def to_holders(self, count: int, indices: Ints) -> tuple[Exchange, Ints]:
        """Send global indices to the ranks that hold them, if each has ``count`` rows in turn.

        Returns:
            The route, and the local row of each index that this rank has received.
        """
        ends = np.cumsum(self.gather(count))
        route = self.route(ends.searchsorted(indices, side="right"))
        return route, route.send(indices) - (ends[self.rank] - count)

    def fetch(self, rows: Array, indices: Ints) -> Array:
        """Look up global ``indices`` in an array whose ``rows`` the ranks hold in turn."""
        route, wanted = self.to_holders(len(rows), indices)
        return route.reply(rows[wanted])


#: One rank that reads alone.
ALONE = Ranks()
