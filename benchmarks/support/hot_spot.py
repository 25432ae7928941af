"""The moving hot spot: a Gaussian that circles once in the unit square, with zero boundary data.

Each contestant returns its seconds, and its relative L2 error at t = 1. The clock runs from making
the mesh to the last step. Compiled forms are reused.
"""

from functools import cache
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import dolfinx_stvem as stvem
from support.measure import grid
from support.stepping import JIT_OPTIONS, integrate

CONDUCTIVITY = 0.01
SHARPNESS = 1 / (2 * 0.05**2)
RADIUS = 0.2


def offsets(x, t, lib):
    a, b = RADIUS * lib.cos(2 * np.pi * t), RADIUS * lib.sin(2 * np.pi * t)
    return a, b, x[0] - (0.5 + a), x[1] - (0.5 + b)


def exact(x, t, lib=np):
    """``lib`` provides exp, sin and cos: NumPy, UFL or NGSolve."""
    _, _, dx, dy = offsets(x, t, lib)
    return lib.exp(-SHARPNESS * (dx * dx + dy * dy))


def source(x, t, lib=np):
    a, b, dx, dy = offsets(x, t, lib)
    exponent = -SHARPNESS * (dx * dx + dy * dy)
    drift, decay = 4 * np.pi * SHARPNESS, 4 * CONDUCTIVITY * SHARPNESS
    return lib.exp(exponent) * ((drift * a) * dy - (drift * b) * dx + decay * (1 + exponent))


def final_error(u):
    """The relative L2 error of a DOLFINx function at t = 1."""
    reference = exact(ufl.SpatialCoordinate(u.function_space.mesh), 1.0, ufl)
    dx = ufl.dx(metadata={"quadrature_degree": 36})
    gap, size = (fem.assemble_scalar(fem.form(g**2 * dx)) for g in (u - reference, reference))
    return np.sqrt(gap / size)


def squares(cells):
    return stvem.mesh.from_dolfinx(grid("quadrilateral", cells))


def voronoi(cells):
    return stvem.mesh.create_voronoi(MPI.COMM_WORLD, cells)


def tensor(make_mesh, degree, cells, time_degree, steps):
    """This package, with its default solver."""
    start = perf_counter()
    problem = stvem.HeatProblem(
        conductivity=CONDUCTIVITY,
        source=source,
        initial=lambda x: exact(x, 0.0),
        bcs=[stvem.DirichletBC(0.0)],
    )
    V = stvem.SlabSpace(make_mesh(cells), degree, scheme="tensor", time_degree=time_degree)
    for slab in stvem.march(problem, V, np.linspace(0, 1, steps + 1), progress=False):
        last = slab
    return perf_counter() - start, final_error(last.to_function(1))


@cache
def compiled_forms(degree):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", "quadrilateral", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    t, weight = ufl.Constant(domain), ufl.Constant(domain)
    dx = ufl.dx(metadata={"quadrature_degree": 2 * degree})
    forms = [
        (u * v * dx, []),
        ((u * v + weight * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx, [weight]),
        (source(x, t, ufl) * v * dx, [t]),
    ]
    return [(fem.compile_form(MPI.COMM_SELF, f, jit_options=JIT_OPTIONS), c) for f, c in forms]


def lagrange(tableau, degree, cells, steps):
    """DOLFINx on squares, with PETSc's LU factorisation, which beats MUMPS here."""
    compiled = compiled_forms(degree)
    start = perf_counter()
    mesh = grid("quadrilateral", cells)
    V = fem.functionspace(mesh, ("Lagrange", degree))
    t, weight = fem.Constant(mesh, 0.0), fem.Constant(mesh, tableau[0, 0] / steps * CONDUCTIVITY)
    m, a, f = (
        fem.create_form(form, [V] * rank, mesh, {}, {}, dict.fromkeys(constants, value))
        for (form, constants), rank, value in zip(
            compiled, (2, 2, 1), (None, weight, t), strict=True
        )
    )
    mesh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    M = petsc.assemble_matrix(m)
    A = petsc.assemble_matrix(a, [fem.dirichletbc(0.0, boundary, V)])
    u = fem.Function(V)
    u.interpolate(lambda x: exact(x, 0.0))

    def load(time):
        t.value = time
        return fem.assemble_vector(np.zeros(u.x.array.size), f)

    times = np.linspace(0, 1, steps + 1)
    u.x.array[:] = integrate(tableau, times, u.x.array, M, A, load, "petsc", boundary)
    return perf_counter() - start, final_error(u)
