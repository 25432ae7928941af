"""Compare the time of an adaptive run with that of the best uniform run with the same error.

The error is measured in the energy norm. Both runs use the tensor scheme on squares, and are timed
from the finished mesh. The uniform runs have the fastest degrees, cells and steps that a search has
found. In a quench, their steps are graded.
"""

import sys
import warnings
from time import perf_counter

import numpy as np
from dolfinx.mesh import create_unit_interval
from support.measure import WORLD, grid, say
from support.singular import QUENCH_END, crack_tip, quench, spot

import dolfinx_stvem as stvem

#: The case, its dimension and its end. A steady one has none.
CASES = {
    "crack tip": (crack_tip(), 2, None),
    "quenched rod": (quench(1), 1, QUENCH_END),
    "quenched plate": (quench(2), 2, QUENCH_END),
    "moving spot": (spot(0.01), 2, 1.0),
}


def graded(slabs, ratio):
    return stvem.graded_times(0, QUENCH_END, slabs, ratio=ratio)


#: The case, the relative error, and two runs: cells a side, degrees in space and time, and then the
#: tolerance or the times.
RACES = [
    ("crack tip", 1e-2, (4, 3, 0, 0.02), (44, 12, 0, None)),
    ("crack tip", 5e-3, (4, 3, 0, 0.01), (170, 12, 0, None)),
    ("quenched rod", 1e-3, (2, 4, 3, 1e-3), (4500, 20, 7, graded(20, 1 / 3))),
    ("quenched rod", 3e-4, (2, 4, 3, 3e-4), (50_000, 20, 7, graded(25, 1 / 3))),
    ("quenched plate", 2e-2, (2, 7, 3, 0.1), (34, 12, 3, graded(9, 1 / 4))),
    ("moving spot", 5e-2, (8, 3, 4, 0.13), (51, 9, 5, np.linspace(0, 1, 65))),
    ("moving spot", 2e-2, (8, 4, 5, 0.055), (60, 9, 5, np.linspace(0, 1, 79))),
]


def mesh_of(dim, cells):
    background = create_unit_interval(WORLD, cells) if dim == 1 else grid("quadrilateral", cells)
    return stvem.mesh.from_dolfinx(background)


def adaptive(problem, mesh, end, degree, time_degree, tolerance):
    if end is None:
        V = stvem.SlabSpace(mesh, degree, scheme="tensor")
        return stvem.solve_steady(problem, V, tolerance=tolerance)
    options = {"scheme": "tensor", "time_degree": time_degree, "progress": False}
    return stvem.solve_adaptive(problem, mesh, [0, end], degree, tolerance=tolerance, **options)


def uniform(problem, mesh, end, degree, time_degree, times):
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    if end is None:
        return stvem.solve_steady(
            problem, V, solver="direct" if mesh.num_cells < 5000 else "multigrid"
        )
    return stvem.solve(problem, V, times, solver="direct", progress=False)


def measure(method, name, cells, *settings):
    """The seconds of the fastest of some runs, their error and their unknowns."""
    case, dim, end = CASES[name]
    mesh = mesh_of(dim, cells)
    times = []
    while len(times) < 3 and sum(times) < 10:
        start = perf_counter()
        u = method(case.problem, mesh, end, *settings)
        times.append(perf_counter() - start)
    return min(times), case.error(u), u.num_dofs


def main():
    warnings.filterwarnings("ignore", "The temperature reaches")
    say("case            error  adaptive: s, error, unknowns     uniform: the same        ratio")
    for name, error, *settings in RACES:
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        ours, rival = (
            measure(m, name, *s) for m, s in zip((adaptive, uniform), settings, strict=True)
        )
        runs = "    ".join(f"{s:8.2f} {e:9.2e} {n:10}" for s, e, n in (ours, rival))
        note = "" if ours[1] <= error else "  the adaptive run does not reach the error"
        say(f"{name:15} {error:.0e} {runs} {rival[0] / ours[0]:7.1f}{note}")


if __name__ == "__main__":
    main()
