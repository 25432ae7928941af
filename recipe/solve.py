"""Solve a problem with the installed package, and compare with the exact solution."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem


def exact(x, t):
    return np.exp(-2 * np.pi**2 * t) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


problem = stvem.HeatProblem(initial=lambda x: exact(x, 0), bcs=[stvem.DirichletBC(0.0)])
V = stvem.SlabSpace(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 100), 2, scheme="tensor")
u = stvem.solve(problem, V, np.linspace(0, 0.1, 5))
error = abs(u.eval([0.3, 0.6], 0.1).item() - exact([0.3, 0.6], 0.1))
print(f"{Path(stvem.__file__).parent}: error {error:.1e}")
assert Path(stvem.__file__).is_relative_to(sys.prefix), "This is not the installed package."
assert error < 1e-4
