"""How the time and the memory of reading grow with the cells: for the file alone, and in read_mesh.

The formats hold the tetrahedra of a cube. OpenFOAM's has the polyhedra of polyDualMesh, whole and
in four subdomains, and is left out if that is not installed. Each reading has a process of its own,
and the memory of the child in which a library runs does not count.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import meshio
import numpy as np
import scipy.io
from support import openfoam as foam
from support.measure import gigabytes, grid

import dolfinx_stvem as stvem
from dolfinx_stvem.formats import read
from dolfinx_stvem.util.compat import geometry_dofmap

SUFFIXES = ("msh", "xdmf", "vtu", "exo", "inp", "med", "mesh", "meshb", "xml")


def write_exodus(path, points, cells):
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        file.version = file.api_version = np.float32(7.22)
        file.floating_point_word_size = 8
        file.file_size = 1
        sizes = {"time_step": None, "num_dim": 3, "num_nodes": len(points), "num_el_blk": 1}
        sizes |= {"num_elem": len(cells), "num_el_in_blk1": len(cells), "num_nod_per_el1": 4}
        for name, size in (sizes | {"len_name": 33}).items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "d", ["time_step"])[0] = 0
        for axis, values in zip("xyz", points.T, strict=True):
            file.createVariable(f"coord{axis}", "d", ["num_nodes"])[:] = values
        for name in ("eb_status", "eb_prop1"):
            file.createVariable(name, "i", ["num_el_blk"])[:] = 1
        file.createVariable("connect1", "i", ["num_el_in_blk1", "num_nod_per_el1"])[:] = cells + 1
        file.variables["connect1"].elem_type = "TETRA"


def tetrahedra(folder, suffix, n):
    domain = grid("tetrahedron", n)
    points, cells = domain.geometry.x, geometry_dofmap(domain)
    path = Path(folder, f"cube{n}.{suffix}")
    if suffix == "exo":
        write_exodus(path, points, cells)
    else:
        meshio.Mesh(points, [("tetra", cells)]).write(path, "gmsh" if suffix == "msh" else None)
    return path


def polyhedra(divisions, storage):
    case = foam.dual_cube(divisions)
    foam.set_steps(case, 1, 1)
    control = case / "system" / "controlDict"
    control.write_text(control.read_text().replace("binary", storage))
    foam.run(case, "foamFormatConvert", "-constant")
    return case


def decomposed(divisions):
    case = polyhedra(divisions, "binary")
    method = "numberOfSubdomains 4; method hierarchical; coeffs { n (2 2 1); }"
    foam.write(case, "system/decomposeParDict", method)
    foam.run(case, "decomposePar", "-force")
    return case / "processor*"


def measure(path, whole):
    """Print the cells, the seconds and the gigabytes beyond those of the imports."""
    before = gigabytes()
    start = perf_counter()
    if whole:
        count = stvem.io.read_mesh(MPI.COMM_WORLD, path).num_cells_global
    else:
        count = len(read(path).cell_offsets) - 1
    # The peak of getrusage would be that of the process which has started this one.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(count, perf_counter() - start, int(peak) * 1024 / 1e9 - before)


def compare(name, paths):
    """Print how the best of three runs grows from size to size, for ten times the cells."""
    for stage in ("file", "whole"):
        commands = [(sys.executable, __file__, path, stage) for path in paths]
        runs = [
            [subprocess.check_output(command).split() for command in commands] for _ in range(3)
        ]
        cells, seconds, memory = np.array(runs, dtype=float).min(axis=0).T
        time, room = (10 * (x / cells)[1:] / (x / cells)[:-1] for x in (seconds, memory))
        print(
            f"{name:22}{stage:6}{cells[-1]:7.0f} cells: {seconds[-1]:5.2f} s, {memory[-1]:.2f} GB. "
            f"Growth in time {time.round(1)}, in memory {room.round(1)}",
            flush=True,
        )


if sys.argv[1:]:
    measure(sys.argv[1], sys.argv[2] == "whole")
    sys.exit()
with tempfile.TemporaryDirectory() as folder:
    for suffix in SUFFIXES:
        compare(suffix, [tetrahedra(folder, suffix, n) for n in (9, 20, 43)])
for storage in ("binary", "ascii") if foam.is_available() else ():
    compare(f"OpenFOAM, {storage}", [polyhedra(divisions, storage) for divisions in (6, 16, 37)])
if foam.is_available():
    compare("OpenFOAM, decomposed", [decomposed(divisions) for divisions in (6, 16, 37)])
