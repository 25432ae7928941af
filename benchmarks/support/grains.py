"""A thousand grains of random conductivity, heated from the left. The clock starts from the mesh.

Each contestant returns its seconds, and the relative L2 error of the grains' means at the end.
"""

import warnings
from functools import cache
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import locate_entities_boundary, meshtags

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap
from support.stepping import JIT_OPTIONS, SDIRK, integrate

END = 0.1


def inflow(t):
    return np.sin(7.5 * np.pi * t) ** 2


@cache
def polycrystal():
    """The mesh, the grain of each tetrahedron of its background, and the conductivity."""
    mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 1000, dim=3, lloyd=3)
    grains = unwrap(mesh).polytopes
    conductivity = fem.Function(fem.functionspace(mesh.background, ("DG", 0)))
    conductivity.x.array[:] = 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, 1000)[grains]
    return mesh, grains, conductivity


def means(u):
    """The mean of a DOLFINx function over each grain."""
    mesh, grains, conductivity = polycrystal()
    form = fem.form(u * ufl.TestFunction(conductivity.function_space) * ufl.dx)
    return np.bincount(grains, fem.assemble_vector(form).array) / mesh.volumes


def error(u):
    volumes = polycrystal()[0].volumes
    return np.sqrt(volumes @ (means(u) - reference()) ** 2 / (volumes @ reference() ** 2))


@cache
def reference():
    """Cubic elements, which are within 6e-4 of quartic ones."""
    return means(solve_lagrange(3, SDIRK[4], 10)[1])


def tensor(degree, time_degree, digits, steps):
    """This package, whose multigrid solver stops after some digits."""
    mesh, _, conductivity = polycrystal()
    start = perf_counter()
    heater = stvem.NeumannBC(lambda x, t: inflow(t), "left")
    problem = stvem.HeatProblem(conductivity=conductivity, bcs=[heater])
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    times, options = np.linspace(0, END, steps + 1), {"ksp_rtol": 10.0**-digits}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab
        for slab in stvem.march(problem, V, times, petsc_options=options, progress=False):
            last = slab
    return perf_counter() - start, error(last.to_function(END))


def lagrange(degree, order, steps):
    """DOLFINx on the tetrahedra, with SDIRK of an order. MUMPS is ten times as fast as CG here."""
    seconds, u = solve_lagrange(degree, SDIRK[order], steps)
    return seconds, error(u)


def solve_lagrange(degree, tableau, steps):
    mesh, _, conductivity = polycrystal()
    background = mesh.background
    start = perf_counter()
    V = fem.functionspace(background, ("Lagrange", degree))
    left = locate_entities_boundary(background, 2, lambda x: np.isclose(x[0], 0))
    ds = ufl.Measure("ds", background, subdomain_data=meshtags(background, 2, np.sort(left), 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight = fem.Constant(background, tableau[0, 0] * END / steps)
    mass = u * v * ufl.dx
    conduction = weight * conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    paused = perf_counter()
    m, a, f = fem.form([mass, mass + conduction, v * ds(1)], jit_options=JIT_OPTIONS)
    start += perf_counter() - paused

    M = petsc.assemble_matrix(m)
    A = petsc.assemble_matrix(a)
    heater = fem.assemble_vector(f).array
    u = fem.Function(V)
    times = np.linspace(0, END, steps + 1)
    u.x.array[:] = integrate(tableau, times, u.x.array, M, A, lambda t: inflow(t) * heater, "mumps")
    return perf_counter() - start, u
