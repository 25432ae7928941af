# %% [markdown]
# # Adaptivity for incompatible data
#
# This demo shows how to
#
# - solve a problem whose initial and boundary values disagree, and
# - let `solve_adaptive` refine in space and in time, within a budget of unknowns.
#
# Run it with `python demo_incompatible.py`, also under `mpiexec`. It writes a picture to
# `results/`.
#
# ![The mesh and the errors](../docs/images/demos/incompatible.png)
#
# ## Equation and problem definition
#
# A rod starts at the temperature 1, and its ends are held at 0:
#
# $$
# \partial_t u - \partial_x^2 u = 0 , \qquad u(x, 0) = 1 , \qquad u(0, t) = u(1, t) = 0 .
# $$
#
# The solution jumps in the two lower corners of the space-time square, so uniform refinement
# converges with the order 1/4 only. The method itself needs no continuity there.
#
# ## Implementation

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import erf

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)])

# %% [markdown]
# The exact solution serves only to measure the error. It is a Fourier series, which converges
# slowly at early times. At those times, we use a sum of reflected error functions instead.

# %%
waves = np.pi * np.arange(1, 16, 2)[:, None]
mirrors = np.arange(-2, 4)[:, None]
signs = (-1.0) ** mirrors


def exact(x, t):
    if t > 0.02:
        return (4 / waves * np.sin(waves * x[0]) * np.exp(-(waves**2) * t)).sum(axis=0)
    if t > 0:
        return (signs * erf((x[0] - mirrors) / np.sqrt(4 * t))).sum(axis=0) - 1
    return 1.0


def gradient(x, t):
    if t > 0.02:
        return (4 * np.cos(waves * x[0]) * np.exp(-(waves**2) * t)).sum(axis=0)
    return (signs * np.exp(-((x[0] - mirrors) ** 2) / (4 * t))).sum(axis=0) / np.sqrt(np.pi * t)


# %% [markdown]
# The uniform runs have degree 2, and as many slabs as cells. For each run, we record the number of
# unknowns and the energy error.

# %%
uniform = []
for n in (8, 16, 32, 64, 128):
    mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, n))
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 2), np.linspace(0, 1, n + 1))
    uniform.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# The adaptive runs start from four cells and two slabs. `solve_adaptive` estimates the error
# without the exact solution, and refines until the next iteration would exceed `max_dofs`. It finds
# the two corners by itself.

# %%
mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(comm, 4))
adaptive = []
for budget in (200, 600, 2000):
    u = stvem.solve_adaptive(problem, mesh, [0, 0.5, 1], degree=2, max_dofs=budget)
    adaptive.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# We draw the last space-time mesh, with a logarithmic time axis, beside the errors. All ranks take
# part in drawing the mesh, and rank 0 gets the picture.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
stvem.plot.spacetime(u, ax=left)
if comm.rank == 0:
    left.set_yscale("symlog", linthresh=u.times[1])
    for label, runs in {"uniform": uniform, "adaptive": adaptive}.items():
        unknowns, errors = np.transpose(runs)
        print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        stvem.plot.convergence(
            unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=right
        )
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/incompatible.png", dpi=110)
