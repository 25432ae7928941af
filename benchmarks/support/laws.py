"""A square or cube that is heated from the left, with and without laws of the temperature."""

import warnings
from dataclasses import replace
from functools import cache
from time import perf_counter

import numpy as np

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature
from support.measure import WORLD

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


@cache
def space(dim, cells, degree, time_degree):
    """A space whose bases are made, so that they do not count."""
    mesh = stvem.mesh.create_voronoi(WORLD, cells, dim=dim)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    march(LINEAR, V, TIMES[:2])
    return V


def march(problem, V, times=TIMES):
    """The seconds of a run with the default options, and the Newton steps of each slab."""
    start = perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab
        steps = [slab.newton_steps for slab in stvem.march(problem, V, times, progress=False)]
    return perf_counter() - start, steps


def run(problem, *settings):
    """The seconds on one of the spaces, as a contestant that has no error to reach."""
    return march(problem, space(*settings))[0], 0.0
