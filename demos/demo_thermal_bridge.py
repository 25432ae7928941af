# %% [markdown]
# # A thermal bridge
#
# This demo shows how to
#
# - list a mesh with a material tag for each cell,
# - select parts of the boundary with marker functions, and
# - solve for a steady state, and read temperatures and a heat flow from it.
#
# Run it with `python demo_thermal_bridge.py`, also under `mpiexec`. It writes a picture to
# `results/`.
#
# ![The steady temperature](../docs/images/demos/thermal_bridge.png)
#
# ## Equation and problem definition
#
# This is case 2 of ISO 10211, in which an aluminium profile crosses the insulation of a roof. In a
# section of 500 × 47.5 mm we solve
#
# $$
# \operatorname{div}(\kappa \nabla u) = 0 , \qquad
# \kappa \nabla u \cdot n = (u_\infty - u) / R \quad \text{on the bottom and the top} .
# $$
#
# The room below has $u_\infty$ = 20 °C and the surface resistance $R$ = 0.11 m² K/W. The air above
# has 0 °C and 0.06 m² K/W. The sides are insulated. The set-up and the reference values are those
# that solver vendors and Feel++ publish for the case. The case requires nine temperatures to be
# correct to 0.1 K, and the heat flow to 0.1 W/m.
#
# ## Implementation
#
# Four materials fill the section.

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

INSULATION, CONCRETE, WOOD, ALUMINIUM = 1, 2, 3, 4


def material(x, y):
    """Return the material at a point that is given in millimetres."""
    if y > 41.5:
        return CONCRETE
    if y > 36.5:
        return WOOD if x < 15 else INSULATION
    return ALUMINIUM if y < 1.5 or x < 1.5 or (x < 15 and y > 35) else INSULATION


# %% [markdown]
# A grid of rectangles follows the materials, and grows coarser away from the profile. We list it as
# points and loops of vertices, tag each cell with the material at its centre, and scale to metres.

# %%
xs = np.concatenate([[0, 0.75, 1.5, 3, 6, 10, 13, 14.5], np.geomspace(1, 486, 16) + 14])
ys = np.array([0, 1.5, 3, 7, 14, 22, 29, 33, 35, 36.5, 37.5, 39, 40.5, 41.5, 43, 45, 47.5])
points = np.array([(x, y) for y in ys for x in xs])
n = len(xs)
cells = [[i, i + 1, i + n + 1, i + n] for i in range(len(points) - n) if (i + 1) % n]
tags = [material(*points[cell].mean(axis=0)) for cell in cells]
mesh = stvem.mesh.create_polytopal(MPI.COMM_WORLD, 1e-3 * points, cells, cell_tags=tags)


# %% [markdown]
# The conductivity is a dict by tag. The mesh has no facet tags, so markers select the two surfaces,
# as they do in DOLFINx.


# %%
def inside(x):
    return np.isclose(x[1], 0)


def outside(x):
    return np.isclose(x[1], 0.0475)


problem = stvem.HeatProblem(
    conductivity={INSULATION: 0.029, CONCRETE: 1.15, WOOD: 0.12, ALUMINIUM: 230.0},
    bcs=[stvem.RobinBC(1 / 0.11, 20.0, inside), stvem.RobinBC(1 / 0.06, 0.0, outside)],
)

# %% [markdown]
# Far from the profile, the cells are up to 160 times as long as they are thick. Such thin cells
# need the tensor scheme.

# %%
u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, degree=2, scheme="tensor"))

# %% [markdown]
# We compare the temperatures, and the power that enters from the room, with the reference values.

# %%
targets = {
    (0, 47.5): 7.1,
    (500, 47.5): 0.8,
    (0, 41.5): 7.9,
    (15, 41.5): 6.3,
    (500, 41.5): 0.8,
    (0, 36.5): 16.4,
    (15, 36.5): 16.3,
    (0, 0): 16.8,
    (500, 0): 18.3,
}
temperatures = u.eval(1e-3 * np.array(list(targets)))
flow = u.heat_flow(inside)
stvem.plot.solution(u, edges=False, label="temperature in °C", path="results/thermal_bridge.png")
if mesh.comm.rank == 0:
    for (point, target), value in zip(targets.items(), temperatures, strict=True):
        print(f"at {point!s:12} mm: {value:5.2f} °C, reference {target:4.1f}")
    print(f"heat flow: {flow:.2f} W/m, reference 9.5")
