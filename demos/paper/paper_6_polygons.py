# %% [markdown]
# # Two space dimensions
#
# This script solves for $e^{-t} \sin(\pi x) \sin(\pi y)$ on distorted quadrilaterals, as in the
# paper, and on Voronoi and non-convex cells. The energy error has the order $p$.
#
# ![The three kinds of mesh](../../docs/images/paper/polygon_meshes.png)

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from _problems import decaying
from _study import QUICK, Study

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD


def quadrilaterals(n):
    mesh = dolfinx.mesh.create_unit_square(comm, n, n, dolfinx.mesh.CellType.quadrilateral)
    x = mesh.geometry.x[:, :2]
    x += 0.08 * np.sin(2 * np.pi * x).prod(axis=1, keepdims=True)
    return stvem.mesh.from_dolfinx(mesh)


def voronoi(n):
    return stvem.mesh.create_voronoi(comm, n * n)


def chevrons(n):
    """Squares whose horizontal edges are bent upwards in the middle."""
    j, i = np.indices((n + 1, 2 * n + 1)).reshape(2, -1)
    points = np.column_stack([i / 2, j + 0.4 * (i % 2) * (j % n > 0)]) / n
    corners = np.flatnonzero((j < n) & (i < 2 * n) & (i % 2 == 0))
    loop = np.array([0, 1, 2, 2 * n + 3, 2 * n + 2, 2 * n + 1])
    return stvem.mesh.create_polytopal(comm, points, corners[:, None] + loop)


study, sides = Study("polygons", ["energy"]), np.array([8, 16] if QUICK else [5, 10, 20, 40])
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for make, ax in zip((quadrilaterals, voronoi, chevrons), axes, strict=True):
    stvem.plot.mesh(make(10), ax=ax, path="results/paper/polygon_meshes.png")
    for p in (1, 2) if QUICK else (1, 2, 3):
        label = f"{make.__name__}, p = {p}"
        study.add(label, 1 / sides, [decaying(2).uniform(make(n), p, n) for n in sides])
        study.order(label, "energy", p, tolerance=0.15)
study.finish()
