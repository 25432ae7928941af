"""Errors and warnings that reach all ranks, wherever they arise."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import chain
from typing import TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.util.checks import warn

Comm: TypeAlias = MPI.Intracomm
_T = TypeVar("_T")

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
    synchronise_in_block(comm)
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


def synchronise_in_block(comm: Comm) -> None:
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
