# %% [markdown]
# # Temperature drives elasticity
#
# This demo shows how to
#
# - solve on a DOLFINx mesh, and use the temperature in a UFL form, and
# - change a coefficient between the slabs.
#
# Run it with `python demo_thermoelasticity.py`, also under `mpiexec`. DOLFINx needs a C compiler
# for the forms. The demo writes two pictures to `results/`.
#
# ![The deflection of the tip](../docs/images/demos/thermoelasticity.png)
#
# ## Equation and problem definition
#
# A steel strip of 100 × 10 mm takes in 200 kW/m² from above, while its underside is held at the
# initial temperature. The temperature rise $u$ obeys
#
# $$
# c \, \partial_t u - \operatorname{div}(\kappa \nabla u) = 0 , \qquad \kappa = 50 - 0.03 \, u .
# $$
#
# The strip is clamped on the left, and bends as its upper side expands. In plane stress, its
# displacement $w$ satisfies
#
# $$
# \int \sigma(\varepsilon(w)) : \nabla v = \int \sigma(\alpha u I) : \nabla v , \qquad
# \sigma(\varepsilon) = (1 - \nu) \, \varepsilon + \nu \operatorname{tr}(\varepsilon) I ,
# $$
#
# for all test functions $v$, with Poisson's ratio $\nu$ and the expansion coefficient $\alpha$.
# Young's modulus cancels.
#
# ## Implementation
#
# The temperature and the conductivity are DOLFINx functions. The tensor scheme of degree 1 gives a
# quadratic temperature in each cell, which the discontinuous space of degree 2 holds exactly.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
length = 0.1
height = 0.01
strip = dolfinx.mesh.create_rectangle(
    comm, [[0, 0], [length, height]], [30, 6], dolfinx.mesh.CellType.quadrilateral
)
temperature = fem.Function(fem.functionspace(strip, ("DG", 2)))
conductivity = fem.Function(temperature.function_space)
conductivity.x.array[:] = 50.0
problem = stvem.HeatProblem(
    conductivity=conductivity,
    capacity=3.6e6,
    bcs=[
        stvem.NeumannBC(2e5, lambda x: np.isclose(x[1], height)),
        stvem.DirichletBC(0.0, lambda x: np.isclose(x[1], 0)),
    ],
)

# %% [markdown]
# The elastic problem is ordinary DOLFINx. Its matrix does not change, so we factorise it once.

# %%
W = fem.functionspace(strip, ("Lagrange", 2, (2,)))
w = ufl.TrialFunction(W)
v = ufl.TestFunction(W)
displacement = fem.Function(W)
poisson = 0.3
expansion = 1.2e-5


def work(strain):
    stress = (1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2)
    return fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx)


stiffness = work(ufl.sym(ufl.grad(w)))
load = work(expansion * temperature * ufl.Identity(2))
wall = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(2), wall, W)
A = petsc.assemble_matrix(stiffness, [clamp])
A.assemble()
ksp = PETSc.KSP().create(comm)
ksp.setOperators(A)
ksp.setType("preonly")
ksp.getPC().setType("lu")

# %% [markdown]
# After each slab we copy the temperature into its function, update the conductivity, and solve for
# the displacement. `march` notices the new conductivity when it begins the next slab. The
# conductivity thus lags one slab behind, which makes the coupling of first order in time.

# %%
V = stvem.SlabSpace(stvem.mesh.from_dolfinx(strip), degree=1, scheme="tensor")
times = np.linspace(0, 20, 21)
deflections = [0.0]
for slab in stvem.march(problem, V, times):
    temperature.x.array[:] = slab.to_function(slab.t1).x.array
    conductivity.x.array[:] = 50.0 - 0.03 * temperature.x.array

    b = petsc.assemble_vector(load)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, [clamp])
    ksp.solve(b, displacement.x.petsc_vec)
    b.destroy()
    displacement.x.scatter_forward()
    deflections.append(-1e3 * comm.allreduce(displacement.x.array[1::2].min(initial=0), MPI.MIN))
ksp.destroy()
A.destroy()

# %% [markdown]
# We draw the last temperature, and the deflection of the tip over time.

# %%
stvem.plot.solution(slab, path="results/thermoelasticity_temperature.png")
if comm.rank == 0:
    print(f"deflection of the tip after {times[-1]:.0f} s: {deflections[-1]:.4f} mm")
    figure, ax = plt.subplots(layout="constrained")
    ax.plot(times, deflections, "o-")
    ax.set(xlabel="time (s)", ylabel="deflection of the tip (mm)")
    figure.savefig("results/thermoelasticity.png")
