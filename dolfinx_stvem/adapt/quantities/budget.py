"""The time and the memory that the iterations may take."""

import math
from time import perf_counter

from mpi4py import MPI

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.memory import memory_shortage
from dolfinx_stvem.util.parallel import Comm, reduce

#: The time of a direct solver grows with this power of the cells, in 2D and on coarse 3D meshes.
_SUPERLINEAR = 1.5

#: A run holds about so many numbers for each entry of its matrix, if the time modes were coupled,
#: and for each unknown of its slabs.
_PER_ENTRY, _PER_UNKNOWN = 3, 5

#: The most unknowns of an enriched run, so that a hopeless accuracy ends where no limit is known.
_MOST_UNKNOWNS = 100_000_000


class Clock:
    """A clock that starts when it is made. Its readings are collective, and the same on all ranks.

    Args:
        comm: The ranks.
        max_seconds: The seconds that are allowed, or None for any number.
    """

    def __init__(self, comm: Comm, max_seconds: float | None) -> None:
        self._comm = comm
        self._max_seconds = max_seconds or math.inf
        self._start = perf_counter()

    def elapsed(self) -> float:
        """Return the seconds that have passed."""
        return float(reduce(self._comm, perf_counter() - self._start, MPI.MAX))

    def has_run_out(self) -> bool:
        """Tell whether the time is up."""
        return self._max_seconds < math.inf and self.elapsed() > self._max_seconds

    def affordable_growth(self, seconds: float) -> float:
        """Return the factor on the work of an iteration of some seconds that time still allows."""
        return (max(self._max_seconds - self.elapsed(), 0) / seconds) ** (1 / _SUPERLINEAR)


def fits_into_memory(enriched: Discretisation, num_slabs: int) -> bool:
    """Guess whether an iteration fits, given its enriched space. This is collective."""
    comm = enriched.mesh.comm
    unknowns = enriched.num_dofs * num_slabs
    numbers = _PER_ENTRY * enriched.num_entries[comm.rank] + _PER_UNKNOWN * unknowns / comm.size
    return unknowns <= _MOST_UNKNOWNS and not memory_shortage(comm, 8 * numbers)
