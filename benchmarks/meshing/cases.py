"""Read the OpenFOAM cases that are given as arguments, and compare the meshes with checkMesh.

Meshes of up to 7,000 cells also take a patch test.
"""

import re
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from support import openfoam as foam

import dolfinx_stvem as stvem

LARGEST_SOLVED = 7000


def patch_error(mesh):
    """The error of a linear temperature that varies by about 1, in all pieces of the cells."""
    x = mesh.background.geometry.x
    slope = np.array([1, 0.7, -0.4]) / np.ptp(x, axis=0).max()

    def linear(points, t=0):
        return slope @ (points - x[:1].T)

    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(linear)])
    u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 0, scheme="tensor")).to_function()
    return np.abs(u.x.array - linear(u.function_space.tabulate_dof_coordinates().T)).max()


if len(sys.argv) < 2 or not foam.is_available():
    sys.exit("Give some cases, with OpenFOAM's programs on the PATH.")
for case in map(Path, sys.argv[1:]):
    report = foam.run(case, "checkMesh", "-constant", "-noZero", "-time", "none")
    volume = float(re.search(r"Total volume = (\S+)\. ", report)[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        mesh = stvem.io.read_mesh(MPI.COMM_SELF, case / "constant")
    patch = f"{patch_error(mesh):.0e}" if mesh.num_cells <= LARGEST_SOLVED else "not run"
    print(
        f"{case.name}: checkMesh {'passes' if 'Mesh OK' in report else 'fails'}; {mesh.num_cells} "
        f"cells; volume differs by {abs(mesh.volumes.sum() / volume - 1):.0e}; patch test {patch}",
        *(str(warning.message).partition(":")[0] for warning in caught),
        sep="; ",
        flush=True,
    )
