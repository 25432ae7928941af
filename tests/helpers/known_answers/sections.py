"""Transient cases in two dimensions."""

import numpy as np
from meshes import WORLD
from scipy.integrate import quad
from scipy.special import exp1

import dolfinx_stvem as stvem
from dolfinx_stvem import (
    DirichletBC,
    HeatProblem,
    Maximum,
    Mean,
    Minimum,
    NeumannBC,
    Probe,
    RobinBC,
    of_temperature,
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import neumann, quenched


def column_in_a_fire(accuracy, centre, side, **concrete):
    """A quarter of a column in the standard fire. Finite volumes on a fine mesh give the values."""

    def fire(x, t):
        return concrete["initial"] + 345 * np.log10(1 + 8 * t / 60)

    exposed = [at(0.1), at(0.1, 1)]
    bcs = [
        RobinBC(10.0, fire, exposed),
        stvem.RadiationBC(0.8, fire, exposed, absolute_zero=-273.15),
    ]
    mesh = block("quadrilateral", *[lines((0.1, 20))] * 2)
    answers = {Probe((0, 0)): (accuracy, centre), Probe((0.1, 0)): (accuracy, side)}
    return HeatProblem(**concrete, bcs=bcs), mesh, [0, 1800, 3600, 7200, 10800], answers


@case
def dry_column():
    """A concrete column that a fire heats by a film and by radiation."""
    values = [8.77, 126.71, 492.31, 756.98], [720.77, 872.65, 1005.41, 1077.11]
    return column_in_a_fire(0.2, *values, conductivity=1.0, capacity=2.4e6, initial=0.0)


@case
def moist_column():
    """The same column of moist concrete, whose capacity has a peak at 100 °C."""
    return column_in_a_fire(
        1.0,
        [30.30, 83.87, 272.46, 500.26],
        [764.43, 904.01, 1028.24, 1096.86],
        conductivity=of_temperature([0, 200, 1000], [1.5, 0.7, 0.5]),
        capacity=of_temperature([99.9, 100, 120], 2400 * np.array([1089, 5790, 1000])),
        initial=20.0,
    )


@case
def nafems_t4():
    """A plate with a held edge that meets a cooled one, on Voronoi cells."""
    mesh = stvem.mesh.create_voronoi(WORLD, 500, box=[(0, 0), (0.6, 1)])
    bcs = [DirichletBC(100.0, "bottom"), RobinBC(750.0, 0.0, ["right", "top"])]
    return (
        HeatProblem(conductivity=52.0, bcs=bcs),
        mesh,
        None,
        {Probe((0.6, 0.2)): (0.005, 18.25376)},
    )


@case
def quenched_billet():
    """A quarter of a square bar in water, on a mesh that is far finer than it needs to be."""
    problem = HeatProblem(
        conductivity=30.0,
        capacity=5e6,
        initial=900.0,
        bcs=[RobinBC(6000.0, 30.0, [at(0.05), at(0.05, 1)])],
    )
    times = np.array([2.0, 10, 60, 300])

    def temperature(place):
        return 30 + 870 * quenched(0, 10, 6e-6 * times / 0.05**2, place) ** 2

    answers = {
        Minimum(): (0.5, temperature(1)),
        Probe((0, 0)): (0.1, temperature(0)),
        Mean(): (0.1, temperature(None)),
    }
    return problem, block("triangle", *[lines((0.05, 80))] * 2), [0, *times], answers


@case
def laser_spot():
    """A Gaussian beam on a steel half space, in a cell that is ten times as wide as the beam."""
    radius, conductivity, capacity = 2e-4, 20.0, 4e6
    peak = 20 / (np.pi * radius**2)
    beam = NeumannBC(lambda x, t: peak * np.exp(-((x[0] / radius) ** 2)), at(0, 1))
    problem = HeatProblem(
        conductivity=conductivity, capacity=capacity, initial=20.0, bcs=[beam], symmetry="axial"
    )
    times = np.array([1e-3, 1e-2, 0.1])
    spread = np.arctan(2 * np.sqrt(conductivity / capacity * times) / radius)
    centre = 20 + peak * radius / (conductivity * np.sqrt(np.pi)) * spread
    mesh = block("quadrilateral", *[lines((0.01, 5))] * 2)
    return problem, mesh, [0, *times], {Maximum(): (1.0, centre)}


@case
def moving_torch():
    """A Gaussian source that moves along a sheet, by Green's function with its images."""
    width, diffusivity, speed = 2e-3, 1e-5, 5e-3

    def source(x, t):
        return 2e9 * np.exp(-((x[0] - 0.03 - speed * t) ** 2 + x[1] ** 2) / (2 * width**2))

    def rise(x, y, t):
        def from_the_time(s):
            variance = width**2 + 2 * diffusivity * (t - s)
            along = x - np.array([0, 0, 0.2]) - np.array([1, -1, -1]) * (0.03 + speed * s)
            squares = np.add.outer(along**2, (y - np.array([0, 0.08, -0.08])) ** 2)
            return np.exp(-squares / (2 * variance)).sum() * width**2 / variance

        return 2e9 / 4e6 * quad(from_the_time, 0, t, epsabs=1e-10, limit=200)[0]

    times = [2.0, 4.0, 6.0, 8.0]
    points = (0.05, 0.0), (0.055, 0.005)
    answers = {Probe(x): (0.5, [20 + rise(*x, t) for t in times]) for x in points}
    problem = HeatProblem(conductivity=40.0, capacity=4e6, initial=20.0, source=source)
    return problem, block("triangle", lines((0.1, 50)), lines((0.04, 20))), [0, *times], answers


@case
def wound_cell():
    """A cylindrical battery that conducts far better along its axis, and cools after a charge."""
    problem = HeatProblem(
        conductivity=np.diag([0.8, 25.0]),
        capacity=2.5e6,
        initial=60.0,
        bcs=[RobinBC(50.0, 20.0, at(0.01)), RobinBC(2000.0, 20.0, at(0.07, 1))],
        symmetry="axial",
    )
    times = np.array([5.0, 60, 300])

    def temperature(radius, height):
        across = quenched(1, 50 * 0.01 / 0.8, 0.8 / 2.5e6 * times / 0.01**2, radius)
        return 20 + 40 * across * quenched(0, 2000 * 0.07 / 25, 1e-5 * times / 0.07**2, height)

    answers = {Maximum(): (0.02, temperature(0, 0)), Minimum(): (0.02, temperature(1, 1))}
    mesh = stvem.mesh.create_voronoi(WORLD, 400, box=[(0, 0), (0.01, 0.07)])
    return problem, mesh, [0, *times], answers


@case
def hot_wire():
    """A line source in a large sample, and a thermometer beside it."""
    problem = HeatProblem(
        conductivity=1.5,
        capacity=2e6,
        initial=20.0,
        point_sources=[stvem.PointSource(30.0, (0.101, 0.097))],
    )
    times = np.array([30.0, 120, 600])
    rise = 30 / (6 * np.pi) * exp1(0.006**2 / (3e-6 * times))
    mesh = block("triangle", *[lines((0.2, 30))] * 2)
    return problem, mesh, [0, *times], {Probe((0.107, 0.097)): (0.005, 20 + rise)}


@case
def melting_strip():
    """A flat front that crosses triangles, with Neumann's solution."""
    problem = HeatProblem(
        conductivity=0.2,
        capacity=1.8e6,
        latent_heat=stvem.PhaseChange(1.6e8, 39.95, 40.05),
        initial=20.0,
        bcs=[DirichletBC(80.0, at(0))],
    )
    data = 80, 40, 20, 1.6e8, (0.2, 1.8e6), (0.2, 1.8e6)
    answers = {Probe((x, 0.004)): (0.3, neumann(x, 3600.0, *data)) for x in (0.008, 0.025)}
    return problem, block("triangle", lines((0.1, 50)), lines((0.01, 5))), [0, 3600], answers
