"""Clocks, memory, and the problem that the solver benchmarks share."""

import resource
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.common import timing

import dolfinx_stvem as stvem

WORLD = MPI.COMM_WORLD
STAGES = ("data", "local matrices", "assembly", "condensation", "solver set-up", "linear solve")


def problem(**physics):
    return stvem.HeatProblem(
        source=lambda x, t: np.sin(5 * x[0] + 3 * t) * (1 + x[1]),
        initial=lambda x: np.sin(3 * x[0] + x[1]),
        bcs=[stvem.DirichletBC(0.0)],
        **physics,
    )


def grid(cell, n):
    """A DOLFINx mesh of the unit interval, square or cube."""
    shape = dolfinx.mesh.CellType[cell]
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(WORLD, n)
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(WORLD, n, n, shape)
    return dolfinx.mesh.create_unit_cube(WORLD, n, n, n, shape)


def ball(size):
    """Tetrahedra from Gmsh, in a ball of diameter 1."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addSphere(0, 0, 0, 0.5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(3)
    domain = model_to_mesh(gmsh.model, WORLD, 0).mesh
    gmsh.finalize()
    return domain


def march(V, times, heat=None, **options):
    """The seconds of a run, and its largest number of iterations."""
    start = perf_counter()
    slabs = stvem.march(heat or problem(), V, times, progress=False, **options)
    iterations = max(slab.iterations for slab in slabs)
    return WORLD.allreduce(perf_counter() - start, MPI.MAX), iterations


def stage_seconds(name):
    seconds = timing(f"stvem: {name}")[1]
    return seconds.total_seconds() if hasattr(seconds, "total_seconds") else seconds


def peak_gigabytes():
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) / 1e6


def gigabytes():
    """The memory that this rank holds now."""
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 1e9


def say(*words, end="\n"):
    if WORLD.rank == 0:
        print(*words, end=end, flush=True)
