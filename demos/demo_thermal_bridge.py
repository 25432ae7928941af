# %% [markdown]
# # A thermal bridge
#
# Case 2 of ISO 10211: an aluminium profile crosses the insulation of a roof. The set-up and the
# target values are those that solver vendors and Feel++ publish for it. Temperatures must be met
# to 0.1 K, and the heat flow to 0.1 W/m.
#
# ![The steady temperature](../docs/images/thermal_bridge.png)

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

INSULATION, CONCRETE, WOOD, ALUMINIUM = 1, 2, 3, 4


def material(x, y):
    """Of a point in millimetres."""
    if y > 41.5:
        return CONCRETE
    if y > 36.5:
        return WOOD if x < 15 else INSULATION
    return ALUMINIUM if y < 1.5 or x < 1.5 or (x < 15 and y > 35) else INSULATION


# %% [markdown]
# A grid of rectangles follows the materials. It is listed as points and loops of vertices.

# %%
xs = np.concatenate([[0, 0.75, 1.5, 3, 6, 10, 13, 14.5], np.geomspace(1, 486, 16) + 14])
ys = np.array([0, 1.5, 3, 7, 14, 22, 29, 33, 35, 36.5, 37.5, 39, 40.5, 41.5, 43, 45, 47.5])
points = np.array([(x, y) for y in ys for x in xs])
n = len(xs)
cells = [[i, i + 1, i + n + 1, i + n] for i in range(len(points) - n) if (i + 1) % n]
tags = [material(*points[cell].mean(axis=0)) for cell in cells]
mesh = stvem.mesh.create_polytopal(MPI.COMM_WORLD, 1e-3 * points, cells, cell_tags=tags)


# %% [markdown]
# A few very long slabs reach the steady state, whatever the capacity.


# %%
def inside(x):
    return np.isclose(x[1], 0)


def outside(x):
    return np.isclose(x[1], 0.0475)


problem = stvem.HeatProblem(
    conductivity={INSULATION: 0.029, CONCRETE: 1.15, WOOD: 0.12, ALUMINIUM: 230.0},
    capacity=1e6,
    bcs=[stvem.RobinBC(1 / 0.11, 20.0, inside), stvem.RobinBC(1 / 0.06, 0.0, outside)],
)
u = stvem.solve(problem, stvem.SlabSpace(mesh, degree=3), [0, 1e9, 2e9])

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
temperatures = u.eval(1e-3 * np.array(list(targets)), 2e9)
flow = u.heat_flow(inside)[-1] / 1e9
stvem.plot.solution(u, edges=False, path="results/thermal_bridge.png")
if mesh.comm.rank == 0:
    for (point, target), value in zip(targets.items(), temperatures, strict=True):
        print(f"at {point!s:12} mm: {value:5.2f} °C, target {target:4.1f}")
    print(f"heat flow: {flow:.2f} W/m, target 9.5")
