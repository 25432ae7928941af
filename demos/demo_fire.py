# %% [markdown]
# # A reinforced column in a fire
#
# This demo shows how to
#
# - give a conductivity as a table over the temperature,
# - put convection and radiation on the same facets, and
# - draw isotherms, and the history of some probes.
#
# Run it with `python demo_fire.py`, also under `mpiexec`. It needs Gmsh, and writes a picture to
# `results/`.
#
# ![Isotherms after an hour, and the history of three probes](../docs/images/demos/fire.png)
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
# The conductivity of the concrete is a table over the temperature, which needs no derivative. One
# dict can mix such a table with plain numbers. The radiation condition needs the absolute zero of
# the temperature scale. With a tolerance, in degrees, the solver chooses the time steps.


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
probes = {"surface": (0.999 * radius, 0), "steel": bars[0], "centre": (0, 0)}
surface, steel, centre = u.eval(list(probes.values()), t=times).T
stored = u.heat(3600) - u.heat(0)
entered = u.heat_flow("exposed").sum()

# %% [markdown]
# Concrete is assumed to lose its strength above 500 °C. After an hour, that isotherm has not
# reached the bars.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
stvem.plot.solution(u, edges=False, label="temperature in °C", ax=left)
stvem.plot.history(u, probes, ax=right)

if comm.rank == 0:
    steps = sum(slab.newton_steps for slab in u.slabs)
    print(f"{len(u.slabs)} slabs and {steps} Newton steps on {mesh.num_cells_global} cells")
    for row in zip(times, centre, steel, surface, strict=True):
        print("{:5.0f} s: centre {:5.1f}, steel {:5.1f}, surface {:5.1f} °C".format(*row))
    print(f"Each metre has stored {stored / 1e6:.6f} MJ, and {entered / 1e6:.6f} MJ have entered.")
    right.set(xlabel="t in s", ylabel="")
    figure.savefig("results/fire.png", dpi=130)
