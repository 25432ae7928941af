# %% [markdown]
# # Local time steps
#
# A small source pulses rapidly in a large plate that cools slowly. Only the cells around the source
# take 8 substeps in each slab. That is as accurate as the small step everywhere, in less time.
# The errors are those of the last four pulses.
#
# ![The mesh through the source, and the errors](../docs/images/local_steps.png)

# %%
from time import perf_counter

from mpi4py import MPI

import numpy as np
from _comparison import compare

import dolfinx_stvem as stvem

kappa, sharpness, frequency = 0.001, 1000.0, 2 * np.pi * 24


def parts(x, t):
    """The slow part, the shape of the fast part, and the squared distance from the source."""
    distance = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2
    return np.exp(-2 * kappa * t) * np.cos(x[0] + x[1]), np.exp(-sharpness * distance), distance


def exact(x, t):
    slow, spot, _ = parts(x, t)
    return slow + np.sin(frequency * t) * spot


def gradient(x, t):
    slow = -np.exp(-2 * kappa * t) * np.sin(x[0] + x[1])
    return slow - 2 * sharpness * (x[:2] - 0.5) * np.sin(frequency * t) * parts(x, t)[1]


def source(x, t):
    distance = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2
    diffusion = 4 * kappa * sharpness * (1 - sharpness * distance) * np.sin(frequency * t)
    return (frequency * np.cos(frequency * t) + diffusion) * np.exp(-sharpness * distance)


problem = stvem.HeatProblem(
    conductivity=kappa,
    source=source,
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)
mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 1500)


def run(slabs, substeps):
    start = perf_counter()
    V = stvem.SlabSpace(mesh, 2, substeps=substeps)
    u = stvem.solve(problem, V, np.linspace(0, 1, slabs + 1))
    seconds = perf_counter() - start
    errors = stvem.errors(u.slabs[-slabs // 6 :], exact, gradient, quadrature_degree=5)
    return u, seconds, (u.num_dofs, errors.energy)


def near_the_source(count):
    return lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.075, count, 1)


everywhere = [run(24 * count, 1)[1:] for count in (1, 2, 8)]
local = [run(24, near_the_source(count)) for count in (2, 4, 8)]
curves = {"global steps": [r[-1] for r in everywhere], "local steps": [r[-1] for r in local]}
compare("local_steps", local[-1][0], curves, window={"xlim": (0.2, 0.8), "ylim": (0, 0.2)})
if mesh.comm.rank == 0:
    print(f"seconds: {everywhere[-1][0]:.1f} with global steps, {local[-1][1]:.1f} with local ones")
