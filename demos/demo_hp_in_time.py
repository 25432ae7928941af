# %% [markdown]
# # Exponential convergence for a singular solution
#
# This demo shows how to
#
# - grade the knots towards the initial time, and
# - give each slab a space of its own, here with a rising degree.
#
# Run it with `python demo_hp_in_time.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The mesh and the errors](../docs/images/demos/hp_in_time.png)
#
# ## Equation and problem definition
#
# We solve $\partial_t u - \partial_x^2 u = f$ for $0 < x < 1$ and $0 < t < 1$, with zero initial
# and boundary values and the solution
#
# $$
# u = t^\alpha \sin(\pi x) , \qquad \alpha = 0.55 .
# $$
#
# Its time derivative is unbounded at the start. This singularity limits uniform refinement to the
# order
# $\alpha + 1/2$ in the energy error, whatever the degree. On geometric knots, with a degree that
# rises from slab to slab, the error falls exponentially in a root of the number of unknowns.
#
# ## Implementation
#
# The source is unbounded at $t = 0$ too. The solver never evaluates it there.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
alpha = 0.55


def exact(x, t):
    return t**alpha * np.sin(np.pi * x[0])


def gradient(x, t):
    return t**alpha * np.pi * np.cos(np.pi * x[0])


problem = stvem.HeatProblem(
    source=lambda x, t: (alpha / t + np.pi**2) * exact(x, t), bcs=[stvem.DirichletBC(0.0)]
)

# %% [markdown]
# The uniform runs have degree 2, and as many slabs as cells. For each run, we record the number of
# unknowns and the energy error.

# %%
uniform = []
for n in (4, 8, 16, 32, 64):
    mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, n))
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 2), np.linspace(0, 1, n + 1))
    uniform.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# The runs with geometric knots all have four cells. `graded_times` puts each knot at a fifth of the
# next, and `solve` takes a list with one space for each slab. The tiny first slab has degree 1, and
# the long last one, on which the solution is smooth, has the highest degree.

# %%
mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, 4))
geometric = []
for slabs in range(2, 11):
    spaces = [stvem.SlabSpace(mesh, degree) for degree in range(1, slabs + 1)]
    u = stvem.solve(problem, spaces, stvem.graded_times(0, 1, slabs, ratio=0.2))
    geometric.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# We draw the last space-time mesh, with a logarithmic time axis, beside the errors. All ranks take
# part in drawing the mesh, and rank 0 gets the picture.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
stvem.plot.spacetime(u, ax=left)
if comm.rank == 0:
    left.set_yscale("symlog", linthresh=u.times[1])
    for label, runs in {"uniform, degree 2": uniform, "geometric": geometric}.items():
        unknowns, errors = np.transpose(runs)
        print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        stvem.plot.convergence(
            unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=right
        )
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/hp_in_time.png", dpi=110)
