"""Time and memory against the number of cells and of ranks, for 10 slabs with multigrid.

Each case is a process of its own. Memory is compared above that of the imports. The scheme is
the tensor one, or with `--standard` the standard one.
"""

import json
import os
import subprocess
import sys
from time import perf_counter


def measure(scheme, degree, dim, cells):
    import numpy as np
    from _measure import WORLD, gigabytes, peak_gigabytes, problem, say

    import dolfinx_stvem as stvem

    imports, start = gigabytes(), perf_counter()
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim)
    meshed = perf_counter()
    V = stvem.SlabSpace(mesh, degree, scheme=scheme)
    slabs = stvem.march(problem(), V, np.linspace(0, 1, 11), solver="multigrid")
    held = max(WORLD.allgather(max(gigabytes() for _ in slabs)))
    end = perf_counter()
    figures = {"total": end - start, "march": end - meshed, "held": held, "peak": peak_gigabytes()}
    say(json.dumps(figures | {"added": figures["peak"] - imports}))


def case(scheme, degree, dim, cells, ranks=1):
    arguments = json.dumps([scheme, degree, dim, cells])
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--case", arguments]
    result = json.loads(subprocess.check_output(command, env=os.environ).splitlines()[-1])
    print(
        f"{dim}D, degree {degree}, {cells:6} cells, {ranks} rank(s): "
        f"{result['total']:5.1f} s, of which {result['march']:5.1f} s after the mesh; "
        f"peak {result['peak']:.2f} GB, {result['held']:.2f} GB while marching",
        flush=True,
    )
    return result


def tenfold(scheme, degree, dim, cells):
    """Compare a run with one on a tenth of its cells, and return it."""
    small, large = (case(scheme, degree, dim, n) for n in (cells // 10, cells))
    total, march, memory = (large[key] / small[key] for key in ("total", "march", "added"))
    print(f"  ten times the cells: time x {total:.1f}, after the mesh x {march:.1f}")
    print(f"  memory x {memory:.1f}")
    return large


def study(scheme, degree_in_3d, polyhedra):
    tenfold(scheme, 1, 2, 100_000)
    alone = tenfold(scheme, degree_in_3d, 3, polyhedra)
    print(f"  peak memory: {alone['peak']:.1f} GB")
    shared = case(scheme, degree_in_3d, 3, polyhedra, ranks=2)
    total, march = (alone[key] / shared[key] for key in ("total", "march"))
    print(f"  two ranks: {total:.2f} times as fast, {march:.2f} after the mesh")
    print(f"  each holds at most {shared['held'] / alone['held']:.0%}")


if sys.argv[1:2] == ["--case"]:
    measure(*json.loads(sys.argv[2]))
elif "--standard" in sys.argv:
    study("standard", 1, 20_000)
else:
    study("tensor", 0, 100_000)
