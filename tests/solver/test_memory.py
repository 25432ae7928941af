"""The refusal of runs that cannot fit, on mock files of /proc and /sys."""

import pytest
from meshes import WORLD

import dolfinx_stvem as stvem
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.solver import memory as estimates
from dolfinx_stvem.util import memory

PROBLEM = stvem.HeatProblem(source=1.0, bcs=[stvem.DirichletBC(0.0)])
GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that describes a machine, on which each rank holds 1 GiB."""
    root = WORLD.bcast(tmp_path)
    monkeypatch.setattr(memory, "_PROC", root / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", root / "cgroup")
    monkeypatch.setattr(memory, "_free_in_the_heap", lambda: 0)
    for module in (memory, estimates):
        monkeypatch.setattr(module, "NEGLIGIBLE", 0)

    def describe(files):
        usual = {
            "proc/self/status": "VmSize:\t 3145728 kB\nRssAnon:\t 1048576 kB\nVmData:\t 2097152 kB",
            "proc/meminfo": f"MemTotal: {2**30} kB\nSwapTotal: 0 kB",
            "proc/self/cgroup": "4:memory:/old/job\n0::/new/job\n",
            "cgroup/new/job/memory.max": "max\n",
        }
        WORLD.barrier()
        for name, text in (usual | files).items() if WORLD.rank == 0 else ():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        WORLD.barrier()

    return describe


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("file", "text", "name"),
    [
        (
            "proc/meminfo",
            f"MemTotal: {WORLD.size << 20} kB\nSwapTotal: {WORLD.size << 20} kB",
            "ma",
        ),
        ("cgroup/new/memory.max", f"{2 * WORLD.size * GB}\n", "cgroup"),
        ("cgroup/memory/old/job/memory.limit_in_bytes", f"{2 * WORLD.size * GB}\n", "cgroup"),
        ("proc/self/limits", f"Max data size   {3 * GB}   unlimited   bytes", "ulimit -d"),
        ("proc/self/limits", f"Max address space   {4 * GB}   unlimited   bytes", "ulimit -v"),
    ],
    ids=["machine", "cgroup 2", "cgroup 1", "data", "address space"],
)
def test_each_limit_leaves_a_rank_its_share(machine, file, text, name):
    assert not memory.memory_shortage(WORLD, 1e20)  # the limits are unknown
    machine({file: text})
    assert not memory.memory_shortage(WORLD, 0.99 * GB)
    assert name in memory.memory_shortage(WORLD, 1.01 * GB)
    assert name in memory.memory_shortage(WORLD, 1.01 * GB * WORLD.size * (WORLD.rank == 0))


@pytest.mark.ranks
def test_a_run_takes_the_solver_that_fits_or_says_what_it_needs(machine, monkeypatch):
    monkeypatch.setattr("dolfinx_stvem.solver.linear_solvers._MOST_ENTRIES_IN_FRONTS", 0)
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 200, dim=3, lloyd=2), 0, scheme="tensor")

    def solve(megabytes, solver):
        machine({"cgroup/new/memory.max": str(WORLD.size * GB + int(1e6 * megabytes))})
        return stvem.solve(PROBLEM, V, [0, 1], solver=solver).slabs[0]

    assert solve(100, "auto").iterations == 1
    assert solve(3, "auto").iterations > 1
    with pytest.warns(
        UserWarning, match=r"iterative solver .* may run out of memory.* GB .*cgroup"
    ):
        assert solve(1.6, "auto").iterations > 1
    with pytest.raises(MemoryError, match=r'direct solver .* GB .*cgroup.*solver="multigrid"'):
        solve(2, "direct")
    with pytest.raises(MemoryError, match=r"iterative solver .* a lower degree"):
        solve(0.6, "auto")
    with pytest.raises(MemoryError, match="local matrices of 200 cells"):
        solve(0.1, "auto")


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["standard", "tensor"])
def test_the_estimate_of_a_factorisation_is_a_close_lower_bound(scheme, machine, monkeypatch):
    needed, entries, destroy = [], [], FacetSolver.destroy

    def count(self):
        entries.append(self._mat.getInfo()["nz_used"])
        entries.append(self._pc.getFactorMatrix().getInfo()["nz_used"])
        destroy(self)

    monkeypatch.setattr(FacetSolver, "destroy", count)
    monkeypatch.setattr(estimates, "require_memory", lambda comm, size, *_: needed.append(size))
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 300, lloyd=2), 1, scheme=scheme)
    stvem.solve(PROBLEM, V, [0, 1], petsc_options={"ksp_type": "preonly"})
    assert 0.5 < needed[0] / (8 * sum(entries)) < 1
