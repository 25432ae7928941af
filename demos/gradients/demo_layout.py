# %% [markdown]
# # The layout of a conductor
#
# This demo shows how to
#
# - make a DOLFINx function the parameter of a problem, within UFL,
# - get the derivative by its value in each of thousands of cells from one more solve, and
# - optimise a layout with that gradient.
#
# Run it with `python demo_layout.py`, also under `mpiexec`. It takes about half a minute, and
# writes a picture to `results/`.
#
# ![The copper, the temperature, and the fall of its mean](../../docs/images/gradients/layout.png)
#
# ## Equation and problem definition
#
# A board of 10 × 10 cm generates 200 kW/m³, and a tenth of its left edge is held at 20 °C. It
# conducts with 4 W/(m K), and we may replace a quarter of it by copper, with 400 W/(m K). Where
# shall the copper go, for the least mean temperature in the steady state?
#
# Each cell has a share $\rho$ of copper, and the conductivity
#
# $$
# \kappa = 4 + 396 \, \rho^3 .
# $$
#
# The cube makes a mixture conduct poorly for its cost, so the best layout has little of it.
#
# ## Implementation
#
# The shares are a function with one value for each cell. The optimiser sees them as an image, which
# all ranks hold.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

import dolfinx_stvem as stvem

SIDE, COPPER = 0.1, 0.25
CELLS = 80
ITERATIONS = 60
comm = MPI.COMM_WORLD

board = dolfinx.mesh.create_rectangle(
    comm, [[0, 0], [SIDE, SIDE]], [CELLS, CELLS], dolfinx.mesh.CellType.quadrilateral
)
shares = dolfinx.fem.Function(dolfinx.fem.functionspace(board, ("DG", 0)), name="copper")
centres = shares.function_space.tabulate_dof_coordinates()
columns, rows = (centres[:, :2].T * CELLS / SIDE).astype(int)
owned = slice(shares.function_space.dofmap.index_map.size_local)


def sink(x):
    return np.isclose(x[0], 0) & (abs(x[1] - SIDE / 2) < 0.051 * SIDE)


problem = stvem.HeatProblem(
    conductivity=stvem.from_ufl(4 + 396 * shares**3),
    source=2e5,
    bcs=[stvem.DirichletBC(20.0, sink)],
)
V = stvem.SlabSpace(stvem.mesh.from_dolfinx(board), degree=0, scheme="tensor")


def as_image(values):
    """Gather one value of each cell on all ranks. Ghosts repeat their owners, and are left out."""
    image = np.zeros((CELLS, CELLS))
    image[rows[owned], columns[owned]] = values[owned]
    return comm.allreduce(image)


# %% [markdown]
# The optimiser changes an image, the design. The shares are a blurred copy of it, so that no branch
# is thinner than a few cells. This filter is its own transpose, so it also takes the gradient by
# the shares to that by the design.


# %%
def blurred(image):
    return gaussian_filter(image, sigma=0.8)


def solve_with_gradient(design):
    shares.x.array[:] = blurred(design)[rows, columns]
    u = stvem.solve_steady(problem, V)
    (slopes,) = stvem.gradient(u, stvem.Mean(), [shares])
    return u, blurred(as_image(slopes))


# %% [markdown]
# At the optimum, more copper gains equally much in all cells that have a mixture. The method of
# optimality criteria moves copper to where it gains more than a Lagrange multiplier. A root finder
# chooses that multiplier such that the total of copper stays.


# %%
def improved(design, slopes):
    gains = np.maximum(slopes / slopes.min(), 0)

    def updated(logarithm):
        wanted = design * np.sqrt(gains / np.exp(logarithm))
        return wanted.clip(design - 0.2, design + 0.2).clip(1e-3, 1)

    return updated(brentq(lambda logarithm: updated(logarithm).mean() - COPPER, -60, 5))


design = np.full((CELLS, CELLS), COPPER)
means = []
for _ in range(ITERATIONS):
    u, slopes = solve_with_gradient(design)
    means.append(u.value(stvem.Mean()))
    design = improved(design, slopes)
copper, temperature = as_image(shares.x.array), as_image(u.eval(centres))

# %% [markdown]
# The copper forms a tree, which grows from the sink.

# %%
if comm.rank == 0:
    print(f"the mean temperature has fallen from {means[0]:.1f} °C to {means[-1]:.1f} °C")
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axes, image, colours, label in (
        (left, copper, "Oranges", "share of copper"),
        (middle, temperature, "inferno", "temperature in °C"),
    ):
        shown = axes.imshow(image, colours, origin="lower", extent=[0, 100 * SIDE] * 2)
        figure.colorbar(shown, label=label)
        axes.set(xlabel="cm", ylabel="cm")
    right.plot(means)
    right.set(xlabel="iteration", ylabel="mean temperature in °C", ylim=(20, None))
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/layout.png", dpi=120)
