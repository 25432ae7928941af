"""What a problem that depends on the temperature costs, against a linear one on its slabs."""

import warnings
from dataclasses import replace
from time import perf_counter

import numpy as np
from dolfinx.common import timing
from support.measure import WORLD, say

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

TIMES = np.linspace(0, 0.5, 21)
LINEAR = stvem.HeatProblem(bcs=[stvem.NeumannBC(3.0, "left"), stvem.RobinBC(4.0, 0.0)])
RADIATING = stvem.RadiationBC(1.0, 0.0, absolute_zero=-1, stefan_boltzmann=1)
PROBLEMS = {
    "constant laws": replace(LINEAR, conductivity=of_temperature([0], [1])),
    "radiation": replace(LINEAR, bcs=[LINEAR.bcs[0], RADIATING]),
    "smooth laws": replace(
        LINEAR, conductivity=of_temperature(np.exp), capacity=of_temperature(lambda u: 1 + u * u)
    ),
    "wide melting": replace(LINEAR, latent_heat=stvem.PhaseChange(1, 0.25, 0.35)),
    "sharp melting": replace(LINEAR, latent_heat=stvem.PhaseChange(1, 0.3, 0.3001)),
}

#: The dimension, the number of Voronoi cells, the degree and the degree in time.
SPACES = [(2, 100, 2, 3), (2, 2000, 1, 1), (3, 300, 0, 1)]


def run(problem, V):
    """The seconds, and the Newton steps and the new tangents for each slab."""
    assemblies = timing("stvem: assembly")[0]
    start = perf_counter()
    steps = [slab.newton_steps for slab in stvem.march(problem, V, TIMES, progress=False)]
    seconds = perf_counter() - start
    return seconds, np.mean(steps), (timing("stvem: assembly")[0] - assemblies - 1) / len(steps)


warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab, on coarse meshes
for dim, cells, degree, time_degree in SPACES:
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    stvem.solve(LINEAR, V, TIMES[:2], progress=False)  # it makes the bases
    linear, _, _ = min(run(LINEAR, V) for _ in range(3))
    say(f"{cells} cells in {dim}D, degrees {degree} and {time_degree}: linear in {linear:.2f} s")
    for name, problem in PROBLEMS.items():
        seconds, steps, tangents = run(problem, V)
        say(
            f"  {name:14} {seconds / linear:5.1f} times as long; a slab takes {steps:4.1f} Newton "
            f"steps and {tangents:5.2f} tangents"
        )
