"""GMRES iterations from a zero guess. For the tensor scheme, those of the slowest shift.

The last column is the time of PETSc's set-up and solve in the slowest of the three steps.
`--standard` runs the standard scheme instead, at one more degree, `--large` the largest meshes, and
`--thin` only those with thin cells. The public Kershaw meshes are read from STVEM_MESH_CORPUS.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from dolfinx.common import Timer
from dolfinx.mesh import compute_midpoints, meshtags
from support.measure import WORLD, grid, march, problem, say, stage_seconds

import dolfinx_stvem as stvem


def kershaw(n):
    """Squares, sheared into the zigzag of Kershaw's mesh."""
    mesh = grid("quadrilateral", n)
    x, y = mesh.geometry.x[:, 0], mesh.geometry.x[:, 1]
    middle = np.interp(x, [0, 1 / 6, 1 / 3, 2 / 3, 5 / 6, 1], [0.15, 0.15, 0.85, 0.15, 0.85, 0.85])
    y[:] = np.where(y < 0.5, 2 * y * middle, 1 - 2 * (1 - y) * (1 - middle))
    return stvem.mesh.from_dolfinx(mesh)


def chequered(n):
    mesh = grid("triangle", n)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    tags = ((4 * compute_midpoints(mesh, 2, cells)).astype(np.int32).sum(axis=1) % 2).astype(
        np.int32
    )
    return stvem.mesh.from_dolfinx(mesh, cell_tags=meshtags(mesh, 2, cells, tags))


def stretched(factor):
    mesh = grid("triangle", 35)
    mesh.geometry.x[:, 0] *= factor
    return stvem.mesh.from_dolfinx(mesh)


def solve(V, step, heat):
    """The iterations of one slab, and the seconds of its linear solver."""
    stages = "solver set-up", "linear solve"
    before = sum(map(stage_seconds, stages))
    iterations = march(V, [0, step], heat, solver="multigrid")[1]
    return iterations, sum(map(stage_seconds, stages)) - before


def report(name, mesh, degrees, heat=None):
    h = mesh.num_cells_global ** (-1 / mesh.dim)
    for degree in np.add(degrees, SCHEME == "standard"):
        V = stvem.SlabSpace(mesh, degree, scheme=SCHEME)
        counts, seconds = zip(
            *(solve(V, step, heat) for step in (h * h / 100, h, 100 * h)), strict=True
        )
        columns = *(f"{n:7}" for n in counts), f"{max(seconds):7.2f}"
        say(f"{name:26} {mesh.num_cells_global:7} {degree:6}", *columns)


def report_thin_cells():
    report("Kershaw", kershaw(48), (0, 1))
    corpus = Path(os.environ.get("STVEM_MESH_CORPUS", "."))
    for path in sorted(corpus.glob("typ2_kershaw/*.typ2")):
        report(f"Kershaw, {path.stem}", stvem.io.read_mesh(WORLD, path), (1,))
    for factor in (5, 10, 1000):
        report(f"triangles stretched {factor}:1", stretched(factor), (1,))


for name in ("solver set-up", "linear solve"):  # a stage has no timing until it has run
    with Timer(f"stvem: {name}"):
        pass
SCHEME = "standard" if "--standard" in sys.argv else "tensor"
warnings.filterwarnings("ignore", ".* (too thin for the standard scheme|has finer detail than)")
say(f"{'mesh':26} {'cells':>7} degree  h²/100       h    100h seconds")
if "--large" in sys.argv:
    report("Voronoi polygons", stvem.mesh.create_voronoi(WORLD, 100_000), (0, 1))
    report("Voronoi polyhedra", stvem.mesh.create_voronoi(WORLD, 8_000, dim=3), (0, 1))
elif "--thin" in sys.argv:
    report_thin_cells()
else:
    report("Voronoi polygons", stvem.mesh.create_voronoi(WORLD, 1000), (0, 1, 2, 3))
    report("Voronoi polyhedra", stvem.mesh.create_voronoi(WORLD, 1000, dim=3), (0, 1))
    report("squares", stvem.mesh.from_dolfinx(grid("quadrilateral", 50)), (0, 1, 2, 3))
    report("triangles", stvem.mesh.from_dolfinx(grid("triangle", 35)), (0, 1, 2, 3))
    report("tetrahedra", stvem.mesh.from_dolfinx(grid("tetrahedron", 7)), (0, 1))
    report("agglomerated triangles", stvem.mesh.agglomerate(grid("triangle", 70), 8), (1,))
    report("agglomerated tetrahedra", stvem.mesh.agglomerate(grid("tetrahedron", 10), 8), (0,))
    merged = stvem.mesh.agglomerate(grid("tetrahedron", 12), 30, merge_facets=True)
    report("with merged facets", merged, (0, 1))
    report("jump of 1e6", chequered(32), (0, 1), problem(conductivity={0: 1.0, 1: 1e6}))
    report_thin_cells()
