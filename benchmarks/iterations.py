"""GMRES iterations to 1e-9 from a zero guess. With --large, also on the largest meshes."""

import sys

import numpy as np
from _measure import WORLD, grid, march, problem, say
from dolfinx.mesh import compute_midpoints, meshtags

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


def report(name, mesh, degrees, heat=None):
    h = mesh.num_cells_global ** (-1 / mesh.dim)
    for degree in degrees:
        V = stvem.SlabSpace(mesh, degree)
        counts = [
            march(V, [0, step], heat, solver="multigrid")[1] for step in (h * h / 100, h, 100 * h)
        ]
        say(f"{name:26} {mesh.num_cells_global:7} {degree:6}", *(f"{n:7}" for n in counts))


say(f"{'mesh':26} {'cells':>7} degree  h²/100       h    100h")
if "--large" in sys.argv:
    report("Voronoi polygons", stvem.mesh.create_voronoi(WORLD, 30_000), (3, 4))
    report("Voronoi polygons", stvem.mesh.create_voronoi(WORLD, 100_000), (1, 2))
    report("Voronoi polyhedra", stvem.mesh.create_voronoi(WORLD, 8_000, dim=3), (1, 2))
    report("cubes", stvem.mesh.from_dolfinx(grid("hexahedron", 46)), (1,))
else:
    report("Voronoi polygons", stvem.mesh.create_voronoi(WORLD, 1000), (1, 2, 3, 4))
    report("squares", stvem.mesh.from_dolfinx(grid("quadrilateral", 50)), (1, 2, 3, 4))
    report("triangles", stvem.mesh.from_dolfinx(grid("triangle", 35)), (1, 2, 3, 4))
    report("Voronoi polyhedra", stvem.mesh.create_voronoi(WORLD, 1000, dim=3), (1, 2))
    report("tetrahedra", stvem.mesh.from_dolfinx(grid("tetrahedron", 7)), (1, 2))
    report("Kershaw", kershaw(48), (2,))
    report("agglomerated triangles", stvem.mesh.agglomerate(grid("triangle", 70), 8), (2,))
    report("agglomerated tetrahedra", stvem.mesh.agglomerate(grid("tetrahedron", 10), 8), (1,))
    report("jump of 1e6", chequered(32), (2,), problem(conductivity={0: 1.0, 1: 1e6}))
