# %% [markdown]
# # A mesh that follows a laser
#
# This demo shows how to
#
# - let `march_adaptive` choose the mesh and the step of each slab, and
# - restart such a run from its checkpoint alone.
#
# Run it with `python demo_laser.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The temperature and the mesh at two times](../docs/images/demos/laser.png)
#
# ## Equation and problem definition
#
# A steel sheet is 100 mm wide, 50 mm high and 1 mm thick. A laser of 100 W, whose spot is 1 mm
# wide, crosses it on a wavy path in 4 s. The sheet starts at 20 °C, and its lower edge is held at
# that temperature.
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
power, thickness, radius = 100.0, 1e-3, 0.5e-3
END = 4.0


def laser(x, t):
    centre = 0.01 + 0.02 * t, 0.025 + 0.008 * np.sin(1.5 * t)
    squares = ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2
    return power / (np.pi * radius**2 * thickness) * np.exp(-np.minimum(squares, 100))


problem = stvem.HeatProblem(
    conductivity=45.0,
    capacity=3.6e6,
    source=laser,
    initial=20.0,
    bcs=[stvem.DirichletBC(20.0, lambda x: np.isclose(x[1], 0))],
)
corners = [(0, 0), (0.1, 0.05)]
sheet = dolfinx.mesh.create_rectangle(comm, corners, (8, 4), dolfinx.mesh.CellType.quadrilateral)

# %% [markdown]
# The tolerance applies to the error of the whole run in the energy norm. The squared energy norm of
# the solution itself is about the heat input per thickness, times the temperature at which the heat
# enters. We choose a tolerance of a few per cent of that norm.

# %%
options = {"tolerance": 0.03 * np.sqrt(power / thickness * END * 500), "scheme": "tensor"}
times = [0, END / 2, END]
Path("results").mkdir(exist_ok=True)

for slab in stvem.march_adaptive(problem, stvem.mesh.from_dolfinx(sheet), times, 3, **options):
    if slab.t1 == END / 2:
        stvem.io.write_checkpoint("results/laser.h5", slab)
        break
halfway = slab

# %% [markdown]
# The checkpoint holds the mesh, so the second half of the run could be done by another program, on
# another number of ranks.

# %%
start = stvem.io.read_checkpoint("results/laser.h5")
rest = stvem.solve_adaptive(problem, start.space.mesh, times, 3, start=start, **options)
heat = (rest.heat(END) - 20 * 3.6e6 * 0.1 * 0.05) * thickness
cells = [slab.space.mesh.num_cells_global for slab in rest.slabs]

# %% [markdown]
# The small cells lie at the spot and along its path ahead. Behind the spot, the mesh is coarse
# again.

# %%
figure, axes = plt.subplots(2, 1, figsize=(8, 7.4), layout="compressed")
for result, ax in zip((halfway, rest), axes, strict=True):
    stvem.plot.solution(result, label="temperature in °C", ax=ax)
if comm.rank == 0:
    print(f"{len(cells)} slabs in the second half, with {min(cells)} to {max(cells)} cells")
    print(f"The sheet has taken up {heat:.1f} of {power * END:.0f} J.")
    figure.savefig("results/laser.png", dpi=110)
