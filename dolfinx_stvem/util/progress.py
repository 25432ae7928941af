"""The decision whether to report progress."""

import sys

from dolfinx_stvem.util.parallel import Comm


def shows_progress(comm: Comm, progress: bool | None) -> bool:
    """Tell whether this rank reports: rank 0 does on request, and by default on a terminal."""
    return comm.rank == 0 and (sys.stderr.isatty() if progress is None else progress)
