"""Divide the CPU time of solver="auto" by that of the faster of the two solvers.

With `--standard`, it uses the standard scheme at the listed degrees. By default it uses the tensor
scheme at one degree less, which has the same order in space. Any other arguments select the meshes
whose names hold one of them. A solver is stopped once it has taken twice as long as "auto".
"""

import sys
import warnings
from functools import partial
from time import process_time

from mpi4py import MPI

import dolfinx
import numpy as np
from support import heat_sink, openfoam
from support.measure import WORLD, ball, grid, say

import dolfinx_stvem as stvem

merged = partial(stvem.mesh.agglomerate, merge_facets=True)
voronoi = partial(stvem.mesh.create_voronoi, WORLD, lloyd=3)


def mapped(cell, counts, function=lambda x: x):
    """A grid of the unit square or cube, whose points are moved by a function."""
    create = dolfinx.mesh.create_unit_square if len(counts) == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(WORLD, *counts, dolfinx.mesh.CellType[cell])
    mesh.geometry.x[:] = function(mesh.geometry.x)
    return stvem.mesh.from_dolfinx(mesh)


def flattened(thickness):
    return lambda x: x * [1, 1, thickness]


def boundary_layer(x):
    return np.column_stack([x[:, 0], np.expm1(7 * x[:, 1]) / np.expm1(7), x[:, 2]])


def towards_a_corner(x):
    return x * x.max(axis=1, keepdims=True) ** 2


#: The name, the mesh, the degree and the conductivity.
CASES = [
    ("polygons", lambda: voronoi(300), 4, 1),
    ("polygons", lambda: voronoi(3000), 2, 1),
    ("triangles", lambda: stvem.mesh.from_dolfinx(grid("triangle", 70)), 2, 1),
    ("polyhedra", lambda: voronoi(100, dim=3), 2, 1),
    ("polyhedra", lambda: voronoi(1000, dim=3), 1, 1),
    ("cubes", lambda: mapped("hexahedron", (10, 10, 10)), 2, 1),
    ("tetrahedra", lambda: mapped("tetrahedron", (10, 10, 10)), 1, 1),
    ("merged ball", lambda: merged(ball(0.055), 20), 1, 1),
    ("merged heat sink", lambda: merged(heat_sink.part(2).mesh, 40), 2, 1),
    ("anisotropic polygons", lambda: voronoi(1500), 2, np.diag([1e3, 1])),
    ("anisotropic polyhedra", lambda: voronoi(400, dim=3), 1, np.diag([1e2, 1, 1])),
    ("anisotropic cubes", lambda: mapped("hexahedron", (9, 9, 9)), 2, np.diag([1e2, 1e2, 1])),
    ("thin plate", lambda: mapped("hexahedron", (24, 24, 2), flattened(0.005)), 1, 1),
    ("thin layers", lambda: mapped("hexahedron", (14, 14, 12), flattened(0.01)), 1, 1),
    ("thin tetrahedra", lambda: mapped("tetrahedron", (10, 10, 6), flattened(0.1)), 1, 1),
    ("graded squares", lambda: mapped("quadrilateral", (50, 50), lambda x: x**3), 2, 1),
    ("graded layer", lambda: mapped("hexahedron", (8, 12, 8), boundary_layer), 2, 1),
    ("graded tetrahedra", lambda: mapped("tetrahedron", (9, 9, 9), towards_a_corner), 1, 1),
]
if openfoam.is_available():
    CASES.append(("OpenFOAM dual", lambda: stvem.io.read_mesh(WORLD, openfoam.dual_cube(9)), 1, 1))


def wave(x, t):
    return np.sin(5 * x[0] + 3 * t) * (1 + x[1])


NONLINEAR = stvem.of_temperature(lambda u: 3 - u**3)
RUNS = {
    "2 equal": (wave, np.linspace(0, 0.1, 3)),
    "40 equal": (wave, np.linspace(0, 1, 41)),
    "4 graded": (wave, [0, 0.01, 0.03, 0.1, 0.3]),
    "1 nonlinear": (NONLINEAR, [0, 1]),
    "8 nonlinear": (NONLINEAR, np.linspace(0, 1, 9)),
}


def seconds(problem, V, times, solver, patience=np.inf):
    """The CPU time of a run, which is infinite if it fails or is stopped."""
    start = process_time()
    try:
        for _ in stvem.march(problem, V, times, solver=solver, progress=False):
            if (spent := WORLD.allreduce(process_time() - start, MPI.MAX)) > patience:
                return np.inf
    except stvem.ConvergenceError:
        return np.inf
    return spent


def main(scheme, words):
    warnings.simplefilter("ignore")  # the standard scheme does not suit thin cells
    worst = 0
    say(f"{'mesh':22} {'cells':>6} degree {'slabs':11} direct multigrid  auto ratio")
    for name, make, degree, conductivity in CASES:
        if words and not any(word in name for word in words):
            continue
        mesh = make()
        degree -= scheme == "tensor"
        V = stvem.SlabSpace(mesh, degree, scheme=scheme)
        # A plate is held at one edge only. With its faces held too, it would be easy for multigrid.
        edge = "thin" in name or "graded" in name
        bcs = [stvem.DirichletBC(0.0, (lambda x: x[0] < 1e-12) if edge else None)]
        for label, (source, times) in RUNS.items():
            problem = stvem.HeatProblem(conductivity=conductivity, source=source, bcs=bcs)
            auto = seconds(problem, V, times, "auto")
            direct, multigrid = (
                seconds(problem, V, times, solver, 2 * auto) for solver in ("direct", "multigrid")
            )
            ratio = auto / min(direct, multigrid)
            worst = max(worst, ratio)
            columns = f"{direct:6.2f} {multigrid:9.2f} {auto:5.2f} {ratio:5.2f}"
            say(f"{name:22} {mesh.num_cells_global:6} {degree:6} {label:11} {columns}")
    say(f"worst ratio: {worst:.2f}")


if __name__ == "__main__":
    arguments = [word for word in sys.argv[1:] if word != "--standard"]
    main("standard" if "--standard" in sys.argv else "tensor", arguments)
