"""The MPI patterns of this package: shared errors, all-to-all rows, and ghost updates."""

import pickle
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import chain
from typing import Any, NamedTuple, TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.checks import instance_of, warn

Comm: TypeAlias = MPI.Intracomm
_T = TypeVar("_T")

_BINS = 2048

_OUT_OF_STEP = (
    "A callable used a collective method, such as eval of another solution, on some ranks only. "
    "Call it whatever the points are, or couple through a Function: pass the result of "
    "to_function(t) as the datum, and update it between the slabs of march."
)


def _picklable(error: Exception) -> Exception:
    """Return the error if it survives pickling, and else a RuntimeError with its text."""
    try:
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


class _CollectiveBlock:
    """A block of local work, at whose end the ranks synchronise.

    A user's callable in the block may use a collective method of this package. The ranks then also
    synchronise before each use, so that none waits for a rank that has left the block.

    Attributes:
        failure: The error that all ranks have agreed on, if there is one.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.failure: Exception | None = None

    def synchronise(self, error: Exception | None, inside: bool) -> None:
        """Raise an error on all ranks if one has failed, or if only some are still inside."""
        comm = self.comm
        if self.failure is None:
            state = np.array([comm.size if error is None else comm.rank, inside, not inside])
            comm.Allreduce(MPI.IN_PLACE, state, MPI.MIN)
            first, all_inside, all_outside = state.tolist()
            if first < comm.size:
                local_error = error if comm.rank == first else None
                shared = comm.bcast(
                    None if local_error is None else _picklable(local_error), root=first
                )
                shared.add_note(f"(raised on rank {first} of {comm.size})")
                self.failure = shared if local_error is None else local_error
            elif not (all_inside or all_outside):
                self.failure = RuntimeError(_OUT_OF_STEP)
        if self.failure is not None:
            raise self.failure


_OPEN_BLOCK: ContextVar[_CollectiveBlock | None] = ContextVar("block", default=None)


_ON_ONE_RANK = nullcontext()


def collective(comm: Comm) -> AbstractContextManager[None]:
    """Raise on all ranks an error that the block raises on any.

    The block must not communicate, unless it synchronises before each exchange. ``reduce`` does
    that, and so does a nested block.
    """
    return _ON_ONE_RANK if comm.size == 1 else _sharing_errors(comm)


@contextmanager
def _sharing_errors(comm: Comm) -> Iterator[None]:
    _synchronise_in_block(comm)
    block = _CollectiveBlock(comm)
    token = _OPEN_BLOCK.set(block)
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    finally:
        _OPEN_BLOCK.reset(token)
    block.synchronise(error, inside=False)


def _synchronise_in_block(comm: Comm) -> None:
    """If the ranks are about to communicate within a block, make sure that all of them are."""
    block = _OPEN_BLOCK.get()
    if block is not None and block.comm.size == comm.size:
        block.synchronise(None, inside=True)


@contextmanager
def sharing_warnings(comm: Comm) -> Iterator[None]:
    """Give each warning of the block on all ranks, once, at its end. An error drops them.

    The block may communicate, and must raise its errors on all ranks.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for_users = [w for w in caught if issubclass(w.category, UserWarning)]
    for w in caught:
        if w not in for_users:  # such as a library's deprecation, which keeps its place
            warnings.showwarning(w.message, w.category, w.filename, w.lineno)
    of_ranks = comm.allgather([(str(w.message), w.category) for w in for_users])
    for message, category in dict.fromkeys(chain.from_iterable(of_ranks)):
        warn(message, category)


def on_root(comm: Comm, work: Callable[[], _T]) -> _T | None:
    """Call ``work`` on rank 0, and pass its errors and warnings on to all ranks.

    The result is returned on rank 0, and None on the other ranks.
    """
    with sharing_warnings(comm), collective(comm):
        return work() if comm.rank == 0 else None


def reduce(comm: Comm, values: npt.ArrayLike | Sequence[Any], op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce numbers over all ranks, entry by entry, and return the result on each rank."""
    total = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        _synchronise_in_block(comm)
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


def check_comm(comm: Comm) -> None:
    """Refuse a user's first argument unless it is a communicator."""
    instance_of("comm", comm, Comm, "The first argument is a communicator such as MPI.COMM_WORLD.")


def check_same(comm: Comm, name: str, value: Hashable) -> None:
    """Refuse a user's argument, or a digest of it, that differs between the ranks."""
    if len(set(comm.allgather(value))) > 1:
        raise ValueError(f"{name} differs between the ranks. Broadcast it from rank 0.")


def agreed_array(comm: Comm, name: str, values: Floats) -> Floats:
    """Return rank 0's array, and refuse a user's argument that differs by more than round-off."""
    if comm.size == 1:
        return values
    first, *others = comm.allgather(values)
    if any(a.shape != first.shape or (abs(a - first) > 1e-12 * abs(first)).any() for a in others):
        raise ValueError(f"{name} differs between the ranks. Broadcast it from rank 0.")
    return first


def agreed_limit(comm: Comm, name: str, value: Any) -> float | None:
    """Check a user's tolerance or budget, which is None or a positive number, on all ranks."""
    with collective(comm):
        if value is not None:
            if (
                isinstance(value, bool)
                or np.ndim(value)
                or np.asarray(value).dtype.kind not in "iuf"
            ):
                raise TypeError(f"{name} must be one number, not {value!r:.80}.")
            if not value > 0:
                raise ValueError(f"{name} must be positive, not {value}.")
            value = float(value)
    check_same(comm, name, value)
    return value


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
