"""Calls into file libraries, made in a child process.

VTK, HDF5 and SciPy's MATLAB reader trust the sizes in a file, so a damaged one can crash
them or exhaust the memory. In a child that is an error message, not the end of an MPI job.
"""

import inspect
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from dolfinx_stvem.formats.parsing.errors import damaged

_SCRIPT = Path(__file__).parent / "child" / "serve.py"
_LAUNCHER_VARIABLES = ("OMPI_", "PMI_", "PMIX_", "HYDRA_")


class _Worker:
    """A process that runs the functions of ``formats.child``, started at the first call."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, request: tuple[Any, ...]) -> tuple[str, Any]:
        """Return a request's outcome (done, failed, refused or missing), and its value."""
        process: Any = self._process or _start()
        self._process = process
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            outcome, value = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            outcome = "failed"
            value = f"the library stopped with status {process.wait()}"
        if outcome != "done":
            self.stop()  # the library's state is in doubt
        return outcome, value

    def stop(self) -> None:
        """End the process, if it runs."""
        process = self._process
        self._process = None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


_shared: ContextVar[_Worker | None] = ContextVar("worker", default=None)


@contextmanager
def shared_worker() -> Iterator[_Worker]:
    """Let all calls of :func:`isolated` within the block use one process."""
    if (outer := _shared.get()) is not None:
        yield outer
        return
    worker = _Worker()
    token = _shared.set(worker)
    try:
        yield worker
    finally:
        _shared.reset(token)
        worker.stop()


def isolated(function: Callable[..., Any], path: Path, *arguments: Any, place: str) -> Any:
    """Call a function of ``formats.child`` in the child process, and return its result.

    The memory and the time of the call are limited in proportion to the file's size.

    Args:
        function: The function to call.
        path: The file that the function reads, which is its first argument.
        arguments: The function's other arguments.
        place: Where in the file to report a failure.
    """
    request = inspect.getfile(function), function.__name__, str(path.absolute()), *arguments
    with shared_worker() as worker:
        outcome, value = worker.call(request)
    if outcome == "refused":
        raise ValueError(f"{place}: {value}.")
    if outcome == "missing":
        raise ImportError(f"A library that reads {path} is broken: {value}. Install it again.")
    if outcome == "failed":
        raise damaged(place, value)
    return value


def _start() -> subprocess.Popen[bytes]:
    """Start the child process, with the parent's import path and one thread."""
    # A library that was built with MPI must not take the child for a rank of this job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    # As in Python's imports, only the strings in its path count.
    folders = [entry for entry in sys.path if isinstance(entry, str) and entry]
    environment |= {
        "PYTHONPATH": os.pathsep.join(folders),
        "MPI4PY_RC_INITIALIZE": "0",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-P", str(_SCRIPT)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
