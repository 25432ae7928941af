"""Cases in two dimensions."""

import dolfinx
import meshes
import numpy as np
from meshes import WORLD
from scipy.integrate import quad

import dolfinx_stvem as stvem
from dolfinx_stvem import (
    DirichletBC,
    HeatProblem,
    Maximum,
    Mean,
    Minimum,
    NeumannBC,
    Power,
    Probe,
    RobinBC,
    of_temperature,
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import layered, patch_modes, quenched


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
def chimney():
    """A quarter of a square duct in a square twice as wide, with its exact shape factor."""
    points = [(x, y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)]
    mesh = stvem.mesh.create_polytopal(WORLD, points, [[1, 2, 5, 4], [4, 5, 8, 7], [3, 4, 7, 6]])

    def flue(x):
        return x.max(axis=0) < 0.5 + 1e-9

    bcs = [DirichletBC(300.0, flue), DirichletBC(20.0, [at(1), at(1, 1)])]
    answers = {Power(flue): (0.2, 0.7 * 280 * 10.2340925694 / 4)}
    return HeatProblem(conductivity=0.7, bcs=bcs), mesh, None, answers


@case
def motz():
    """Motz's problem, where a held edge goes on as an insulated one. Its series is published."""

    def held(x):
        return (x[1] < 1e-9) & (x[0] < 1e-9)

    series = [401.1624537452, 87.6559201951, 17.2379150794, -8.0712152597, 1.4402727170]
    series += [0.3310548859, 0.2754373445, -0.0869329945, 0.0336048784]
    answers = {
        Probe((z.real, z.imag)): (0.05, (z ** (np.arange(9) + 0.5) @ series).real)
        for z in (0.02 + 0.01j, -0.2 + 0.3j)
    }
    mesh = block("triangle", np.linspace(-1, 1, 41), np.linspace(0, 1, 21))
    return HeatProblem(bcs=[DirichletBC(0.0, held), DirichletBC(500.0, at(1))]), mesh, None, answers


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
def checkerboard():
    """Four squares of two materials, as a cellwise Function. They conduct as the geometric mean."""
    mesh = block("triangle", *[lines((1, 24))] * 2)
    conductivity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    conductivity.interpolate(lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), 9.0, 1.0))
    bcs = [DirichletBC(10.0, at(0)), DirichletBC(0.0, at(1))]
    return HeatProblem(conductivity=conductivity, bcs=bcs), mesh, None, {Power(at(0)): (0.1, 30)}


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
def insulated_pipe():
    """A quarter of a steel pipe in mineral wool whose conductivity rises, on curved cells."""

    def ring(x):
        radii = np.interp(x[:, :1], [0, 0.25, 1], [0.05, 0.055, 0.115])
        return radii * np.column_stack([np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])])

    def circle(radius):
        return lambda x: abs(np.hypot(x[0], x[1]) - radius) < 1e-9

    mesh = stvem.mesh.from_dolfinx(meshes.bent("triangle", 12, 3, ring))
    mesh = mesh.with_cell_tags(lambda x: np.where(np.hypot(x[0], x[1]) < 0.055, "steel", "wool"))
    flow, outer = 60.0, 20 + 60 / (np.pi / 2 * 0.115 * 10)
    potential = 0.035 * outer + 1e-4 * outer**2 + flow / (np.pi / 2) * np.log(0.115 / 0.055)
    between = (np.sqrt(0.035**2 + 4e-4 * potential) - 0.035) / 2e-4
    inner = between + flow / (np.pi / 2 * 45) * np.log(0.055 / 0.05)
    problem = HeatProblem(
        conductivity={"steel": 45.0, "wool": of_temperature(lambda u: 0.035 + 2e-4 * u)},
        bcs=[DirichletBC(inner, circle(0.05)), RobinBC(10.0, 20.0, circle(0.115))],
    )
    answers = {Power(circle(0.05)): (0.01, flow), Mean(facets=circle(0.115)): (0.01, outer)}
    return problem, mesh, None, answers


@case
def heated_track():
    """A hot strip on a copper foil of 35 µm, over a board that conducts a thousand times less."""
    layers = [(35e-6, 390.0, 0.0), (1.6e-3, 0.3, 0.0)]
    waves, shares = patch_modes(0.05, 0, 2e-3, 200_000)
    front, _, back = layered(layers, 20.0, waves=waves)

    def track(x):
        return at(0, 1)(x) & (x[0] < 2e-3 + 1e-9)

    problem = HeatProblem(
        conductivity={1: 390.0, 2: 0.3},
        bcs=[NeumannBC(1e4, track), RobinBC(20.0, 25.0, at(1.635e-3, 1))],
    )
    grid = lines((0.05, 100)), lines((35e-6, 1), (1.635e-3, 4))
    mesh = block("triangle", *grid, materials=lambda x: 1 + (x[1] > 35e-6))
    answers = {
        Maximum(): (0.01, 25 + 1e4 * shares @ front),
        Probe((0.01, 1.635e-3)): (0.01, 25 + 1e4 * shares @ (back * np.cos(0.01 * waves))),
    }
    return problem, mesh, None, answers
