# %% [markdown]
# # Adaptivity at a re-entrant corner
#
# This demo shows how to
#
# - make a mesh from lists of points and cells, and
# - refine it adaptively, with hanging nodes that need no special treatment.
#
# Run it with `python demo_l_shape.py`, also under `mpiexec`. It writes two pictures to `results/`.
#
# ![The mesh over the diagonal, and the errors](../docs/images/demos/l_shape.png)
# ![The mesh of the last slab](../docs/images/demos/l_shape_mesh.png)
#
# ## Equation and problem definition
#
# The domain is the square $(-1, 1)^2$ without its lower right quarter. For $0 < t < 1/2$ we solve
# $\partial_t u - \Delta u = f$, with the initial and boundary values of
#
# $$
# u = e^{-t} r^{2/3} \cos(2 \varphi / 3) .
# $$
#
# Here $r$ is the distance from the corner, and $\varphi$ is the angle from the axis of symmetry.
# This function is harmonic, so $f = -u$. Its gradient is unbounded at the corner, which limits
# uniform refinement to the order 2/3.
#
# ## Implementation

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD


def polar(x):
    return np.hypot(x[0], x[1]), np.arctan2(x[0] + x[1], x[1] - x[0])


def exact(x, t):
    r, angle = polar(x)
    return np.exp(-t) * r ** (2 / 3) * np.cos(2 * angle / 3)


def gradient(x, t):
    r, angle = polar(x)
    direction = 0.75 * np.pi - angle / 3
    return 2 / 3 * np.exp(-t) * r ** (-1 / 3) * np.array([np.cos(direction), np.sin(direction)])


problem = stvem.HeatProblem(
    source=lambda x, t: -exact(x, t),
    initial=lambda x: exact(x, 0.0),
    bcs=[stvem.DirichletBC(exact)],
)


# %% [markdown]
# `create_polytopal` takes the points, and for each cell its vertices in order around it. Points
# that no cell uses, here those of the missing quarter, do no harm.


# %%
def l_shape(n):
    """Cover the domain with squares of side 1 / n."""
    side = np.linspace(-1, 1, 2 * n + 1)
    points = [(x, y) for y in side for x in side]
    index = np.arange(len(points)).reshape(len(side), -1)
    cells = [
        [index[j, i], index[j, i + 1], index[j + 1, i + 1], index[j + 1, i]]
        for j, i in np.ndindex(2 * n, 2 * n)
        if i < n or j >= n
    ]
    return stvem.mesh.create_polytopal(comm, points, cells)


# %% [markdown]
# The solution is smooth in time, so the uniform runs keep two slabs. For each run, we record the
# number of unknowns and the energy error.

# %%
times = [0, 0.25, 0.5]
uniform = []
for n in (2, 4, 8, 16, 32):
    u = stvem.solve(problem, stvem.SlabSpace(l_shape(n), 2), times)
    uniform.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# `solve_adaptive` starts from twelve squares, and splits the squares at the corner until the next
# iteration would exceed `max_dofs`. Their neighbours keep their shape, and become polygons with
# more facets.

# %%
adaptive = []
for budget in (1500, 4000, 13000):
    u = stvem.solve_adaptive(problem, l_shape(2), times, degree=2, max_dofs=budget)
    adaptive.append((u.num_dofs, stvem.errors(u, exact, gradient).energy))

# %% [markdown]
# We draw the temperature on the last mesh. The other picture shows the space-time elements over a
# line that passes just beside the corner, and the errors.

# %%
stvem.plot.solution(u, path="results/l_shape_mesh.png")
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
stvem.plot.spacetime(u, line=[(-1, -0.999), (1, 1.001)], ax=left)
if comm.rank == 0:
    for label, runs in {"uniform": uniform, "adaptive": adaptive}.items():
        unknowns, errors = np.transpose(runs)
        print(f"{label}: error {errors[-1]:.3g} with {unknowns[-1]:.0f} unknowns")
        stvem.plot.convergence(
            unknowns, {label: errors}, xlabel="unknowns", ylabel="energy error", ax=right
        )
    figure.savefig("results/l_shape.png", dpi=110)
