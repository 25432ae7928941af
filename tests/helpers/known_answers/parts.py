"""Cases in three dimensions."""

from pathlib import Path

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
    Probe,
    RobinBC,
    of_temperature,
    of_time,
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import driven, layered, patch_modes, quenched


def square_patch(width, side, count):
    """The cosines of a square, for a square patch in its corner.

    Returns:
        Their wave numbers, their coefficients, and their means over the patch.
    """
    waves, shares = patch_modes(width, 0, side, count)
    means = np.sinc(waves * side / np.pi)
    return np.hypot.outer(waves, waves), np.outer(shares, shares), np.outer(means, means)


def corner_of_the_front(side):
    return lambda x: (x[2] < 1e-9) & (x.max(axis=0) < side + 1e-9)


@case
def hot_spot_on_a_die():
    """A quarter of a die with a hot spot, in contact with a cooled spreader."""
    layers = [(5e-4, 130.0, 0.0), 5e4, (2e-3, 390.0, 0.0)]
    waves, shares, means = square_patch(6e-3, 1e-3, 1500)
    rises = 5e6 * shares * layered(layers, 2e4, waves=waves)[0]
    spot = corner_of_the_front(1e-3)
    problem = HeatProblem(
        conductivity={1: 130.0, 2: 390.0},
        bcs=[
            NeumannBC(5.0, spot, total=True),
            Contact(5e4, at(5e-4, 2)),
            RobinBC(2e4, 30.0, at(2.5e-3, 2)),
        ],
    )
    grid = *[lines((6e-3, 12))] * 2, lines((5e-4, 2), (2.5e-3, 4))
    mesh = block("tetrahedron", *grid, materials=lambda x: 1 + (x[2] > 5e-4))
    answers = {
        Maximum(cells=1): (0.1, 30 + rises.sum()),
        Mean(facets=spot): (0.1, 30 + (rises * means).sum()),
    }
    return problem, mesh, None, answers


@case
def quenched_brick():
    """A brick with a film on all sides, on Voronoi polyhedra."""
    half = np.array([0.04, 0.03, 0.02])
    mesh = stvem.mesh.create_voronoi(WORLD, 300, dim=3, box=[-half, half])
    problem = HeatProblem(conductivity=20.0, capacity=4e6, initial=600.0, bcs=[RobinBC(1e3, 20.0)])
    times = np.array([10.0, 40, 160])

    def temperature(*places):
        pairs = zip(half, places, strict=True)
        shares = [quenched(0, 50 * a, 5e-6 * times / a**2, place) for a, place in pairs]
        return 20 + 580 * np.prod(shares, axis=0)

    answers = {
        Probe((0, 0, 0)): (0.5, temperature(0, 0, 0)),
        Probe((0.02, 0, 0.02)): (0.5, temperature(0.5, 0, 1)),
        Mean(): (0.2, temperature(None, None, None)),
    }
    return problem, mesh, [0, *times], answers


@case
def fuel_pellet():
    """A pellet whose conductivity falls as it heats, on curved tetrahedra from Gmsh."""
    radius, mantle = 4e-3, 1
    with modeller(0.2 * radius, ElementOrder=2) as gmsh:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, radius, radius)
        generate(gmsh.model, 3)
        mesh = model_to_mesh(gmsh.model, WORLD, 0)
    problem = HeatProblem(
        conductivity=of_temperature(lambda u: 1 / (0.1 + 2.2e-4 * u)),
        source=30e3 / (np.pi * radius**2),
        bcs=[DirichletBC(420.0, mantle)],
    )
    centre = ((0.1 + 2.2e-4 * 420) * np.exp(2.2e-4 * 30e3 / (4 * np.pi)) - 0.1) / 2.2e-4
    return problem, mesh, None, {Maximum(): (0.5, centre)}


@case
def silicon_amplifier():
    """A hot spot on silicon, whose conductivity falls. Kirchhoff's potential has a series."""
    waves, shares, _ = square_patch(1e-3, 1e-4, 3000)
    potential = 2e8 * np.sum(shares * layered([(3e-4, 148.0, 0.0)], np.inf, waves=waves)[0])
    problem = HeatProblem(
        conductivity=of_temperature(lambda u: 148 * (u / 300) ** (-4 / 3)),
        bcs=[NeumannBC(2e8, corner_of_the_front(1e-4)), DirichletBC(300.0, at(3e-4, 2))],
    )
    mesh = block("hexahedron", *[lines((1e-3, 20))] * 2, lines((3e-4, 6)))
    return problem, mesh, None, {Maximum(): (0.5, 300 * (1 - potential / 900) ** -3)}


@case
def switched_resistor():
    """A resistor on a ceramic that is bonded to a plate by a thin glue, switched on and off."""
    layers = [(6e-4, 25.0, 3e6), (5e-5, 1.5, 2e6), (2e-3, 200.0, 2.4e6)]
    waves, shares, means = square_patch(6e-3, 2e-3, 100)
    patch = corner_of_the_front(2e-3)
    power = NeumannBC(of_time([0, 0.5], [4.0, 0.0], kind="step"), patch, total=True)
    problem = HeatProblem(
        conductivity={i + 1: layer[1] for i, layer in enumerate(layers)},
        capacity={i + 1: layer[2] for i, layer in enumerate(layers)},
        initial=25.0,
        bcs=[power, RobinBC(3e3, 25.0, at(2.65e-3, 2))],
    )

    def transfer(s):
        return layered(layers, 3e3, s[..., None], waves.ravel())[0] @ (shares * means).ravel()

    times = [0.1, 0.5, 1.0]
    rises = driven(transfer, times, [0, 0.5], np.array([1e6, -1e6]))
    grid = *[lines((6e-3, 9))] * 2, lines((6e-4, 2), (6.5e-4, 1), (2.65e-3, 3))
    mesh = block(
        "tetrahedron", *grid, materials=lambda x: 1 + np.searchsorted([6e-4, 6.5e-4], x[2])
    )
    return problem, mesh, [0, *times], {Mean(facets=patch): (0.1, 25 + rises)}


@case
def warped_cube():
    """A cube whose walls are suddenly held cold, on hexahedra with warped faces."""
    problem = HeatProblem(initial=100.0, bcs=[DirichletBC(0.0)])
    times = np.array([0.02, 0.05])
    answers = {
        Probe((0.5, 0.5, 0.5)): (0.2, 100 * quenched(0, np.inf, 4 * times, 0) ** 3),
        Mean(): (0.1, 100 * quenched(0, np.inf, 4 * times) ** 3),
    }
    return problem, meshes.distorted(meshes.box("hexahedron", 8)), [0, *times], answers


@case
def manifold():
    """OpenFOAM's polyhedra around two bores, with the field of a line source and a line sink."""

    def field(x, t=0.0):
        return 60 + 25 * np.log(np.hypot(x[0] - 88, x[2] - 22) / np.hypot(x[0] - 35, x[2] - 27))

    mesh = stvem.io.read_mesh(WORLD, Path(__file__).parents[3] / "demos" / "manifold")
    answers = {Probe(x): (0.02, field(x)) for x in [(55, 20, 25), (35, 10, 45), (88, 30, 8)]}
    return HeatProblem(conductivity=0.05, bcs=[DirichletBC(field)]), mesh, None, answers
