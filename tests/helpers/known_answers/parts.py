"""Cases in three dimensions."""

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
)
from known_answers.case import at, block, case, lines
from known_answers.formulas import layered, patch_modes, quenched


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
