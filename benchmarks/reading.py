"""The time and the memory of read_mesh, for ten times the cells.

The formats hold the tetrahedra of a cube. OpenFOAM's has the polyhedra of polyDualMesh, and is left
out if that is not installed. Each reading has a process of its own, and its child's memory counts.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import _openfoam as foam
import meshio
import numpy as np
import scipy.io
from _measure import gigabytes, grid, peak_gigabytes

import dolfinx_stvem as stvem
from dolfinx_stvem.util.compat import geometry_dofmap

SUFFIXES = ("msh", "vtu", "exo", "inp", "med", "mesh", "meshb", "xml")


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
    control = case / "system" / "controlDict"
    control.write_text(control.read_text().replace("binary", storage))
    foam.run(case, "foamFormatConvert", "-constant")
    return case


def measure(path):
    """Print the cells, the seconds and the gigabytes beyond those of the imports."""
    before = gigabytes()
    start = perf_counter()
    count = stvem.io.read_mesh(MPI.COMM_WORLD, path).num_cells_global
    child = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(count, perf_counter() - start, max(peak_gigabytes(), child) - before)


def compare(name, paths):
    def best(path):
        command = sys.executable, __file__, path
        runs = [subprocess.check_output(command).split() for _ in range(3)]
        return np.array(runs, dtype=float).min(axis=0)

    small, large = map(best, paths)
    time, memory = (10 * large / small / (large[0] / small[0]))[1:]
    print(
        f"{name:16} {large[0]:7.0f} cells: {large[1]:5.1f} s, {large[2]:.2f} GB. Ten times the cells "
        f"take {time:4.1f} times the time, and {memory:4.1f} times the memory.",
        flush=True,
    )


if sys.argv[1:]:
    measure(sys.argv[1])
    sys.exit()
with tempfile.TemporaryDirectory() as folder:
    for suffix in SUFFIXES:
        compare(suffix, [tetrahedra(folder, suffix, n) for n in (20, 43)])
for storage in ("binary", "ascii") if foam.is_available() else ():
    compare(f"OpenFOAM, {storage}", [polyhedra(divisions, storage) for divisions in (16, 37)])
