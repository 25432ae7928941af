"""What the same polytopes cost on finer and finer backgrounds: at the start, and on each slab."""

import warnings
from time import perf_counter

import dolfinx
import numpy as np
from support.measure import WORLD, say

import dolfinx_stvem as stvem

TIMES = np.linspace(0, 0.2, 11)
LAWS = stvem.HeatProblem(
    conductivity=stvem.of_temperature([0, 2], [1, 0.5]),
    capacity=stvem.of_temperature([0, 2], [1, 3]),
    bcs=[stvem.NeumannBC(3.0, lambda x: x[0] < 1e-9)],
)


class Source:
    """A smooth source that counts the points at which it is read."""

    count = 0

    def __call__(self, x, t):
        self.count += x.shape[1]
        return np.exp(-t) * np.sin(3 * x[0] + t) * np.cos(2 * x[1] - x[2])


def blocks(cells):
    """The cube as 4 x 4 x 4 polytopes, on so many boxes of tetrahedra to a side."""
    background = dolfinx.mesh.create_unit_cube(WORLD, cells, cells, cells)
    ids = np.arange(background.topology.index_map(3).size_local, dtype=np.int32)
    places = (4 * dolfinx.mesh.compute_midpoints(background, 3, ids)).astype(np.int32)
    labels = dolfinx.mesh.meshtags(background, 3, ids, places @ np.int32([1, 4, 16]))
    return stvem.mesh.from_dolfinx(background, labels=labels)


def run(problem, mesh, source):
    """The milliseconds of the first two slabs and of a later one, and the points of that."""
    V = stvem.SlabSpace(mesh, 1, scheme="tensor", time_degree=1)
    marks = [(perf_counter(), source.count)]
    marks += [
        (perf_counter(), source.count) for _ in stvem.march(problem, V, TIMES, progress=False)
    ]
    seconds, points = np.diff(marks, axis=0).T
    return 1e3 * seconds[:2].sum(), 1e3 * np.median(seconds[2:]), np.median(points[2:])


warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab
for cells in (4, 8, 16, 32):
    mesh = blocks(cells)
    source = Source()
    say(f"64 polytopes of degree 1 on {6 * cells**3:,} tetrahedra")
    start, slab, _ = min(run(LAWS, mesh, source) for _ in range(2))
    say(f"  laws   {start:6.0f} ms for two slabs, then {slab:6.1f} ms for each")
    start, slab, points = min(run(stvem.HeatProblem(source=source), mesh, source) for _ in range(2))
    say(f"  source {start:6.0f} ms for two slabs, then {slab:6.1f} ms at {points:,.0f} points")
