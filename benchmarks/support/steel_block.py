"""A steel block under a torch, through the peak of its capacity. The clock starts from the mesh.

Each contestant returns its seconds, and the largest error in kelvin of twelve temperatures.
"""

from functools import cache
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_stvem as stvem
from support import enthalpy
from support.enthalpy import ABSOLUTE_ZERO

SIZE = np.array([0.12, 0.08, 0.04])
BOXES = 18, 12, 6
START = 20.0
CONDUCTIVITY = [20, 800], [53.3, 27.3]
CAPACITY = (
    [20, 200, 400, 600, 700, 725, 735, 750, 800, 900],
    [7850 * c for c in (440, 530, 606, 760, 1008, 1666, 5000, 1483, 803, 650)],
)
FILM = 15.0
EMISSIVITY = 0.7
TORCH = np.array([0.05, 0.04, 0.04])

#: Four points, and their temperatures at three times by cubic elements.
POINTS = 1e-3 * np.array([(51, 42, 38), (53, 38, 29), (45, 35, 2), (110, 21, 35)])
STOPS = np.array([60.0, 180.0, 300.0])
TEMPERATURES = np.array(
    [[424.5, 264.9, 126.8, 72.6], [669.2, 479.9, 324.1, 223.9], [850.1, 635.7, 468.3, 354.7]]
)


def inflow(x, lib=np):
    a, b, _ = TORCH.tolist()
    return 1.15e6 * lib.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * 0.02**2))


def top(x):
    return np.isclose(x[2], SIZE[2])


def everywhere(x):
    return np.full(x.shape[1], True)


def error(temperatures):
    return np.abs(temperatures - TEMPERATURES).max()


@cache
def block():
    return dolfinx.mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), SIZE], BOXES)


def knots(steps):
    """So many steps, which are equal between each two stops. The first minute has half of them."""
    later = max(round(steps / 4), 1)
    numbers = 0, steps - 2 * later, steps - later, steps
    return np.interp(np.arange(steps + 1), numbers, np.append(0, STOPS))


def problem():
    return stvem.HeatProblem(
        conductivity=stvem.of_temperature(*CONDUCTIVITY),
        capacity=stvem.of_temperature(*CAPACITY),
        initial=START,
        bcs=[
            stvem.NeumannBC(stvem.of_time([0], [1], profile=inflow), top),
            stvem.RobinBC(FILM, START, everywhere),
            stvem.RadiationBC(EMISSIVITY, START, everywhere, absolute_zero=ABSOLUTE_ZERO),
        ],
    )


def tensor(degree, smallest, doubling, time_degree, quadrature_degree, digits, steps):
    """This package, on agglomerates whose width grows linearly with the distance from the torch.

    They have ``smallest`` tetrahedra at the torch, and twice the width ``doubling`` mm from it.
    A ``quadrature_degree`` or ``digits`` of 0 stands for the default.
    """

    def cells_per_polytope(x):
        return smallest * (1 + 1000 * np.linalg.norm(x.T - TORCH, axis=1) / doubling) ** 3

    domain = block()
    start = perf_counter()
    mesh = stvem.mesh.agglomerate(domain, cells_per_polytope, merge_facets=True)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    options = {
        "petsc_options": {"snes_rtol": 10.0**-digits} if digits else {},
        "quadrature_degree": quadrature_degree or None,
    }
    u = stvem.solve(problem(), V, knots(steps), **options, progress=False)
    return perf_counter() - start, error(u.eval(POINTS, STOPS))


def lagrange(degree, extra_degree, order, kelvin, percent, steps):
    """DOLFINx in the enthalpy form, with Newton to some kelvin and CG to some percent."""
    body = enthalpy.Body(
        START, CONDUCTIVITY, CAPACITY, FILM, EMISSIVITY, lambda t: START, everywhere, (top, inflow)
    )
    newton = enthalpy.Newton(kelvin, contraction=0.9, linear_tolerance=percent / 100)
    settings = degree, extra_degree, order, newton, knots(steps)
    seconds, temperatures = enthalpy.solve(block(), body, *settings, STOPS, POINTS)
    return seconds, error(temperatures)
