"""The time of solver="auto" over that of the better of the two solvers.

The scheme is the tensor one, at one degree less than listed, or with `--standard` the standard one.
"""

import sys
from functools import partial

import _heat_sink
import numpy as np
from _measure import WORLD, ball, grid, march, say

import dolfinx_stvem as stvem

merged = partial(stvem.mesh.agglomerate, merge_facets=True)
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
    ("merged heat sink", lambda: merged(_heat_sink.part(2).mesh, 40), (2,)),
]
RUNS = {
    "2 equal": np.linspace(0, 0.1, 3),
    "40 equal": np.linspace(0, 1, 41),
    "4 graded": [0, 0.01, 0.03, 0.1, 0.3],
}


def seconds(V, times, solver):
    """Short runs are noisy, and get the best of three."""
    first = march(V, times, solver=solver)[0]
    return min([first, *(march(V, times, solver=solver)[0] for _ in range(2 * (first < 1)))])


SCHEME = "standard" if "--standard" in sys.argv else "tensor"
worst = 0
say(f"{'mesh':18} {'cells':>6} degree {'slabs':9} direct multigrid  auto")
for name, make, degrees in MESHES:
    mesh = make()
    for degree in np.subtract(degrees, SCHEME == "tensor"):
        V = stvem.SlabSpace(mesh, degree, scheme=SCHEME)
        for label, times in RUNS.items():
            direct, multigrid, auto = (
                seconds(V, times, s) for s in ("direct", "multigrid", "auto")
            )
            worst = max(worst, auto / min(direct, multigrid))
            columns = f"{direct:6.2f} {multigrid:9.2f} {auto:5.2f}"
            say(f"{name:18} {mesh.num_cells_global:6} {degree:6} {label:9} {columns}")
say(f"worst ratio: {worst:.2f}")
