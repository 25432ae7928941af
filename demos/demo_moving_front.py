# %% [markdown]
# # Adaptivity at a moving front
#
# This demo shows how `solve_adaptive` gives each slab a mesh of its own, which follows a feature
# through the domain.
#
# Run it with `python demo_moving_front.py`, also under `mpiexec`. It writes a picture to
# `results/`.
#
# ![The mesh and the errors](../docs/images/demos/moving_front.png)
#
# ## Equation and problem definition
#
# We solve $\partial_t u - \partial_x^2 u = f$ for $0 < x < 1$ and $0 < t < 1/4$. The source, the
# initial value and the boundary values are those of the front
#
# $$
# u = \tanh(100 \, (x - 0.4 - 0.6 \, t)) ,
# $$
#
# which is about 0.02 wide and travels from $x = 0.4$ to $x = 0.55$.
#
# ## Implementation

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
steepness = 100.0
speed = 0.6


def exact(x, t):
    return np.tanh(steepness * (x[0] - 0.4 - speed * t))


def gradient(x, t):
    return steepness * (1 - exact(x, t) ** 2)


problem = stvem.HeatProblem(
    source=lambda x, t: (2 * steepness * exact(x, t) - speed) * gradient(x, t),
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)

# %% [markdown]
# The uniform runs have degree 2, and steps as long as their cells. For each run, we record the
# number of unknowns and the energy error.

# %%
uniform = []
for n in (32, 64, 128, 256):
    mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, n))
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 2), np.linspace(0, 0.25, n // 4 + 1))
    uniform.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# The adaptive runs start from 16 cells and 4 slabs, and refine until the next iteration would
# exceed `max_dofs`. Each slab's mesh becomes fine where the front is during that slab, and the
# cells there take several substeps. The heat passes from one mesh to the next without loss.

# %%
mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, 16))
BUDGETS = 2_000, 6_000, 22_000
adaptive = []
for budget in BUDGETS:
    u = stvem.solve_adaptive(problem, mesh, np.linspace(0, 0.25, 5), degree=2, max_dofs=budget)
    adaptive.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# We draw the last space-time mesh beside the errors. All ranks take part in drawing the mesh, and
# rank 0 gets the picture.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
stvem.plot.spacetime(u, ax=left)
if comm.rank == 0:
    for label, runs in {"uniform": uniform, "adaptive": adaptive}.items():
        unknowns, errors = np.transpose(runs)
        print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        stvem.plot.convergence(
            unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=right
        )
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/moving_front.png", dpi=110)
