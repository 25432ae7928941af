"""The accuracy and the cost of laws that give matrices, or that take the place and the time."""

import warnings
from time import process_time

from mpi4py import MPI

import numpy as np
from support.measure import grid, say

import dolfinx_stvem as stvem
from dolfinx_stvem import DirichletBC, HeatProblem, SlabSpace, of_temperature

WAVE = np.array([2.0, 3.0])


def voronoi(cells):
    return stvem.mesh.create_voronoi(MPI.COMM_WORLD, cells)


def steady_error(V, matrix, conductivity):
    """A wave in an oblique direction, with its source."""

    def exact(x, t):
        return np.sin(WAVE @ x[:2] + 0.3)

    problem = HeatProblem(
        conductivity=conductivity,
        source=lambda x, t: WAVE @ matrix @ WAVE * exact(x, t),
        bcs=[DirichletBC(exact)],
    )
    return stvem.errors(stvem.solve_steady(problem, V), exact, lambda x, t: 0.0).l2


def decay_error(V, matrix, conductivity):
    """A wave along the direction that conducts least, with the flux that it has on the boundary."""
    values, axes = np.linalg.eigh(matrix)
    wave = 4 * axes[:, 0]

    def exact(x, t, phase=0.3):
        return np.sin(wave @ x[:2] + phase) * np.exp(-16 * values[0] * t)

    def inflow(axis, side):
        slope = (2 * side - 1) * values[0] * wave[axis]
        return stvem.NeumannBC(
            lambda x, t: slope * exact(x, t, 0.3 + np.pi / 2), lambda x: np.isclose(x[axis], side)
        )

    bcs = [inflow(axis, side) for axis in (0, 1) for side in (0, 1)]
    problem = HeatProblem(conductivity=conductivity, initial=lambda x: exact(x, 0), bcs=bcs)
    return stvem.errors(stvem.solve(problem, V, np.linspace(0, 0.1, 5)), exact, lambda x, t: 0.0).l2


def anisotropy():
    say("| ratio of the principal values | L2 error / that with the matrix as a constant |")
    meshes = (
        voronoi(128),
        *(
            stvem.mesh.from_dolfinx(grid(cell, n))
            for cell, n in (("quadrilateral", 11), ("triangle", 8))
        ),
    )
    spaces = [SlabSpace(m, p, scheme="tensor", time_degree=2) for m in meshes for p in (0, 1)]
    for ratio in (1, 1e2, 1e4):
        factors = []
        for axis in ([1, 0], [0.8, 0.6]):
            matrix = np.eye(2) + (ratio - 1) * np.outer(axis, axis)
            law = of_temperature([0], [matrix])
            factors += [
                error(V, matrix, law) / error(V, matrix, matrix)
                for V in spaces
                for error in (steady_error, decay_error)
            ]
        say(f"| {ratio:g} | {min(factors):.2f} to {max(factors):.2f} |")


def fronts():
    say("| conductivity | scheme | heat / that with Kirchhoff's potential |")
    mesh = voronoi(36)
    for name, k in {"0.01 + u²": lambda u: 0.01 + u * u, "100^-u": lambda u: 100**-u}.items():
        for scheme, p in (("tensor", 0), ("tensor", 1), ("standard", 2)):
            V, times = SlabSpace(mesh, p, scheme=scheme), np.linspace(0, 0.2, 21)
            with_potential, without = (
                stvem.solve(HeatProblem(conductivity=law, bcs=[DirichletBC(1.0, "left")]), V, times)
                for law in (of_temperature(k), of_temperature(lambda u, x, t, k=k: k(u)))
            )
            say(f"| {name} | {scheme} {p} | {without.heat(0.2) / with_potential.heat(0.2):.2f} |")


def costs():
    say("| law | CPU time / that of a law of the temperature alone |")
    V = SlabSpace(voronoi(400), 1, scheme="tensor")

    def seconds(name, law):
        problem = HeatProblem(
            **{name: of_temperature(law)},
            initial=lambda x: 1 + np.cos(np.pi * x[0]) * x[1] ** 2,
            source=1.0,
        )
        start = process_time()
        stvem.solve(problem, V, np.linspace(0, 0.2, 21))
        return process_time() - start

    laws = {
        ("conductivity", "k(u, x, t)"): lambda u, x, t: 1 + u * u + t * x[0],
        ("conductivity", "K(u)"): lambda u: [[1 + u * u, 0], [0, 2]],
        ("capacity", "c(u, x)"): lambda u, x, t: 1 + u * u + x[0],
        ("capacity", "c(u, x, t)"): lambda u, x, t: 1 + u * u + t * x[0],
    }
    for (name, label), law in laws.items():
        pairs = [(seconds(name, law), seconds(name, lambda u: 1 + u * u)) for _ in range(3)]
        own, plain = np.min(pairs, axis=0)
        say(f"| {label} | {own / plain:.1f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the fronts are unresolved on purpose
    anisotropy()
    fronts()
    costs()
