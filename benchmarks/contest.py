"""The moving hot spot: seconds to reach a relative L2 error at t = 1, on one rank and one thread.

Each contestant runs the settings that were its fastest for each error, three times, in turn with
the others. `--search NAME ERROR DEGREES CELLS` looks for such settings among comma-separated lists.
"""

import importlib.util
import sys
from functools import partial
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from _hot_spot import CONDUCTIVITY, exact, source
from _measure import WORLD, grid
from _rivals import CRANK_NICOLSON, SDIRK4, final_error, lagrange, ngsolve_sdirk

import dolfinx_stvem as stvem


def virtual(make_mesh, degree, cells, steps):
    start = perf_counter()
    problem = stvem.HeatProblem(
        conductivity=CONDUCTIVITY,
        source=source,
        initial=lambda x: exact(x, 0.0),
        bcs=[stvem.DirichletBC(0.0)],
    )
    V = stvem.SlabSpace(make_mesh(cells), degree, scheme="enhanced")
    for slab in stvem.march(problem, V, np.linspace(0, 1, steps + 1), progress=False):
        last = slab
    return perf_counter() - start, final_error(last.to_function(1))


#: How each contestant runs, and its (degree, cells per side, steps) for each error.
CONTESTANTS = {
    "stvem-squares": (
        partial(virtual, lambda n: stvem.mesh.from_dolfinx(grid("quadrilateral", n))),
        {1e-4: (8, 9, 34), 1e-6: (9, 13, 43)},
    ),
    "stvem-voronoi": (
        partial(virtual, lambda n: stvem.mesh.create_voronoi(WORLD, n * n)),
        {1e-4: (6, 12, 61), 1e-6: (8, 14, 68)},
    ),
    "dolfinx-cn": (partial(lagrange, CRANK_NICOLSON), {1e-4: (2, 112, 620)}),
    "dolfinx-sdirk4": (partial(lagrange, SDIRK4), {1e-4: (6, 12, 44), 1e-6: (8, 14, 127)}),
    "ngsolve-sdirk4": (ngsolve_sdirk, {1e-4: (6, 13, 44), 1e-6: (8, 14, 127)}),
}
TARGETS = [
    (1e-4, "dolfinx-cn", 10),
    (1e-4, "dolfinx-sdirk4", 1),
    (1e-6, "dolfinx-sdirk4", 1.5),
    (1e-6, "ngsolve-sdirk4", 1),
]


def search(name, error, degrees, sides):
    """For each degree and mesh, bisect for the fewest steps that reach the error."""
    run, settings = CONTESTANTS[name]
    for degree in degrees:
        for cells in sides:
            low, high = 0.6 * settings[error][2], 1.6 * settings[error][2]
            best = None
            while high > 1.07 * low:
                steps = round((low * high) ** 0.5)
                seconds, reached = run(degree, cells, steps)
                low, high = (low, steps) if reached <= error else (steps, high)
                best = (
                    f"{steps} steps, {reached:.2e}, {seconds:.2f} s" if reached <= error else best
                )
            print(f"{name}, degree {degree}, {cells} cells: {best}", flush=True)


def contest():
    if importlib.util.find_spec("ngsolve") is None:
        print("NGSolve is not installed, and is left out.")
        del CONTESTANTS["ngsolve-sdirk4"]
    entries = [(name, error) for name, (_, settings) in CONTESTANTS.items() for error in settings]
    results = {entry: [] for entry in entries}
    for _ in range(3):
        for name, error in entries:
            run, settings = CONTESTANTS[name]
            results[name, error].append(run(*settings[error]))
    best = {entry: min(runs) for entry, runs in results.items()}

    figure, ax = plt.subplots(layout="constrained")
    for name, (_, settings) in CONTESTANTS.items():
        ax.loglog(*np.transpose([best[name, error] for error in settings]), "o-", label=name)
        for error, setting in settings.items():
            seconds, reached = best[name, error]
            late = "" if reached <= error else "  (does not reach its error)"
            print(f"{name:15} {setting!s:15} error {reached:.1e} in {seconds:5.2f} s{late}")
    ax.set(xlabel="seconds", ylabel="relative L2 error at t = 1")
    ax.legend()
    ax.grid(alpha=0.3)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/contest.png")

    for error, rival, target in TARGETS:
        if rival in CONTESTANTS:
            squares, voronoi = (
                best[rival, error][0] / best[own, error][0]
                for own in ("stvem-squares", "stvem-voronoi")
            )
            verdict = "met" if squares >= target else "MISSED"
            print(
                f"at {error:.0e} against {rival}: {squares:.2f} times as fast on squares "
                f"(target {target}: {verdict}), {voronoi:.2f} on Voronoi cells"
            )


if WORLD.size > 1:
    sys.exit("The contest runs on one rank.")
if sys.argv[1:2] == ["--search"]:
    lists = ([int(word) for word in text.split(",")] for text in sys.argv[4:6])
    search(sys.argv[2], float(sys.argv[3]), *lists)
else:
    contest()
