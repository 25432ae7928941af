# %% [markdown]
# # Incompatible data
#
# The initial value is 1 and the boundary value is 0. The virtual elements converge in the energy
# norm with the order 1/4. Continuous space-time finite elements (O. Steinbach, 2015) must bridge
# the jump within one element, and do not converge. Beside the jump the temperature overshoots, so
# the script silences the warning that `solve` would give.
#
# ![The errors](../../docs/images/paper/incompatible_uniform.png)

# %%
import warnings
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from _problems import incompatible, interval
from _study import QUICK, Study
from dolfinx import fem
from scipy.sparse.linalg import spsolve


def continuous(n, p):
    """Lagrange elements on triangles of the (x, t) square."""
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(square, ("Lagrange", p))
    u, v, solution = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    A = fem.assemble_matrix(fem.form((u.dx(1) * v + u.dx(0) * v.dx(0)) * ufl.dx)).to_scipy()
    x, t, _ = V.tabulate_dof_coordinates().T
    sides, bottom = np.isclose(x, 0) | np.isclose(x, 1), np.isclose(t, 0)
    values, free = solution.x.array, ~sides & ~bottom
    values[bottom & ~sides] = 1
    values[free] = spsolve(A[free][:, free], -(A @ values)[free])

    x, t = ufl.SpatialCoordinate(square)
    slope = sum((-1) ** k * ufl.exp(-((x - k) ** 2) / (4 * t)) for k in range(-8, 10))
    gap = slope / ufl.sqrt(np.pi * t) - solution.dx(0)
    energy = fem.assemble_scalar(fem.form(gap**2 * ufl.dx(degree=20))) ** 0.5
    return free.sum(), SimpleNamespace(energy=energy)


warnings.filterwarnings("ignore", "The temperature reaches")
study = Study("incompatible_uniform", ["energy"])
cells = np.array([20, 40] if QUICK else [20, 40, 80, 160])
for p in (1, 2):
    label = f"virtual, p = {p}"
    study.add(label, 1 / cells, [incompatible().uniform(interval(n), p, n) for n in cells])
    study.order(label, "energy", 0.25)
    errors = study.add(f"continuous, p = {p}", 1 / cells, [continuous(n, p) for n in cells])[
        "energy"
    ]
    study.say(f"  continuous, p = {p}: errors {errors.round(3)}")
study.finish()
