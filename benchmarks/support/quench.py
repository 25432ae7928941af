"""A unit cube at 1 whose walls are held at 0, on the polyhedra of polyDualMesh.

The clock starts from the mesh's files. Each contestant returns its seconds, and the relative L2
error at the cells' centres at the end.
"""

import re
import shutil
import warnings
from functools import cache
from time import perf_counter

from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem
from support import openfoam as foam

END = 0.02

#: A coarse mesh has too few centres to judge a field of high degree, so these count too.
FINE = 34


def exact(points):
    odd = np.pi * np.arange(1, 40, 2)
    return (np.sin(points[..., None] * odd) @ (4 / odd * np.exp(-(odd**2) * END))).prod(axis=1)


def read_field(path, width=1):
    data = path.read_bytes()
    start = re.search(rb"internalField[^(]*?(\d+)\s*\(", data)
    return np.frombuffer(data, float, width * int(start[1]), start.end())


@cache
def cells(divisions):
    """The centres and the volumes, as OpenFOAM has them."""
    case = foam.dual_cube(divisions)
    foam.run(
        case, "postProcess", "-constant", "-noZero", "-funcs", "(writeCellCentres writeCellVolumes)"
    )
    return read_field(case / "constant/C", 3).reshape(-1, 3), read_field(case / "constant/V")


def error(values, divisions):
    centres, volumes = cells(divisions)
    u = exact(centres)
    return np.sqrt(volumes @ (values - u) ** 2 / (volumes @ u**2))


def tensor(degree, divisions, solver, digits, time_degree, steps):
    """This package, with equal steps. Multigrid solves to some digits, as the rival's PCG does."""
    options = {"ksp_rtol": 10.0**-digits} if solver == "multigrid" else None
    case = foam.dual_cube(divisions)
    start = perf_counter()
    mesh = stvem.io.read_mesh(MPI.COMM_WORLD, case)
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0, "walls")])
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first slab overshoots
        times = np.linspace(0, END, steps + 1)
        *_, last = stvem.march(
            problem, V, times, solver=solver, petsc_options=options, progress=False
        )
    seconds = perf_counter() - start
    return seconds, max(error(last.eval(cells(n)[0], END), n) for n in (divisions, FINE))


def laplacian_foam(divisions, correctors, digits, steps):
    """laplacianFoam, with PCG to some digits. The time that it takes to start does not count."""
    seconds, values = solve_foam(divisions, correctors, digits, steps)
    return seconds - start_up(), error(values, divisions)


@cache
def start_up():
    return min(solve_foam(1, 0, 1, 1)[0] for _ in range(5))


def solve_foam(divisions, correctors, digits, steps):
    case = foam.dual_cube(divisions)
    foam.set_steps(case, END, steps)
    foam.write(case, "constant/transportProperties", "DT 1;")
    walls = "boundaryField { walls { type fixedValue; value uniform 0; } }"
    field = f"dimensions [0 0 0 1 0 0 0]; internalField uniform 1; {walls}"
    foam.write(case, "0/T", field, "volScalarField")
    foam.write(
        case,
        "system/fvSolution",
        f"solvers {{ T {{ solver PCG; preconditioner DIC; tolerance 0; relTol 1e-{digits}; }} }}"
        f"SIMPLE {{ nNonOrthogonalCorrectors {correctors}; }}",
    )
    shutil.rmtree(case / str(END), ignore_errors=True)
    start = perf_counter()
    foam.run(case, "laplacianFoam")
    return perf_counter() - start, read_field(case / str(END) / "T")
