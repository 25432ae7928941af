"""Divide the time of solver="auto" by that of the faster of the two solvers.

With `--standard`, it uses the standard scheme at the listed degrees. By default it uses the tensor
scheme at one degree less, which has the same order in space.
"""

import sys
from functools import partial

import dolfinx
import numpy as np
from support import heat_sink
from support.measure import WORLD, ball, grid, march, say

import dolfinx_stvem as stvem

merged = partial(stvem.mesh.agglomerate, merge_facets=True)


def plate(n, thickness):
    """Two layers of hexahedra."""
    corners, shape = [(0, 0, 0), (1, 1, thickness)], dolfinx.mesh.CellType.hexahedron
    return stvem.mesh.from_dolfinx(dolfinx.mesh.create_box(WORLD, corners, (n, n, 2), shape))


MESHES = [
    ("Voronoi polygons", lambda: stvem.mesh.create_voronoi(WORLD, 300), (1, 4)),
    ("Voronoi polygons", lambda: stvem.mesh.create_voronoi(WORLD, 4000), (1, 2)),
    ("squares", lambda: stvem.mesh.from_dolfinx(grid("quadrilateral", 14)), (6,)),
    ("triangles", lambda: stvem.mesh.from_dolfinx(grid("triangle", 70)), (2,)),
    ("Voronoi polyhedra", lambda: stvem.mesh.create_voronoi(WORLD, 100, dim=3), (1, 2)),
    ("Voronoi polyhedra", lambda: stvem.mesh.create_voronoi(WORLD, 1000, dim=3), (1,)),
    ("cubes", lambda: stvem.mesh.from_dolfinx(grid("hexahedron", 10)), (1, 2)),
    ("tetrahedra", lambda: stvem.mesh.from_dolfinx(grid("tetrahedron", 10)), (1,)),
    ("merged ball", lambda: merged(ball(0.055), 20), (1,)),
    ("merged heat sink", lambda: merged(heat_sink.part(2).mesh, 40), (2,)),
    ("plate", lambda: plate(40, 0.05), (1,)),
    ("thin plate", lambda: plate(24, 0.005), (1,)),
]
#: A plate is held at one edge only. With its faces held too, it would be easy for multigrid.
FIN = stvem.HeatProblem(
    source=lambda x, t: np.sin(5 * x[0] + 3 * t),
    bcs=[stvem.DirichletBC(0.0, lambda x: np.isclose(x[0], 0))],
)
RUNS = {
    "2 equal": np.linspace(0, 0.1, 3),
    "40 equal": np.linspace(0, 1, 41),
    "4 graded": [0, 0.01, 0.03, 0.1, 0.3],
}


def seconds(V, times, heat, solver):
    """Short runs are noisy, and get the best of three."""
    first = march(V, times, heat, solver=solver)[0]
    return min([first, *(march(V, times, heat, solver=solver)[0] for _ in range(2 * (first < 1)))])


SCHEME = "standard" if "--standard" in sys.argv else "tensor"
worst = 0
say(f"{'mesh':18} {'cells':>6} degree {'slabs':9} direct multigrid  auto")
for name, make, degrees in MESHES:
    mesh = make()
    heat = FIN if "plate" in name else None
    for degree in np.subtract(degrees, SCHEME == "tensor"):
        V = stvem.SlabSpace(mesh, degree, scheme=SCHEME)
        for label, times in RUNS.items():
            direct, multigrid, auto = (
                seconds(V, times, heat, s) for s in ("direct", "multigrid", "auto")
            )
            worst = max(worst, auto / min(direct, multigrid))
            columns = f"{direct:6.2f} {multigrid:9.2f} {auto:5.2f}"
            say(f"{name:18} {mesh.num_cells_global:6} {degree:6} {label:9} {columns}")
say(f"worst ratio: {worst:.2f}")
