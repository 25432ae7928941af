"""A check that MPI has communicators left, because DOLFINx aborts when it cannot get one."""

import gc

from mpi4py import MPI

from dolfinx_stvem.util.parallel import Comm, on_any_rank

#: The most communicators that a mesh or a solver takes at a time.
_RESERVE = 48


def require_communicators(comm: Comm) -> None:
    """Raise an error on all ranks unless each has communicators to spare."""
    if not on_any_rank(comm, not _has_reserve()):
        return
    gc.collect()
    if on_any_rank(comm, not _has_reserve()):
        raise RuntimeError(
            "MPI is about to run out of communicators, of which MPICH has 2048. Each mesh of "
            "DOLFINx holds five, and so does the background of a refined mesh while you keep it "
            "or a function on it. Keep the numbers that you need, and del the solutions, meshes, "
            "functions and unfinished iterators of march that you are done with."
        )


def _has_reserve() -> bool:
    """Tell whether this rank can create ``_RESERVE`` more communicators.

    Communicators of one rank come from the same supply as all others.
    """
    taken: list[Comm] = []
    try:
        while len(taken) < _RESERVE:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return False
    finally:
        for spare in taken:
            spare.Free()
    return True
