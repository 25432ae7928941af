"""Diagonally implicit Runge-Kutta steps for DOLFINx, with one factorisation."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from petsc4py import PETSc

#: Alexander's L-stable, stiffly accurate methods of the orders 2 and 3.
_G2 = 1 - 0.5**0.5
_G3 = 0.435866521508459
SDIRK2 = np.array([[_G2, 0], [1 - _G2, _G2]])
SDIRK3 = np.array(
    [
        [_G3, 0, 0],
        [(1 - _G3) / 2, _G3, 0],
        [-1.5 * _G3**2 + 4 * _G3 - 0.25, 1.5 * _G3**2 - 5 * _G3 + 1.25, _G3],
    ]
)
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
SDIRK = {2: SDIRK2, 3: SDIRK3, 4: SDIRK4}

#: The implicit midpoint rule, which is Crank-Nicolson with the source taken at half steps.
CRANK_NICOLSON = np.array([[1 / 2]])

JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def factorise(A, package):
    """Factorise by PETSc's LU, which has the fastest solves, or by the Cholesky of MUMPS."""
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(A)
    if package == "mumps":
        A.setOption(PETSc.Mat.Option.SPD, True)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    else:
        pc.setType("lu")
        pc.setFactorOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    pc.setUp()
    return pc


def integrate(tableau, times, u, M, A, load, package, held=()):
    """Return the coefficients after some equal steps. A stage costs one product and one solve.

    Args:
        tableau: The Butcher matrix, with the diagonal γ.
        times: The knots.
        u: The coefficients at the start.
        M: The mass matrix, which is used up.
        A: The matrix ``M + γ τ K``, which is used up.
        load: It returns the load vector at a time.
        package: The package that factorises.
        held: The unknowns that stay zero.
    """
    tau = times[1] - times[0]
    gamma = tableau[0, 0]
    held = np.array(held, dtype=int)
    slopes = np.empty((len(tableau), len(u)))
    with ExitStack() as cleanup:
        M.assemble()
        A.assemble()
        pc = factorise(A, package)
        x, b = A.createVecs()
        for owned in (M, A, pc, x, b):
            cleanup.callback(owned.destroy)
        for t in times[:-1]:
            for i, row in enumerate(tableau):
                known = u + row[:i] @ slopes[:i]
                x.array[:] = known
                M.mult(x, b)
                b.array[:] += gamma * tau * load(t + row.sum() * tau)
                b.array[held] = 0
                pc.apply(b, x)
                slopes[i] = (x.array_r - known) / gamma
            u = x.array_r.copy() if len(tableau) > 1 else u + slopes[0]
    return u


def probe(u, points):
    """Evaluate a DOLFINx function at points of the domain."""
    domain = u.function_space.mesh
    tree = geometry.bb_tree(domain, domain.topology.dim)
    midpoints = geometry.create_midpoint_tree(
        domain, domain.topology.dim, np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    )
    return u.eval(points, geometry.compute_closest_entity(tree, midpoints, domain, points))[:, 0]
