# %% [markdown]
# # Beyond the paper
#
# This script adds three space dimensions, on Voronoi polyhedra, and compares the enhanced scheme
# with the standard scheme. Both schemes have the same unknowns. The order $p + 1$ of the enhanced
# scheme is observed, not proven. The meshes in 3D are coarse, so the observed order is still above
# 2 where the order 2 is expected.
#
# ![The errors](../../docs/images/paper/beyond.png)

# %%
from mpi4py import MPI

import numpy as np
from _problems import decaying
from _study import QUICK, Study

import dolfinx_stvem as stvem

study = Study("beyond", ["energy"])
plan = {(2, 1): [10, 20, 40], (2, 2): [10, 20, 40], (3, 1): [4, 6, 10], (3, 2): [2, 4, 6]}
for (dim, p), sides in ({(2, 2): [8, 16], (3, 1): [2, 4]} if QUICK else plan).items():
    meshes = [stvem.mesh.create_voronoi(MPI.COMM_WORLD, n**dim, dim=dim) for n in sides]
    finest = []
    for gain, scheme in enumerate(("standard", "enhanced")):
        label = f"{dim}+1, p = {p}, {scheme}"
        runs = [
            decaying(dim).uniform(mesh, p, n // 2, scheme, end=0.5)
            for mesh, n in zip(meshes, sides, strict=True)
        ]
        finest.append(study.add(label, 1 / np.array(sides), runs)["energy"][-1])
        early = dim == 3 and p + gain == 2
        study.order(label, "energy", p + gain, tolerance=0.25, early=early)
    ratio = finest[0] / finest[1]
    study.check(f"at equal unknowns the enhanced error is {ratio:.1f} times smaller", ratio > 2)
study.finish("unknowns", "unknowns")
