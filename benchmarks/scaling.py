"""Time and memory against the number of cells and of ranks, with 20 slabs at degree 1.

Each case is a process of its own. Memory is counted above that of the imports.
"""

import json
import os
import subprocess
import sys
from time import perf_counter


def measure(dim, cells):
    import numpy as np
    from _measure import WORLD, gigabytes, peak_gigabytes, problem, say

    import dolfinx_stvem as stvem

    imports, start = gigabytes(), perf_counter()
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim)
    meshed = perf_counter()
    slabs = stvem.march(
        problem(), stvem.SlabSpace(mesh, 1), np.linspace(0, 1, 21), solver="multigrid"
    )
    held = max(WORLD.allgather(max(gigabytes() for _ in slabs)))
    end = perf_counter()
    figures = {"total": end - start, "march": end - meshed, "held": held, "peak": peak_gigabytes()}
    say(json.dumps(figures | {"added": figures["peak"] - imports}))


def case(dim, cells, ranks=1):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, str(dim), str(cells)]
    result = json.loads(subprocess.check_output(command, env=os.environ).splitlines()[-1])
    print(
        f"{dim}D, {cells:6} cells, {ranks} rank(s): {result['total']:5.1f} s, of which "
        f"{result['march']:5.1f} s after the mesh; peak {result['peak']:.2f} GB, "
        f"{result['held']:.2f} GB while marching",
        flush=True,
    )
    return result


if len(sys.argv) == 3:
    measure(*map(int, sys.argv[1:]))
else:
    for dim, cells in ((2, 10_000), (3, 2_000)):
        small, large = case(dim, cells), case(dim, 10 * cells)
        time, memory = (large[key] / small[key] for key in ("total", "added"))
        print(f"  ten times the cells: time x {time:.1f} (target 13), memory x {memory:.1f} (11)")
    shared = case(3, 20_000, ranks=2)
    total, march = (large[key] / shared[key] for key in ("total", "march"))
    print(f"  two ranks: {total:.2f} times faster, {march:.2f} after the mesh (target 1.6)")
    print(f"  each holds at most {shared['held'] / large['held']:.0%} (target 65%)")
