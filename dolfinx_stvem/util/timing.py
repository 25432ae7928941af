"""Named parts of the work, for PETSc's ``-log_view`` and for DOLFINx's table of timings."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from dolfinx.common import Timer
from petsc4py import PETSc

from dolfinx_stvem.util.compat import stop_timer

_petsc_stage = cache(PETSc.Log.Stage)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Book the time of a block, or of a decorated function, under ``stvem: name``."""
    label = f"stvem: {name}"
    timer = Timer(label)
    log = _petsc_stage(label)
    timer.start()
    log.push()
    try:
        yield
    finally:
        log.pop()
        stop_timer(timer)
