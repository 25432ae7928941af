"""Write a series for each kind of cell, and beside it the integrals that ParaView should find.

Usage: ``python write.py FOLDER``
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
TIMES = [0.0, 0.25, 1.0]


def boxes(create, *arguments):
    return stvem.mesh.from_dolfinx(create(comm, *arguments))


kinds = dolfinx.mesh.CellType
meshes = {
    "intervals": boxes(dolfinx.mesh.create_unit_interval, 20),
    "quadrilaterals": boxes(dolfinx.mesh.create_unit_square, 12, 12, kinds.quadrilateral),
    "hexahedra": boxes(dolfinx.mesh.create_unit_cube, 6, 6, 6, kinds.hexahedron),
    "polygons": stvem.mesh.create_voronoi(comm, 2000),  # its arrays take several blocks
    "polyhedra": stvem.mesh.create_voronoi(comm, 30, dim=3),
    # Some ranks have no cells here.
    "one polygon": stvem.mesh.agglomerate(boxes(dolfinx.mesh.create_unit_square, 6, 6), 1000),
}
problem = stvem.HeatProblem(
    conductivity=0.01,
    source=lambda x, t: 2 + np.sin(2 * x[0] + x[1] + 0.5 * x[2]) * t,
    initial=lambda x: 1 + 2 * x[0] + x[1] + 0.5 * x[2],
)
for name, mesh in meshes.items():
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 2, scheme="tensor"), [0, 0.5, 1])
    integrals = [(t, u.mean(t)) for t in TIMES]  # as the volume is 1
    for digits in (None, 6):
        path = Path(sys.argv[1]) / f"{name}, {digits or 'all'} digits, {comm.size} ranks.pvd"
        stvem.io.VTKWriter(path, times=TIMES, digits=digits).write(u)
        if comm.rank == 0:
            path.with_suffix(".json").write_text(json.dumps(integrals))
