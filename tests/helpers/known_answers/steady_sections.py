"""Steady cases in two dimensions."""

import dolfinx
import meshes
import numpy as np
from meshes import WORLD
from round_parts import generate, model_to_mesh, modeller

import dolfinx_stvem as stvem
from dolfinx_stvem import (
    Contact,
    DirichletBC,
    HeatProblem,
    Maximum,
    Mean,
    NeumannBC,
    Power,
    Probe,
    RobinBC,
    of_temperature,
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import layered, patch_modes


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
def checkerboard():
    """Four squares of two materials, as a cellwise Function. They conduct as the geometric mean."""
    mesh = block("triangle", *[lines((1, 24))] * 2)
    conductivity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    conductivity.interpolate(lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), 9.0, 1.0))
    bcs = [DirichletBC(10.0, at(0)), DirichletBC(0.0, at(1))]
    return HeatProblem(conductivity=conductivity, bcs=bcs), mesh, None, {Power(at(0)): (0.1, 30)}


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


@case
def iso_10211_case_1():
    """Half of a square column with one warm side, so that the temperature jumps at a corner."""
    waves = np.pi / 2 * np.arange(1, 800, 2)

    def temperature(x, y):
        heights = np.exp(waves * (y - 2)) * np.expm1(-2 * waves * y) / np.expm1(-4 * waves)
        return 40 * np.sum(np.sin(waves * x) * heights / waves)

    bcs = [DirichletBC(20.0, at(2, 1)), DirichletBC(0.0, [at(0), at(0, 1)])]
    points = [(x, y) for x in (0.25, 0.5, 1.0) for y in (0.5, 1.25, 1.75)]
    answers = {Probe(x): (0.002, temperature(*x)) for x in points}
    return HeatProblem(bcs=bcs), block("quadrilateral", lines((1, 4)), lines((2, 8))), None, answers


@case
def eccentric_cable():
    """A conductor off the centre of its sheath, on curved triangles from Gmsh."""
    with modeller(0.06, ElementOrder=2) as gmsh:
        occ = gmsh.model.occ
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.6, 0, 0, 0.3, 0.3))])
        generate(gmsh.model, 2)
        mesh = model_to_mesh(gmsh.model, WORLD, 0, gdim=2)

    def conductor(x):
        return np.hypot(x[0] - 0.6, x[1]) < 0.301

    problem = HeatProblem(conductivity=0.25, bcs=[DirichletBC(90.0, conductor), DirichletBC(30.0)])
    flow = 0.25 * 60 * 2 * np.pi / np.arccosh((1 + 0.3**2 - 0.6**2) / 0.6)
    return problem, mesh, None, {Power(conductor): (0.02, flow)}


@case
def delamination():
    """An open crack across a heat flow, as a contact that conducts nothing."""

    def field(x, t=0.0):
        z = x[0] + 1j * x[1]
        return 50 + 100 * (np.sqrt(z - 0.2) * np.sqrt(z + 0.2)).imag

    def crack(x):
        return at(0, 1)(x) & (abs(x[0]) < 0.2 + 1e-9)

    grid = np.linspace(-0.5, 0.5, 21)
    mesh = block("triangle", grid, grid, materials=lambda x: 1 + (x[1] > 0))
    answers = {
        Mean(facets=crack, cells=2): (0.02, 50 + 5 * np.pi),
        Probe((0.22, 0.01)): (0.02, field((0.22, 0.01))),
    }
    return HeatProblem(bcs=[DirichletBC(field), Contact(0.0, crack)]), mesh, None, answers


@case
def graded_coating():
    """A conductivity that grows tenfold through a coating, under an uneven temperature."""
    growth, wave = np.log(10) / 1e-3, np.pi / 4e-3
    root = np.hypot(growth / 2, wave)
    problem = HeatProblem(
        conductivity=lambda x: 2 * np.exp(growth * x[1]),
        bcs=[
            DirichletBC(lambda x, t: 1200 + 200 * np.cos(wave * x[0]), at(0, 1)),
            DirichletBC(800.0, at(1e-3, 1)),
        ],
    )
    y = 2e-4
    mean = 800 + 400 * (np.exp(-growth * y) - 0.1) / 0.9
    swing = 200 * np.exp(-growth * y / 2) * np.sinh(root * (1e-3 - y)) / np.sinh(root * 1e-3)
    answers = {
        Probe((0, y)): (0.05, mean + swing),
        Mean(facets=at(y, 1)): (0.05, mean),
        Power(at(0, 1)): (1.0, 4e-3 * 2 * growth * 400 / 0.9),
    }
    return problem, block("quadrilateral", lines((4e-3, 60)), lines((1e-3, 20))), None, answers


@case
def iso_10211_case_2():
    """A roof with an aluminium profile. The digits are those of cubic elements on a graded mesh."""

    def materials(points):
        x, y = 1e3 * points[:2]
        metal = (y < 1.5) | (x < 1.5) | ((x < 15) & (y > 35))
        return np.select([y > 41.5, (y > 36.5) & (x < 15), (y < 36.5) & metal], [2, 3, 4], 1)

    problem = HeatProblem(
        conductivity={1: 0.029, 2: 1.15, 3: 0.12, 4: 230.0},
        bcs=[RobinBC(1 / 0.11, 20.0, at(0, 1)), RobinBC(1 / 0.06, 0.0, at(0.0475, 1))],
    )
    grid = 1e-3 * np.array([0, 1.5, 15, 500]), 1e-3 * np.array([0, 1.5, 35, 36.5, 41.5, 47.5])
    values = {(0, 0.0475): 7.0642, (0.015, 0.0415): 6.2723, (0, 0): 16.7672}
    answers = {Probe(x): (0.01, value) for x, value in values.items()}
    answers[Power(at(0, 1))] = 0.01, 9.4914
    return problem, block("quadrilateral", *grid, materials=materials), None, answers
