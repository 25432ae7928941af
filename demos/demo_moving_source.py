# %% [markdown]
# # A moving heat source
#
# A hot spot circles once through a square of 2,000 Voronoi cells. The solution is known, so the
# script can print its error. Run it with `./run demo`, or with `./run demo -n 2` on two ranks.
#
# ![The temperature at the end](../docs/images/moving_source.png)

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

conductivity, sharpness = 0.01, 100.0


def offset(x, t):
    return x[:2] - (0.5 + 0.2 * np.array([[np.cos(2 * np.pi * t)], [np.sin(2 * np.pi * t)]]))


def exact(x, t):
    dx, dy = offset(x, t)
    return np.exp(-sharpness * (dx * dx + dy * dy))


def gradient(x, t):
    return -2 * sharpness * offset(x, t) * exact(x, t)


def source(x, t):
    dx, dy = offset(x, t)
    drift = 0.4 * np.pi * (np.cos(2 * np.pi * t) * dy - np.sin(2 * np.pi * t) * dx)
    exponent = -sharpness * (dx * dx + dy * dy)
    return 2 * sharpness * (drift + 2 * conductivity * (1 + exponent)) * np.exp(exponent)


# %% [markdown]
# The problem knows no mesh, and the space knows no physics.

# %%
problem = stvem.HeatProblem(
    conductivity=conductivity,
    source=source,
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)
mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 2000)
V = stvem.SlabSpace(mesh, degree=2, scheme="enhanced")
u = stvem.solve(problem, V, np.linspace(0, 1, 41))

# %% [markdown]
# Open `results/moving_source.pvd` in ParaView to see the spot move.

# %%
errors = stvem.errors(u, exact, gradient, quadrature_degree=7)
stvem.io.VTKWriter("results/moving_source.pvd", times=np.linspace(0, 1, 21)).write(u)
stvem.plot.solution(u, path="results/moving_source.png")
if mesh.comm.rank == 0:
    print(mesh, u, sep="\n")
    print(f"error in L2: {errors.l2:.2e}, in energy: {errors.energy:.2e}")
    print("wrote results/moving_source.png and results/moving_source.pvd")
