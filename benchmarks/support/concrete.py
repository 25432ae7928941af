"""Moist concrete in a fire: a square column, or a quarter. The clock starts from the DOLFINx mesh.

Each contestant returns its seconds, and the largest error in kelvin of eight temperatures. Both
take steps that grow as the root of the time, and end Newton's method after ``digits`` digits.
"""

from functools import partial
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_stvem as stvem
from support import enthalpy
from support.enthalpy import ABSOLUTE_ZERO

HALF_SIDE = 0.1
START = 20.0
CONDUCTIVITY = [0, 200, 1000], [1.5, 0.7, 0.5]
CAPACITY = [99.9, 100, 120], [2400 * 1089, 2400 * 5790, 2400 * 1000]
FILM = 10.0
EMISSIVITY = 0.8

#: The centre and the middle of a side, and their temperatures at four times.
POINTS = np.array([(0, 0, 0), (HALF_SIDE, 0, 0)])
STOPS = 60.0 * np.array([30, 60, 120, 180])
TEMPERATURES = np.array([[30.30, 83.87, 272.46, 500.26], [764.43, 904.01, 1028.24, 1096.86]]).T


def fire(t):
    return START + 345 * np.log10(1 + 8 * t / 60)


def exposed(x):
    return np.isclose(np.abs(x[:2]), HALF_SIDE).any(axis=0)


def error(temperatures):
    return np.abs(np.array(temperatures) - TEMPERATURES).max()


def square(low, cells):
    corners = [(low, low), (HALF_SIDE, HALF_SIDE)]
    shape = dolfinx.mesh.CellType.quadrilateral
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), shape)


whole = partial(square, -HALF_SIDE)
quarter = partial(square, 0)


def knots(steps):
    """So many steps, equal in the root of the time between each two stops."""
    roots = np.sqrt(np.append(0, STOPS))
    numbers = np.rint(steps * roots / roots[-1])
    times = np.interp(np.arange(steps + 1), numbers, roots) ** 2
    times[numbers[1:].astype(int)] = STOPS
    return times


def tensor(section, degree, cells, time_degree, digits, steps):
    """This package. With ``digits`` of 0, Newton's method has its default tolerance."""
    domain = section(cells)
    start = perf_counter()
    rows = np.linspace(0, STOPS[-1] ** 0.25, 200) ** 4
    gas = stvem.of_time(rows, fire(rows))  # a table needs no search for pulses
    problem = stvem.HeatProblem(
        conductivity=stvem.of_temperature(*CONDUCTIVITY),
        capacity=stvem.of_temperature(*CAPACITY),
        initial=START,
        bcs=[
            stvem.RobinBC(FILM, gas, exposed),
            stvem.RadiationBC(EMISSIVITY, gas, exposed, absolute_zero=ABSOLUTE_ZERO),
        ],
    )
    mesh = stvem.mesh.from_dolfinx(domain)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    options = {"snes_rtol": 10.0**-digits} if digits else {}
    u = stvem.solve(problem, V, knots(steps), petsc_options=options, progress=False)
    return perf_counter() - start, error(u.eval(POINTS, STOPS))


def lagrange(section, degree, cells, extra_degree, order, digits, steps):
    """DOLFINx in the enthalpy form. A Jacobian serves for as long as each step gains a digit."""
    body = enthalpy.Body(START, CONDUCTIVITY, CAPACITY, FILM, EMISSIVITY, fire, exposed)
    newton = enthalpy.Newton(100 * 10.0**-digits, 0.1)  # a step changes the temperature by 100 K
    settings = degree, extra_degree, order, newton, knots(steps)
    seconds, temperatures = enthalpy.solve(section(cells), body, *settings, STOPS, POINTS)
    return seconds, error(temperatures)
