# %% [markdown]
# # Temperature drives elasticity
#
# A steel strip, clamped on the left, is heated from above and bends. After each slab the
# temperature enters a plane-stress problem in DOLFINx. The coupling also runs the other way: the
# conductivity is a `Function`, which the script updates from the temperature between the slabs.
#
# ![The deflection of the tip](../docs/images/thermoelasticity.png)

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

comm, length, height = MPI.COMM_WORLD, 0.1, 0.01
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
# The elastic problem is ordinary DOLFINx. Young's modulus cancels.

# %%
W = fem.functionspace(strip, ("Lagrange", 2, (2,)))
w, v, displacement = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
poisson, expansion = 0.3, 1.2e-5


def work(strain):
    stress = (1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2)
    return fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx)


stiffness, load = work(ufl.sym(ufl.grad(w))), work(expansion * temperature * ufl.Identity(2))
wall = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(2), wall, W)
A = petsc.assemble_matrix(stiffness, [clamp])
A.assemble()
ksp = PETSc.KSP().create(comm)
ksp.setOperators(A)
ksp.setType("preonly")
ksp.getPC().setType("lu")

# %% [markdown]
# The staggered loop.

# %%
V = stvem.SlabSpace(stvem.mesh.from_dolfinx(strip), degree=2)
times, deflections = np.linspace(0, 20, 21), [0.0]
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

stvem.plot.solution(slab, path="results/thermoelasticity_temperature.png")
if comm.rank == 0:
    print(f"deflection of the tip after {times[-1]:.0f} s: {deflections[-1]:.4f} mm")
    figure, ax = plt.subplots(layout="constrained")
    ax.plot(times, deflections, "o-")
    ax.set(xlabel="time (s)", ylabel="deflection of the tip (mm)")
    figure.savefig("results/thermoelasticity.png")
