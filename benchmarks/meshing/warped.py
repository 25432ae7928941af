"""Facets that are not flat, with polynomials in their mean planes and with traces.

Each run is a steady state with a smooth temperature, by the direct solver. Asking for Cholesky's
method selects the traces. The meshes of polyDualMesh need OpenFOAM and Gmsh.
"""

from time import perf_counter

import numpy as np
from support import openfoam
from support.measure import WORLD, grid, say

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap


def exact(x, t=0):
    return np.sin(3 * x + 0.3).prod(axis=0)


def distorted(cell, n):
    mesh = grid(cell, n)
    x = mesh.geometry.x
    x += 0.08 * (4 * x * (1 - x)).prod(axis=1, keepdims=True) * np.cos(3 * x[:, ::-1] + range(3))
    return mesh


def solve(mesh, degree, options):
    """The L2 error, the unknowns on the facets, the entries of the matrix, and the seconds."""
    problem = stvem.HeatProblem(source=lambda x, t: 27 * exact(x), bcs=[stvem.DirichletBC(exact)])
    seconds = []
    for _ in range(3):
        start = perf_counter()
        V = stvem.SlabSpace(mesh, degree, scheme="tensor")
        state = stvem.solve_steady(problem, V, solver="direct", petsc_options=options)
        seconds.append(perf_counter() - start)
    space = unwrap(state).space
    error = stvem.errors(state, exact, 0.0).l2
    return (
        f"{error:.2e} {space.num_facet_dofs:7} {sum(space.num_entries):9.2e} {min(seconds):5.2f} s"
    )


def report(name, mesh, degrees):
    for degree in degrees:
        both = (solve(mesh, degree, options) for options in ({}, {"pc_type": "cholesky"}))
        say(f"{name:22} {mesh.num_cells_global:4} {degree:2}", *both)


say("mesh, cells, degree; error, unknowns, entries and time in mean planes; the same with traces")
if openfoam.is_available():
    report("polyDualMesh", stvem.io.read_mesh(WORLD, openfoam.dual_cube(8)), (0, 1))
    report("polyDualMesh", stvem.io.read_mesh(WORLD, openfoam.dual_cube(4)), (2,))
merged = stvem.mesh.agglomerate(distorted("tetrahedron", 8), 14, merge_facets=True)
report("merged tetrahedra", merged, (0, 1, 2))
report("warped hexahedra", stvem.mesh.from_dolfinx(distorted("hexahedron", 8)), (0, 1))
