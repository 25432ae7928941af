"""What a gradient costs, in solves of its problem, by one parameter and by many."""

from functools import partial
from time import process_time

import numpy as np
import ufl
from dolfinx import fem
from support.measure import grid, say

import dolfinx_stvem as stvem


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def linear(domain):
    """A problem whose data are all parameters. Three of them have a value for each cell or node."""
    constant = partial(fem.Constant, domain)
    film, ambient, inflow, power = map(constant, (5.0, 1.0, 2.0, 3.0))
    conductivity, capacity, initial = (
        fem.Function(fem.functionspace(domain, element))
        for element in (("DG", 0), ("DG", 0), ("Lagrange", 1))
    )
    for function in conductivity, capacity, initial:
        function.interpolate(lambda x: 1 + x[0] ** 2)
    x, t = ufl.SpatialCoordinate(domain), constant(0.0)
    data = {
        "conductivity": conductivity,
        "capacity": capacity,
        "initial": initial,
        "source": stvem.from_ufl(power * ufl.sin(3 * x[0] + t) ** 2, time=t),
        "bcs": [stvem.RobinBC(film, ambient, left), stvem.NeumannBC(inflow, right)],
    }
    return data, [film, ambient, inflow, power, conductivity, capacity, initial]


def uniform(domain):
    """A problem with constant data, whose solve is as cheap as it gets."""
    film, conductivity, capacity = parameters = [fem.Constant(domain, v) for v in (5.0, 1.0, 2.0)]
    data = {"conductivity": conductivity, "capacity": capacity, "source": 3.0}
    return data | {"bcs": [stvem.RobinBC(film, 0.0, left)]}, parameters


def anisotropic(domain):
    """The conductivity is a full matrix that varies within the cells."""
    data, parameters = linear(domain)
    dim = domain.topology.dim
    matrix = fem.Constant(domain, np.eye(dim) + 0.3)
    conductivity = stvem.from_ufl(matrix * data["initial"])
    return data | {"conductivity": conductivity}, [*parameters[:4], matrix, *parameters[5:]]


def with_laws(domain):
    data, parameters = linear(domain)
    law = stvem.of_temperature(lambda u: 1 + 0.3 * u**2)
    return data | {"conductivity": law}, parameters[:4] + parameters[5:]


def melting(domain):
    data, parameters = linear(domain)
    return data | {"latent_heat": stvem.PhaseChange(2.0, 1.5, 1.55)}, parameters


def seconds(run):
    start = process_time()
    run()
    return process_time() - start


def compare(name, make, cell, cells, degree, times, extreme=False, **options):
    domain = grid(cell, cells)
    data, parameters = make(domain)
    problem = stvem.HeatProblem(**data)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), degree, scheme="tensor")
    solve = partial(stvem.solve_steady, problem, V, **options)
    if times is not None:
        solve = partial(stvem.solve, problem, V, times, progress=False, **options)
    u = solve()
    quantities = [stvem.Probe([0.31] * domain.topology.dim), stvem.Mean(facets=right)]
    quantities += [stvem.Maximum()] * extreme
    gradient = partial(stvem.gradient, u, quantities, t=None if times is None else u.times)
    runs = solve, partial(gradient, parameters[:1]), partial(gradient, parameters)
    forward, *others = np.min([[seconds(run) for run in runs] for _ in range(3)], axis=0)
    one, every = others / forward
    say(f"{name:40} {forward:6.3f} s; by the film {one:4.2f}, by all parameters {every:4.2f}")


TEN = np.linspace(0, 1, 11)
CASES = {
    "steady, 8,192 triangles": (linear, "triangle", 64, 1, None),
    "10 slabs, 2,048 triangles": (linear, "triangle", 32, 1, TEN),
    "10 slabs, 4,096 squares, constant data": (uniform, "quadrilateral", 64, 1, TEN),
    "500 slabs, 10 intervals, constant data": (uniform, "interval", 10, 2, np.linspace(0, 1, 501)),
    "10 slabs, 1,296 tetrahedra": (linear, "tetrahedron", 6, 1, TEN),
    "a varying matrix, 1,296 tetrahedra": (anisotropic, "tetrahedron", 6, 1, TEN),
    "a law, 512 triangles": (with_laws, "triangle", 16, 1, TEN),
    "melting, 512 triangles": (melting, "triangle", 16, 1, TEN),
}

for name, case in CASES.items():
    compare(name, *case)
compare("a maximum too, 2,048 triangles", linear, "triangle", 32, 1, TEN, extreme=True)
compare("multigrid, 1,296 tetrahedra", linear, "tetrahedron", 6, 1, TEN, solver="multigrid")
compare("chosen steps, 2,048 triangles", linear, "triangle", 32, 1, [0, 1], tolerance=1e-3)
