# %% [markdown]
# # A reinforced column in a fire
#
# This demo shows how to
#
# - give a conductivity as a table over the temperature,
# - put convection and radiation on the same facets, and
# - draw isotherms.
#
# Run it with `python demo_fire.py`, also under `mpiexec`. It needs Gmsh, and writes a picture to
# `results/`.
#
# ![Isotherms in the column after 15, 30 and 60 minutes](../docs/images/fire.png)
#
# ## Equation and problem definition
#
# A round column of concrete is 300 mm thick, and has six steel bars of 25 mm under a cover of 30
# mm. The gas around it follows the standard fire of ISO 834 for an hour. Concrete conducts less as
# it gets hot:
#
# $$
# c \, \partial_t u - \operatorname{div}(\kappa(u) \nabla u) = 0, \qquad
# \kappa \nabla u \cdot n = 25 \, (u_\text{gas} - u) + 0.8 \, \sigma \, (T_\text{gas}^4 - T^4) ,
# $$
#
# where $T = u + 273.15$ is in kelvin.
#
# ## Implementation

# %%
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
radius, bar_radius, cover = 0.15, 0.0125, 0.03
angles = np.pi / 3 * np.arange(6)
bars = (radius - cover - bar_radius) * np.column_stack([np.cos(angles), np.sin(angles)])
SIZE = 0.025
DEGREE = 2
TOLERANCE = 0.5

# %% [markdown]
# Gmsh makes triangles of the second order, which stay curved. The names of its groups become tags.

# %%
Path("results").mkdir(exist_ok=True)
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    column = occ.addDisk(0, 0, 0, radius, radius)
    disks = [(2, occ.addDisk(x, y, 0, bar_radius, bar_radius)) for x, y in bars]
    parts, _ = occ.fragment([(2, column)], disks)
    occ.synchronize()
    rim = gmsh.model.getBoundary(parts, oriented=False)
    groups = {"concrete": set(parts) - set(disks), "steel": disks, "exposed": rim}
    for name, entities in groups.items():
        dims, numbers = zip(*entities, strict=True)
        gmsh.model.addPhysicalGroup(dims[0], numbers, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(2)
    gmsh.write("results/column.msh")
    gmsh.finalize()
mesh = stvem.io.read_mesh(comm, "results/column.msh")

# %% [markdown]
# A table needs no derivative, and stands beside plain numbers. Radiation must be told where the
# scale has its absolute zero. The tolerance is in degrees, and chooses the steps.


# %%
def fire(x, t):
    return 20 + 345 * np.log10(8 * t / 60 + 1)


problem = stvem.HeatProblem(
    conductivity={"concrete": stvem.of_temperature([0, 200, 1000], [1.5, 0.7, 0.5]), "steel": 50.0},
    capacity={"concrete": 2.4e6, "steel": 4.7e6},
    initial=20.0,
    bcs=[
        stvem.RobinBC(25.0, fire, "exposed"),
        stvem.RadiationBC(0.8, fire, "exposed", absolute_zero=-273.15),
    ],
)
V = stvem.SlabSpace(mesh, DEGREE, scheme="tensor")
u = stvem.solve(problem, V, [0, 3600], tolerance=TOLERANCE)

times = [900, 1800, 3600]
centre, steel, surface = u.eval([(0, 0), bars[0], (0.999 * radius, 0)], t=times).T
stored = u.heat(3600) - u.heat(0)
entered = u.heat_flow("exposed").sum()

# %% [markdown]
# For the isotherms, rank 0 asks for the temperature on a polar grid. Concrete counts as lost beyond
# 500 °C, so that line is drawn thicker.

# %%
r, phi = np.meshgrid(np.linspace(0, 0.999 * radius, 120), np.linspace(0, 2 * np.pi, 241))
x, y = r * np.cos(phi), r * np.sin(phi)
grid = np.column_stack([x.ravel(), y.ravel()]) if comm.rank == 0 else np.zeros((0, 2))
fields = u.eval(grid, t=times)

if comm.rank == 0:
    steps = sum(slab.newton_steps for slab in u.slabs)
    print(f"{len(u.slabs)} slabs and {steps} Newton steps on {mesh.num_cells_global} cells")
    for row in zip(times, centre, steel, surface, strict=True):
        print("{:5.0f} s: centre {:5.1f}, steel {:5.1f}, surface {:5.1f} °C".format(*row))
    print(f"Each metre has stored {stored / 1e6:.6f} MJ, and {entered / 1e6:.6f} MJ have entered.")

    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
    levels = np.arange(0, 1001, 100)
    for ax, t, field in zip(axes, times, fields, strict=True):
        values = 1e3 * x, 1e3 * y, field.reshape(x.shape)
        colours = ax.contourf(*values, levels, cmap="inferno")
        ax.contour(*values, levels, colors="white", linewidths=np.where(levels == 500, 2, 0.4))
        for bar in bars:
            ax.add_patch(plt.Circle(1e3 * bar, 1e3 * bar_radius, fill=False, color="cyan"))
        ax.set(title=f"{t // 60} min", xlabel="x in mm", aspect="equal")
    axes[0].set_ylabel("y in mm")
    figure.colorbar(colours, ax=axes, label="temperature in °C", ticks=levels)
    figure.savefig("results/fire.png", dpi=100)
