"""What a film coefficient that depends on time costs, against a constant one on the same slabs."""

import warnings
from time import process_time

import numpy as np
from support.measure import WORLD, say

import dolfinx_stvem as stvem
from dolfinx_stvem import of_time

TIMES = np.linspace(0, 1, 41)
FILMS = {
    "one change": of_time([0, 0.5], [5, 50], kind="step"),
    "two values by turns": of_time(TIMES[:2], [5, 50], kind="step", period=TIMES[2]),
    "a new value on each slab": of_time(TIMES, 5 + 4 * np.sin(6 * TIMES), kind="step"),
    "a linear table": of_time(TIMES, 5 + 4 * np.sin(6 * TIMES)),
    "a million pulses": of_time([0, 1e-8], [500, 0], kind="step", period=1e-6),
    "a smooth callable": lambda x, t: 5 + 4 * np.sin(6 * t),
}

#: The dimension and the number of Voronoi cells.
MESHES = [(2, 30), (2, 1000), (3, 100)]


def seconds(film, V):
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.RobinBC(film, 0.0)])
    start = process_time()
    for _ in stvem.march(problem, V, TIMES, progress=False):
        pass
    return process_time() - start


warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab, on coarse meshes
for dim, cells in MESHES:
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim)
    V = stvem.SlabSpace(mesh, 1, scheme="tensor", time_degree=2)
    constant = min(seconds(5.0, V) for _ in range(3))
    say(f"{cells} cells in {dim}D: a constant film in {constant:.2f} s")
    for name, film in FILMS.items():
        say(f"  {name:25} {seconds(film, V) / constant:4.1f} times as long")
