"""Time and memory on Voronoi polyhedra, against the number of cells and of ranks.

Each case makes its mesh and solves 10 slabs with the tensor scheme of degree 0 and the default
solver. It is an MPI job of its own, whose ranks share a cap on memory. So start this without
mpiexec, on an idle machine. A growth of the memory is that above the imports.
"""

import argparse
import json
import resource
import subprocess
import sys
from time import perf_counter


def measure(cells, cap):
    """Run one case in this process, and print its figures."""
    from mpi4py import MPI

    share = int(1e9 * cap / MPI.COMM_WORLD.size)
    resource.setrlimit(resource.RLIMIT_DATA, (share, resource.getrlimit(resource.RLIMIT_DATA)[1]))

    import numpy as np
    from support.measure import WORLD, gigabytes, say, stage_seconds

    import dolfinx_stvem as stvem

    problem = stvem.HeatProblem(
        initial=lambda x: np.sin(np.pi * x).prod(axis=0), bcs=[stvem.DirichletBC(0.0)]
    )
    imports, start = gigabytes(), perf_counter()
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=3)
    meshed = perf_counter()
    V = stvem.SlabSpace(mesh, 0, scheme="tensor")
    slabs = stvem.march(problem, V, np.linspace(0, 0.05, 11), progress=False)
    iterations = sum(slab.iterations for slab in slabs)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    figures = {
        "total": WORLD.allreduce(perf_counter() - start, MPI.MAX),
        "mesh": meshed - start,
        "solver": stage_seconds("solver set-up") + stage_seconds("linear solve"),
        "iterations": iterations,
        "peak": WORLD.allreduce(peak),
        "added": WORLD.allreduce(peak - imports),
    }
    say(json.dumps(figures))


def case(cells, ranks, cap):
    """Start a job for one case, and print and return its figures."""
    arguments = ["--measure", "--cells", str(cells), "--cap", str(cap)]
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, *arguments]
    figures = json.loads(subprocess.check_output(command).splitlines()[-1])
    row = "{total:9.1f} {mesh:8.1f} {solver:10.1f} {iterations:10} {peak:19.2f}".format(**figures)
    print(f"{cells:7} {ranks:5} {row}", flush=True)
    return figures


def study(cells, cap):
    small, large, shared = case(cells // 10, 1, cap), case(cells, 1, cap), case(cells, 2, cap)
    time, memory = (large[key] / small[key] for key in ("total", "added"))
    print(f"Ten times the cells take {time:.1f} times the time, and {memory:.1f} times the memory.")
    print(f"Two ranks are {large['total'] / shared['total']:.2f} times as fast as one.")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=100_000, help="the cells of the larger mesh")
parser.add_argument("--large", action="store_true", help="run only 500,000 cells on two ranks")
parser.add_argument("--cap", type=float, default=16, help="the GB that all ranks may allocate")
parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
options = parser.parse_args()
if options.measure:
    measure(options.cells, options.cap)
else:
    print("  cells ranks total (s) mesh (s) solver (s) iterations peak, all ranks (GB)")
    if options.large:
        case(500_000, 2, options.cap)
    else:
        study(options.cells, options.cap)
