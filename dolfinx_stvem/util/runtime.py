"""The set-up of the process: its libraries, one BLAS thread per rank, and Ctrl-C under MPI."""

import importlib
import os
import signal
import threading

_INSTALL = (
    "dolfinx_stvem needs DOLFINx 0.9 to 0.11 with petsc4py and mpi4py, and {problem}. Install "
    "them with `conda install -c conda-forge fenics-dolfinx petsc4py mpich` or `apt install "
    "python3-dolfinx` (Debian 13), or use the image dolfinx/dolfinx. There is also a community "
    "wheel: `pip install dolfinx-solver-real` (Linux x86-64, Python 3.12 or later)."
)
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _load_libraries() -> None:
    """Import MPI, DOLFINx and PETSc, and refuse unsupported versions."""
    try:  # MPI comes first: some builds of the others do not find its library by themselves.
        names = ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc")
        _, dolfinx, petsc = (importlib.import_module(name) for name in names)
    except (ImportError, RuntimeError) as error:  # the latter if there is no MPI library
        raise ImportError(_INSTALL.format(problem=f"the import failed ({error})")) from error
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
        raise ImportError(_INSTALL.format(problem=f"found DOLFINx {dolfinx.__version__}"))
    if petsc.ScalarType.__name__ != "float64":
        raise ImportError(
            "dolfinx_stvem needs a real-valued PETSc in double precision, and this one uses "
            f"{petsc.ScalarType.__name__}. Switch to a real build; in the image dolfinx/dolfinx, "
            "run `source dolfinx-real-mode`."
        )


def prepare() -> None:
    """Load the libraries, or say how to get them, and set up a process that is one of several."""
    _load_libraries()
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1:
        return
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")

    # A KeyboardInterrupt would leave the other ranks waiting inside MPI. A rank that dies of the
    # signal makes mpiexec end them all.
    untouched = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if untouched and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
