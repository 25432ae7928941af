# %% [markdown]
# # A heat sink
#
# This demo shows how to
#
# - read a Gmsh mesh with named groups, and merge its tetrahedra into polyhedra,
# - give materials and boundary conditions by name, and
# - follow a temperature and a heat flow while the solver marches.
#
# Run it with `python demo_heat_sink.py`, also under `mpiexec`. It needs the package `gmsh`, and
# writes its files to `results/`.
#
# ![The temperature after five minutes, cut through the chip](../docs/images/demos/heat_sink.png)
#
# ## Equation and problem definition
#
# A chip of 12 × 12 mm switches on under a copper plate, which carries an aluminium heat sink with
# five fins. The part starts at the temperature of the air, $u_\infty$ = 25 °C, and obeys
#
# $$
# c \, \partial_t u - \operatorname{div}(\kappa \nabla u) = 0
# $$
#
# with the capacity $c$ and the conductivity $\kappa$ of each metal. On the boundary, the heat that
# flows in is $\kappa \nabla u \cdot n$. This inflow is 20 W over the area of the chip, zero on the
# rest of the underside, and $\beta (u_\infty - u)$ with $\beta$ = 50 W/(m² K) wherever there is
# air.
#
# ## Implementation
#
# Gmsh draws the part and meshes it. Its physical groups name the two metals and the two surfaces
# that have a condition.

# %%
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
path = Path("results/heat_sink.msh")


def write_mesh():
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    fins = [(3, occ.addBox(9.25 * i, 0, 6, 3, 40, 20)) for i in range(5)]
    body, _ = occ.fuse([(3, occ.addBox(0, 0, 3, 40, 40, 3))], fins)
    parts = [(3, occ.addBox(0, 0, 0, 40, 40, 3)), (2, occ.addRectangle(14, 14, 0, 12, 12))]
    _, (aluminium, copper, chip) = occ.fragment(body, parts)
    occ.synchronize()

    underside = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 41, 41, 0.1, 2)
    skin = gmsh.model.getBoundary(aluminium + copper, oriented=False)
    air = [face for face in skin if face not in underside]
    for name, group in {"aluminium": aluminium, "copper": copper, "chip": chip, "air": air}.items():
        gmsh.model.addPhysicalGroup(group[0][0], [tag for _, tag in group], name=name)

    gmsh.option.setNumber("Mesh.MeshSizeMax", 4)
    gmsh.option.setNumber("Mesh.ScalingFactor", 1e-3)  # drawn in millimetres, saved in metres
    gmsh.model.mesh.generate(3)
    path.parent.mkdir(exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


# %% [markdown]
# Rank 0 writes the file and reads it, and the cells are then shared out among the ranks.
# `agglomerate` merges about eight tetrahedra into each polyhedron, and never mixes two materials.
# With `merge_facets`, two neighbours share one facet, however many triangles it has.

# %%
if comm.rank == 0:
    write_mesh()
mesh = stvem.mesh.agglomerate(stvem.io.read_mesh(comm, path), 8, merge_facets=True)

# %% [markdown]
# Materials and conditions refer to the groups by name, in SI units. The rest of the underside has
# no condition, so it is insulated.

# %%
problem = stvem.HeatProblem(
    conductivity={"aluminium": 205.0, "copper": 390.0},
    capacity={"aluminium": 2.43e6, "copper": 3.45e6},
    initial=25.0,
    bcs=[stvem.NeumannBC(20.0, "chip", total=True), stvem.RobinBC(50.0, 25.0, "air")],
)

# %% [markdown]
# `march` takes the place of a time loop, and holds one slab at a time. `value` gives the hottest
# temperature, and the power that enters from the air. What the air takes approaches the chip's 20 W
# as the part warms up.

# %%
V = stvem.SlabSpace(mesh, degree=1, scheme="tensor", time_degree=1)
with stvem.io.VTKWriter("results/heat_sink.pvd") as writer:
    for slab in stvem.march(problem, V, np.linspace(0, 300, 11)):
        writer.write(slab)
        peak = slab.value(stvem.Maximum(), slab.t1)
        cooling = -slab.value(stvem.Power("air"), slab.t1)
        if comm.rank == 0:
            print(f"t = {slab.t1:3.0f} s: chip at {peak:.2f} °C, {cooling:5.2f} W to the air")
stvem.plot.solution(slab, label="temperature in °C", path="results/heat_sink.png")
