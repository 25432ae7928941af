"""Named parts of the work, for PETSc's ``-log_view`` and for DOLFINx's table of timings."""

from contextlib import ContextDecorator
from functools import cache

from dolfinx.common import Timer
from petsc4py import PETSc


class _Stage(ContextDecorator):
    """A part of the work, which may be entered again while it is open."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._log: PETSc.LogStage | None = None
        self._timers: list[Timer] = []

    def __enter__(self) -> None:
        if self._log is None:
            self._log = PETSc.Log.Stage(self._label)
        self._timers.append(Timer(self._label))
        self._log.push()

    def __exit__(self, *_: object) -> None:
        assert self._log is not None
        self._log.pop()
        del self._timers[-1]  # its destructor enters it in the table


@cache
def stage(name: str) -> _Stage:
    """Book the time of a block, or of a decorated function, under ``stvem: name``."""
    return _Stage(f"stvem: {name}")
