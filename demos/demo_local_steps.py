# %% [markdown]
# # Local time steps
#
# This demo shows how to
#
# - let some cells take several time steps within each slab, and
# - measure the error on a part of a run.
#
# Run it with `python demo_local_steps.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The mesh through the source, and the errors](../docs/images/demos/local_steps.png)
#
# ## Equation and problem definition
#
# A small source pulses 24 times in a large plate that cools slowly. On the unit square and for
# $0 < t < 1$, we solve $\partial_t u - \kappa \Delta u = f$ with $\kappa = 0.001$ and the solution
#
# $$
# u = e^{-2 \kappa t} \cos(x + y) + \sin(\omega t) \, e^{-a r^2} ,
# $$
#
# where $r$ is the distance from the centre, $a = 1000$ and $\omega = 48 \pi$. Only the cells around
# the centre need a short step. If only these cells take the short step, the result is as accurate
# as with the short step everywhere, and the run is faster.
#
# ## Implementation
#
# The slow part of the solution needs no source.

# %%
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
kappa = 0.001
sharpness = 1000.0
omega = 48 * np.pi


def r_squared(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2


def pulse(x, t):
    return np.sin(omega * t) * np.exp(-sharpness * r_squared(x))


def exact(x, t):
    return np.exp(-2 * kappa * t) * np.cos(x[0] + x[1]) + pulse(x, t)


def gradient(x, t):
    slow = -np.exp(-2 * kappa * t) * np.sin(x[0] + x[1])
    return slow - 2 * sharpness * (x[:2] - 0.5) * pulse(x, t)


def source(x, t):
    exponent = -sharpness * r_squared(x)
    diffusion = 4 * kappa * sharpness * (1 + exponent) * np.sin(omega * t)
    return (omega * np.cos(omega * t) + diffusion) * np.exp(exponent)


problem = stvem.HeatProblem(
    conductivity=kappa,
    source=source,
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)
mesh = stvem.mesh.create_voronoi(comm, 1500)


# %% [markdown]
# Each run solves with degree 2, and measures its wall time. `errors` accepts any list of slabs, and
# we pass the slabs of the last four pulses.


# %%
def run(slabs, substeps):
    """Return the solution, its seconds, and its unknowns and energy error."""
    start = perf_counter()
    V = stvem.SlabSpace(mesh, 2, substeps=substeps)
    u = stvem.solve(problem, V, np.linspace(0, 1, slabs + 1))
    seconds = perf_counter() - start
    errors = stvem.errors(u.slabs[-slabs // 6 :], exact, gradient, quadrature_degree=5)
    return u, seconds, (u.num_dofs, errors.energy)


# %% [markdown]
# With global steps, each pulse has 1, 2 or 8 slabs.

# %%
everywhere = []
for count in (1, 2, 8):
    _, global_seconds, result = run(24 * count, 1)
    everywhere.append(result)

# %% [markdown]
# With local steps, each pulse has one slab. `substeps` takes one number for each cell of this rank,
# and we choose it from the cells' centroids. The facets between cells with different steps need no
# special treatment, and heat is conserved across them.

# %%
near_the_source = r_squared(mesh.centroids.T) < 0.075**2
local = []
for count in (2, 4, 8):
    u, local_seconds, result = run(24, np.where(near_the_source, count, 1))
    local.append(result)

# %% [markdown]
# We draw a part of the last space-time mesh, over a line through the source, beside the errors. All
# ranks take part in drawing the mesh, and rank 0 gets the picture.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
stvem.plot.spacetime(u, ax=left)
if comm.rank == 0:
    left.set(xlim=(0.2, 0.8), ylim=(0, 0.2))
    for label, runs in {"global steps": everywhere, "local steps": local}.items():
        unknowns, errors = np.transpose(runs)
        print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        stvem.plot.convergence(
            unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=right
        )
    print(f"seconds: {global_seconds:.1f} with global steps, {local_seconds:.1f} with local ones")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/local_steps.png", dpi=110)
