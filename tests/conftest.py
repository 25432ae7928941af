"""Settings and fixtures for all tests."""

import os
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("PYVISTA_OFF_SCREEN", "true")

# All ranks must draw the same examples, and equally many.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collectstart():
    """MPI comes before DOLFINx, but must stay out of the process that starts pytest's workers."""
    import_module("mpi4py.MPI")


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = import_module("mpi4py.MPI").COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    if comm.rank == 0:
        shutil.rmtree(path, ignore_errors=True)


@pytest.fixture(scope="session")
def corpus():
    """The folder of public meshes."""
    if not os.environ.get("STVEM_MESH_CORPUS"):
        pytest.skip("missing: the public meshes, in the folder that STVEM_MESH_CORPUS names")
    return Path(os.environ["STVEM_MESH_CORPUS"])
