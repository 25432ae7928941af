"""What happens to whole processes: kills, Ctrl-C, a full disk, threads and missing libraries."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from ctypes.util import find_library
from xml.etree import ElementTree

import numpy as np
import pytest
from child_jobs import ENVIRONMENT

pytestmark = pytest.mark.serial
SET_UP = """
from mpi4py import MPI
import numpy as np
import dolfinx_stvem as stvem
V = stvem.SlabSpace(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 40), 2)
problem = stvem.HeatProblem(source=lambda x, t: np.cos(t) * x[0], bcs=[stvem.RobinBC(1, 0)])
times = np.arange(2000) / 10
"""

RUN = """
import os
start = stvem.io.read_checkpoint("state.h5", V) if os.path.exists("state.h5") else None
writer = stvem.io.VTKWriter("u.pvd")
for slab in stvem.march(problem, V, times, start=start):
    writer.write(slab)
    stvem.io.write_checkpoint("state.h5", slab)
    if MPI.COMM_WORLD.rank == 0:
        print(slab.t1, flush=True)
"""


@contextmanager
def started(script, folder, ranks=1, environment=ENVIRONMENT):
    launcher = shutil.which(
        "mpiexec", path=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    )
    command = [launcher, "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", script]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def output(script, folder, **options):
    with started(script, folder, **options) as process:
        return process.communicate(timeout=120)[0]


def check_files(folder):
    """The checkpoint is that of an uninterrupted run, and every step of the series opens."""
    pyvista, scope = pytest.importorskip("pyvista"), {}
    exec(SET_UP, scope)
    stvem, V, problem, times = (scope[name] for name in ("stvem", "V", "problem", "times"))
    start = stvem.io.read_checkpoint(folder / "state.h5", V)
    count = round(10 * start.t1)
    resumed, whole = (stvem.solve(problem, V, times[: count + 2], start=s) for s in (start, None))
    values = [solution.eval([0.3, 0.4], times[count + 1]) for solution in (resumed, whole)]
    np.testing.assert_allclose(*values, atol=1e-10)
    entries = list(ElementTree.parse(folder / "u.pvd").iter("DataSet"))
    listed = [float(entry.get("timestep")) for entry in entries]
    assert len(listed) > count and listed == list(times[: len(listed)])
    for entry in entries:
        assert len(np.unique(pyvista.read(folder / entry.get("file"))["polytope"])) == 40
    return count


@pytest.mark.slow
def test_kills_leave_a_checkpoint_and_a_series(tmp_path):
    reached = 0
    for delay in np.random.default_rng(0).uniform(0, 0.03, 5):
        with started(SET_UP + RUN, tmp_path) as process:
            assert float(process.stdout.readline()) == pytest.approx((reached + 1) / 10)
            time.sleep(delay)
            process.kill()
        reached = check_files(tmp_path)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_files(tmp_path):
    script = """
import resource, signal
first, second = stvem.solve(problem, V, times[:3]).slabs
writer = stvem.io.VTKWriter("u.pvd")
writer.write(first)
stvem.io.write_checkpoint("state.h5", first)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in (0, 3000, 9000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    for write in (writer.write, lambda slab: stvem.io.write_checkpoint("state.h5", slab)):
        try:
            write(second)
        except OSError as error:
            print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
"""
    printed = output(SET_UP + script, tmp_path)
    assert printed.count("free space") == 6 == len(printed.splitlines()), printed
    assert check_files(tmp_path) == 1
    assert not list(tmp_path.rglob("*.draft"))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_on_one_rank_stops_all(ranks, tmp_path):
    script = "import os\nif MPI.COMM_WORLD.rank == 0: print(os.getpid(), flush=True)\n"
    with started(SET_UP + script + RUN, tmp_path, ranks) as process:
        rank_0 = int(process.stdout.readline())
        process.stdout.readline()
        os.kill(rank_0, signal.SIGINT)
        process.communicate(timeout=20)
        assert process.returncode != 0
    check_files(tmp_path)


@pytest.mark.slow
def test_ranks_use_one_blas_thread(tmp_path):
    script = """
from threadpoolctl import threadpool_info
print({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    plain = {name: value for name, value in ENVIRONMENT.items() if not name.endswith("_THREADS")}
    assert output(SET_UP + script, tmp_path, ranks=2, environment=plain).count("{1}") == 2


@pytest.mark.slow
def test_stages_appear_in_both_logs(tmp_path):
    script = """
from dolfinx.common import timing
from petsc4py import PETSc
PETSc.Log.begin()
stvem.solve(problem, V, times[:4])
PETSc.Log.view()
print("solves:", timing("stvem: linear solve")[0])
"""
    printed = output(SET_UP + script, tmp_path)
    assert "stvem: local matrices" in printed and "solves: 3" in printed


@pytest.mark.slow
def test_a_picture_without_opengl_is_refused(tmp_path):
    pytest.importorskip("pyvista", minversion="0.45")
    if find_library("OSMesa"):
        pytest.skip("missing: a machine without OSMesa, with which VTK would draw")
    script = "stvem.plot.mesh(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 4, dim=3), path='a.png')"
    blind = ENVIRONMENT | {"DISPLAY": "", "__EGL_VENDOR_LIBRARY_FILENAMES": "none"}
    assert "needs OpenGL" in output(SET_UP + script, tmp_path, environment=blind)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "conda-forge fenics-dolfinx"),
        (
            "from mpi4py import MPI; import dolfinx, numpy; from petsc4py import PETSc\n"
            "PETSc.ScalarType = numpy.complex128",
            "real-valued PETSc",
        ),
    ],
)
def test_an_unfit_installation_is_named(fault, message, tmp_path):
    assert message in output(f"{fault}\nimport dolfinx_stvem", tmp_path)
