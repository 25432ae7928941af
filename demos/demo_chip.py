# %% [markdown]
# # A chip on a board
#
# This demo shows how to
#
# - solve on a body of revolution,
# - put a contact resistance, a heated sheet, a cooled sheet and a point source inside the body, and
# - follow the power from region to region.
#
# Run it with `python demo_chip.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The steady temperature in the section](../docs/images/demos/chip.png)
#
# ## Equation and problem definition
#
# A round chip has a radius of 4 mm and a thickness of 1.5 mm. It sits on a ceramic board with a
# radius of 10 mm and a thickness of 3 mm. With the radius $r$ and the height $z$ we solve
#
# $$
# -\frac{1}{r} \partial_r (r \kappa \, \partial_r u) - \partial_z (\kappa \, \partial_z u) = 0 .
# $$
#
# - The circuits are a sheet at half the chip's height, which gives off 6 W. A hot spot in the
#   centre of the sheet gives off another 0.5 W.
# - Paste joins the chip to the board. The contact has a conductance of 2e4 W/(m² K).
# - Water at 30 °C flows through a layer of fine channels, 1 mm above the bottom of the board. Its
#   heat transfer coefficient is 5000 W/(m² K).
# - Air at 25 °C cools all outer faces, with a film coefficient of 50 W/(m² K).
#
# ## Implementation
#
# The mesh is the cross-section of the body, in squares of 0.25 mm. Each square is tagged as chip or
# as board.

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

BOARD, CHIP = 1, 2
MM = 1e-3

rs, zs = np.arange(41) / 4, np.arange(19) / 4
points = np.array([(r, z) for z in zs for r in rs])
n = len(rs)
squares = np.array([[i, i + 1, i + n + 1, i + n] for i in range(len(points) - n) if (i + 1) % n])
r, z = points[squares].mean(axis=1).T
kept = (z < 3) | (r < 4)
tags = np.where(z < 3, BOARD, CHIP)
mesh = stvem.mesh.create_polytopal(MPI.COMM_WORLD, MM * points, squares[kept], cell_tags=tags[kept])


# %% [markdown]
# Markers select three planes inside the body. A `Contact` always acts on inner facets, and the
# other conditions do so with `inner=True`. The condition for the air has no `where`, so it acts on
# the whole boundary. The axis is not part of the boundary. With `total=True`, an inflow is a power.


# %%
def plane(height):
    return lambda x: np.isclose(x[1], height * MM)


channels, paste, circuits = plane(1), plane(3), plane(3.75)
problem = stvem.HeatProblem(
    symmetry="axial",
    conductivity={BOARD: 25.0, CHIP: 130.0},
    point_sources=[stvem.PointSource(0.5, (0, 3.75 * MM))],
    bcs=[
        stvem.NeumannBC(6.0, circuits, inner=True, total=True),
        stvem.Contact(2e4, paste),
        stvem.RobinBC(5000.0, 30.0, channels, inner=True),
        stvem.RobinBC(50.0, 25.0),
    ],
)
u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, degree=2, scheme="tensor"))

# %% [markdown]
# With `into`, `heat_flow` gives the power that enters the cells of a tag, through those of their
# facets that `where` selects. The powers are those of the whole body of revolution. A `Probe`
# on the contact reads the side that its `cells` name.


# %%
def mantle(radius):
    return lambda x: np.isclose(x[0], radius * MM)


def bare_top(x):
    return paste(x) & (x[0] > 3.99 * MM)


from_circuits = u.heat_flow(circuits)
chip_to_air = -u.heat_flow([mantle(4), plane(4.5)], into=CHIP)
through_paste = -u.heat_flow(paste, into=CHIP)
to_water = -u.heat_flow(channels)
board_to_air = -u.heat_flow([plane(0), mantle(10), bare_top], into=BOARD)
means = u.mean(CHIP), u.mean(BOARD)
below, above = u.value([stvem.Probe((0, 3 * MM), cells=side) for side in (BOARD, CHIP)])
stvem.plot.solution(u, edges=False, label="temperature in °C", path="results/chip.png")
if mesh.comm.rank == 0:
    print(f"circuits and hot spot  {from_circuits + 0.5:6.3f} W")
    print(f"  chip to air          {chip_to_air:6.3f} W")
    print(f"  through the paste    {through_paste:6.3f} W")
    print(f"    board to water     {to_water:6.3f} W")
    print(f"    board to air       {board_to_air:6.3f} W")
    print("mean temperatures: chip {:.1f} °C, board {:.1f} °C".format(*means))
    print(f"jump across the paste, on the axis: {above - below:.1f} K")
