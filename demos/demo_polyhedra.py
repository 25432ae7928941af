# %% [markdown]
# # Polyhedra from OpenFOAM
#
# This demo shows how to
#
# - read the mesh of an OpenFOAM case, and convert its units,
# - give conditions by the names of its patches,
# - write a series for ParaView, and
# - compute temperatures, heat flows and a picture.
#
# Run it with `python demo_polyhedra.py`, also under `mpiexec`. It reads the case `demos/manifold`,
# needs no OpenFOAM, and writes the series `polyhedra.pvd` and a picture to `results/`.
#
# ![The temperature after one minute, in a cut across the bores](../docs/images/demos/polyhedra.png)
#
# ## Equation and problem definition
#
# A steel block of 120 × 40 × 50 mm has two bores. It starts at 20 °C, and obeys
#
# $$
# c \, \partial_t u - \operatorname{div}(\kappa \nabla u) = 0 .
# $$
#
# Each patch has the inflow $\beta (u_\infty - u)$, with these values:
#
# | patch | fluid | $u_\infty$ in °C | $\beta$ in W/(m² K) |
# |---|---|---|---|
# | `oil` | in the large bore | 150 | 1500 |
# | `water` | in the small bore | 20 | 5000 |
# | `outside` | air | 20 | 15 |
#
# ## Implementation
#
# `polyDualMesh` has made the 714 polyhedra from Gmsh's tetrahedra, by the commands in
# `manifold.geo`. Most of their inner faces are warped. The files are in millimetres. To try a mesh
# of your own, change `CASE`, the scale and the names of the patches. The case may be decomposed.
# Each rank then reads only its share of the subdomains, whose number need not be that of the ranks.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_stvem as stvem

DEMOS = Path(__file__).parent
if not (DEMOS / "manifold").exists():  # for a copy of this file outside the checkout
    DEMOS = Path(stvem.__file__).parents[1] / "demos"
CASE = DEMOS / "manifold"

mesh = stvem.io.read_mesh(MPI.COMM_WORLD, CASE, scale=1e-3)

# %% [markdown]
# The tensor scheme of degree 0 has a linear temperature in each cell. On polyhedra with so many
# faces, this degree is the best one to start with.

# %%
problem = stvem.HeatProblem(
    conductivity=45.0,
    capacity=3.7e6,
    initial=20.0,
    bcs=[
        stvem.RobinBC(1500.0, 150.0, "oil"),
        stvem.RobinBC(5000.0, 20.0, "water"),
        stvem.RobinBC(15.0, 20.0, "outside"),
    ],
)
V = stvem.SlabSpace(mesh, degree=0, scheme="tensor")
u = stvem.solve(problem, V, np.linspace(0, 60, 7), solver="direct")

# %% [markdown]
# Each rank writes its own cells of the series, at all seven times. Open `results/polyhedra.pvd` in
# ParaView. Its cells are the tetrahedra that make up the polyhedra, and the array `polytope` holds
# the number of each polyhedron.

# %%
with stvem.io.VTKWriter("results/polyhedra.pvd", digits=6) as writer:
    writer.write(u)

# %% [markdown]
# A heat flow has one value for each slab. The heat that has entered through the patches equals the
# heat that the block has stored. Rank 0 gathers the picture, so leave that out for a large case.

# %%
entered = {patch: u.heat_flow(patch).sum() for patch in mesh.facet_tags.values()}
stored = u.heat(60) - u.heat(0)
between_the_bores = u.eval([0.06, 0.02, 0.025], t=60).item()
stvem.plot.solution(u, cut="y", label="temperature in °C", path="results/polyhedra.png")
if mesh.comm.rank == 0:
    print(mesh)
    for patch, heat in entered.items():
        print(f"through {patch:8} {heat:8.0f} J")
    print(f"stored           {stored:8.0f} J")
    print(f"between the bores: {between_the_bores:.1f} °C")
