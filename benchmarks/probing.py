"""What it costs to probe the data for pulses and spots, over a run with the plain rules alone."""

from functools import partial
from time import perf_counter
from unittest.mock import patch

import numpy as np
from support import hot_spot
from support.measure import grid, march, say

import dolfinx_stvem as stvem
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.quadrature.sample_points import SamplePoints


def on_the_hot_spot(*settings):
    return hot_spot.tensor(hot_spot.squares, *settings)[0]


def ten_slabs(cell, cells, degree, scheme):
    start = perf_counter()
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(grid(cell, cells)), degree, scheme=scheme)
    march(V, np.linspace(0, 1, 11))
    return perf_counter() - start


def without_probes(run):
    with (
        patch.object(SamplePoints, "rule", lambda *_: None),
        patch.object(Datum, "is_resolved_by", lambda *_: True),
    ):
        return run()


#: A run, and how often it is timed with and without probes.
CASES = {
    "hot spot, 1e-4": (partial(on_the_hot_spot, 10, 6, 7, 5), 100),
    "hot spot, 1e-6": (partial(on_the_hot_spot, 11, 8, 7, 8), 50),
    "20,000 triangles": (partial(ten_slabs, "triangle", 100, 1, "tensor"), 15),
    "40,000 squares": (partial(ten_slabs, "quadrilateral", 200, 1, "standard"), 15),
    "8,000 cubes": (partial(ten_slabs, "hexahedron", 20, 0, "tensor"), 15),
    "32 triangles": (partial(ten_slabs, "triangle", 4, 1, "standard"), 50),
}

for name, (run, pairs) in CASES.items():
    plain, probed = np.min([(without_probes(run), run()) for _ in range(pairs)], axis=0)
    say(f"{name:17} {plain:6.3f} s, and {probed / plain - 1:.0%} more")
