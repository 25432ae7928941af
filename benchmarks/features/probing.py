"""What it costs to search the data for pulses and spots, over a run with the plain rules alone."""

import tracemalloc
from functools import partial
from time import process_time
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import hot_spot
from support.measure import grid, march, say

import dolfinx_stvem as stvem
from dolfinx_stvem.quadrature.search.in_space import SpaceSearch
from dolfinx_stvem.quadrature.search.sample_points import SamplePoints
from dolfinx_stvem.util.arrays import NO_INDICES

TIMES = np.linspace(0, 1, 11)


def ten_slabs(cell, cells, degree, scheme):
    march(stvem.SlabSpace(stvem.mesh.from_dolfinx(grid(cell, cells)), degree, scheme=scheme), TIMES)


def without_search(run):
    with (
        patch.object(SamplePoints, "search", lambda *_: (None, NO_INDICES)),
        patch.object(SpaceSearch, "run", lambda *_: None),
    ):
        run()


def seconds(run):
    start = process_time()
    run()
    return process_time() - start


def megabytes(run):
    """The peak of the memory that NumPy and Python allocate in a run."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(name, run, pairs):
    plain = partial(without_search, run)
    off, on = np.min([(seconds(plain), seconds(run)) for _ in range(pairs)], axis=0)
    say(
        f"{name:36} {off:6.3f} s, and {on / off - 1:4.0%} more;",
        f"{megabytes(plain):5.1f} MB, and {megabytes(run):5.1f} with the search",
    )


def on_polyhedra():
    mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 600, dim=3, lloyd=2)
    V = stvem.SlabSpace(mesh, 0, scheme="tensor")
    x, t = ufl.SpatialCoordinate(mesh.background), fem.Constant(mesh.background, 0.0)
    kinds = {
        "polynomial in UFL": {"source": stvem.from_ufl(4 * t * x[0], time=t)},
        "callable of t alone": {"source": lambda x, t: np.sin(t)},
        "callable of x and t": {"source": lambda x, t: np.sin(3 * x[0] + t) * x[1]},
        "initial callable": {"initial": lambda x: np.sin(3 * x[0]) * x[1]},
    }
    for name, data in kinds.items():
        compare(f"600 polyhedra, {name}", partial(march, V, TIMES, stvem.HeatProblem(**data)), 8)


def on_other_meshes():
    compare("hot spot, 1e-4", partial(hot_spot.tensor, hot_spot.squares, 10, 6, 7, 5), 30)
    compare("hot spot, 1e-6", partial(hot_spot.tensor, hot_spot.squares, 11, 8, 7, 8), 20)
    compare("32 triangles", partial(ten_slabs, "triangle", 4, 1, "standard"), 30)
    compare("20,000 triangles", partial(ten_slabs, "triangle", 100, 1, "tensor"), 3)
    compare("8,000 cubes", partial(ten_slabs, "hexahedron", 20, 0, "tensor"), 3)


on_polyhedra()
on_other_meshes()
