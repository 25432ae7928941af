"""Finite elements with one factorisation. Each returns its seconds and its relative error at t = 1.

The clock runs from making the mesh to the last step; compiled forms are reused.
"""

from functools import cache
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from _hot_spot import CONDUCTIVITY, exact, source
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

#: Hairer and Wanner's L-stable, stiffly accurate method of order 4, with the diagonal 1/4.
SDIRK4 = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
#: The implicit midpoint rule, which is Crank-Nicolson with the source taken at half steps.
CRANK_NICOLSON = np.array([[1 / 2]])


def integrate(tableau, steps, u, mass, load, solve):
    """Diagonally implicit steps; ``solve`` inverts ``M + γ τ K``. A stage costs one product."""
    tau, gamma = 1 / steps, tableau[0, 0]
    slopes = np.empty((len(tableau), len(u)))
    for step in range(steps):
        for i, row in enumerate(tableau):
            known = u + row[:i] @ slopes[:i]
            stage = solve(mass(known) + gamma * tau * load((step + row.sum()) * tau))
            slopes[i] = (stage - known) / gamma
        u = stage if len(tableau) > 1 else u + slopes[0]
    return u


@cache
def compiled_forms(cell, degree):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(2,)))
    V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    t, weight = ufl.Constant(domain), ufl.Constant(domain)
    dx = ufl.dx(metadata={"quadrature_degree": 2 * degree})
    forms = [
        (u * v * dx, []),
        ((u * v + weight * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx, [weight]),
        (source(x, t, ufl) * v * dx, [t]),
    ]
    jit = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
    return [(fem.compile_form(MPI.COMM_SELF, form, jit_options=jit), c) for form, c in forms]


def lagrange(tableau, degree, cells, steps, cell="quadrilateral"):
    """DOLFINx with PETSc's LU factorisation, which beats the Cholesky of MUMPS here."""
    compiled = compiled_forms(cell, degree)
    start = perf_counter()
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, dolfinx.mesh.CellType[cell])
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
    M, A = petsc.assemble_matrix(m), petsc.assemble_matrix(a, [fem.dirichletbc(0.0, boundary, V)])
    M.assemble()
    A.assemble()
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(A)
    pc.setType("lu")
    pc.setFactorOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    pc.setUp()
    x, y = A.createVecs()

    def apply(operator, values):
        x.array[:] = values
        operator(x, y)
        return y.array.copy()

    def load(time):
        t.value = time
        return fem.assemble_vector(np.zeros(x.size), f)

    def solve(b):
        b[boundary] = 0
        return apply(pc.apply, b)

    u = fem.Function(V)
    u.interpolate(lambda x: exact(x, 0.0))
    u.x.array[:] = integrate(tableau, steps, u.x.array, lambda v: apply(M.mult, v), load, solve)
    seconds = perf_counter() - start
    for owned in (pc, M, A, x, y):
        owned.destroy()
    return seconds, final_error(u)


def final_error(u):
    """The relative L2 error of a DOLFINx function at t = 1."""
    reference = exact(ufl.SpatialCoordinate(u.function_space.mesh), 1.0, ufl)
    dx = ufl.dx(metadata={"quadrature_degree": 24})
    gap, size = (fem.assemble_scalar(fem.form(g**2 * dx)) for g in (u - reference, reference))
    return np.sqrt(gap / size)


def ngsolve_sdirk(degree, cells, steps):
    """NGSolve on squares, with its sparse Cholesky factorisation."""
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    ng.SetNumThreads(1)
    start = perf_counter()
    mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
    V = ng.H1(mesh, order=degree, dirichlet=".*")
    (u, v), t, x = V.TnT(), ng.Parameter(0.0), (ng.x, ng.y)
    weight = SDIRK4[0, 0] / steps * CONDUCTIVITY
    M = ng.BilinearForm(u * v * ng.dx).Assemble().mat
    A = ng.BilinearForm((u * v + weight * ng.grad(u) * ng.grad(v)) * ng.dx).Assemble().mat
    inverse = A.Inverse(V.FreeDofs(), inverse="sparsecholesky")
    f = ng.LinearForm(source(x, t, ng).Compile() * v * ng.dx)
    solution = ng.GridFunction(V)
    solution.Set(exact(x, 0.0, ng))
    given, result = M.CreateRowVector(), M.CreateRowVector()

    def apply(operator, values):
        given.FV().NumPy()[:] = values
        result.data = operator * given
        return result.FV().NumPy().copy()

    def load(time):
        t.Set(time)
        return f.Assemble().vec.FV().NumPy()

    values = solution.vec.FV().NumPy()
    values[:] = integrate(
        SDIRK4, steps, values, lambda v: apply(M, v), load, lambda b: apply(inverse, b)
    )
    seconds, reference = perf_counter() - start, exact(x, 1.0, ng)
    gap, size = (ng.Integrate(g**2, mesh, order=24) for g in (solution - reference, reference))
    return seconds, np.sqrt(gap / size)
