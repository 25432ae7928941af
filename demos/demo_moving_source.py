# %% [markdown]
# # A moving heat source
#
# This demo shows how to
#
# - state a heat problem whose source and boundary values depend on time,
# - solve it on a mesh of Voronoi cells, and
# - measure the error, draw the result and write it for ParaView.
#
# Run it with `python demo_moving_source.py`, also under `mpiexec`. In the checkout, `./run demo`
# does the same. It writes its files to `results/`.
#
# ![The temperature at the end](../docs/images/demos/moving_source.png)
#
# ## Equation and problem definition
#
# On the unit square and for $0 < t < 1$, we solve
#
# $$
# \partial_t u - \kappa \Delta u = f , \qquad \kappa = 0.01 .
# $$
#
# The source $f$, the initial value and the boundary values are chosen so that the solution is the
# hot spot
#
# $$
# u = e^{-a |x - m(t)|^2} , \qquad a = 100 ,
# $$
#
# whose centre $m$ goes once around a circle of radius 0.2.
#
# ## Implementation
#
# Data are ordinary functions. As in DOLFINx, they get their points as an array `x` of the shape
# `(3, n)`, and those that depend on time also get `t`.

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

conductivity = 0.01
sharpness = 100.0


def offset(x, t):
    """Return x - m(t)."""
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
# A `HeatProblem` describes the physics, and is independent of the mesh. The capacity is 1 by
# default, and a condition without `where` holds on the whole boundary.

# %%
problem = stvem.HeatProblem(
    conductivity=conductivity,
    source=source,
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)

# %% [markdown]
# A `SlabSpace` describes the discretisation, and is independent of the physics. With the tensor
# scheme, degree 2 gives a cubic temperature in each cell, and the degree in time is chosen
# separately. `solve` takes the knots in time, here for 20 slabs, and keeps the solution on all
# slabs.

# %%
mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 2000)
V = stvem.SlabSpace(mesh, degree=2, scheme="tensor", time_degree=3)
u = stvem.solve(problem, V, np.linspace(0, 1, 21))

# %% [markdown]
# The errors are norms over space and time. The solution is defined at all times, so the series for
# ParaView need not follow the knots. Open `results/moving_source.pvd` to see the spot move. All
# ranks must make these calls, and only the printing is left to rank 0.

# %%
errors = stvem.errors(u, exact, gradient)
stvem.io.VTKWriter("results/moving_source.pvd", times=np.linspace(0, 1, 21), digits=6).write(u)
stvem.plot.solution(u, path="results/moving_source.png")
if mesh.comm.rank == 0:
    print(mesh, u, sep="\n")
    print(f"error in L2: {errors.l2:.2e}, in energy: {errors.energy:.2e}")
    print("wrote results/moving_source.png and results/moving_source.pvd")
