# %% [markdown]
# # Adaptivity at a re-entrant corner
#
# On the L-shape, $e^{-t} r^{2/3} \sin(2\theta/3)$ has an unbounded gradient at the corner. The
# adaptive loop splits the given squares there; their neighbours just gain facets.
#
# ![The mesh over the diagonal, and the errors](../docs/images/l_shape.png)
# ![The mesh of the last slab](../docs/images/l_shape_mesh.png)

# %%
from mpi4py import MPI

import numpy as np
from _comparison import adaptive_curve, compare
from _problems import manufactured

import dolfinx_stvem as stvem


def polar(x):
    return np.hypot(x[0], x[1]), np.arctan2(x[0] + x[1], x[1] - x[0])


def exact(x, t):
    r, angle = polar(x)  # the angle is measured from the axis of symmetry
    return np.exp(-t) * r ** (2 / 3) * np.cos(2 * angle / 3)


def gradient(x, t):
    r, angle = polar(x)
    direction = 0.75 * np.pi - angle / 3
    return 2 / 3 * np.exp(-t) * r ** (-1 / 3) * np.array([np.cos(direction), np.sin(direction)])


def l_shape(n):
    """Squares of side 1 / n in (-1, 1)² without the lower right quarter."""
    side = np.linspace(-1, 1, 2 * n + 1)
    index = np.arange(len(side) ** 2).reshape(len(side), -1)
    cells = [
        [index[j, i], index[j, i + 1], index[j + 1, i + 1], index[j + 1, i]]
        for j, i in np.ndindex(2 * n, 2 * n)
        if i < n or j >= n
    ]
    return stvem.mesh.create_polytopal(MPI.COMM_WORLD, [(x, y) for y in side for x in side], cells)


case = manufactured(exact, gradient, lambda x, t: -exact(x, t))

# %% [markdown]
# The solution is smooth in time, so the uniform runs keep two slabs too.

# %%
runs = [case.uniform(l_shape(n), 2, 2, end=0.5) for n in (2, 4, 8, 16, 32)]
uniform = [(unknowns, errors.energy) for unknowns, errors in runs]
u, adaptive = adaptive_curve(case, l_shape(2), [0, 0.25, 0.5], 2, budgets=[1500, 4000, 13000])
compare("l_shape", u, {"uniform": uniform, "adaptive": adaptive}, line=[(-1, -0.999), (1, 1.001)])
stvem.plot.solution(u, path="results/l_shape_mesh.png")
