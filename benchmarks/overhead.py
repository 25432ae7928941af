"""How the time of a direct run divides between PETSc's factorisation and solves, and the rest."""

import numpy as np
from support.measure import STAGES, WORLD, march, peak_gigabytes, say, stage_seconds

import dolfinx_stvem as stvem

mesh = stvem.mesh.create_voronoi(WORLD, 10_000)
total, _ = march(stvem.SlabSpace(mesh, 2), np.linspace(0, 1, 51), solver="direct")
for name in STAGES:
    say(f"{name:15} {stage_seconds(name):5.1f} s")
petsc = stage_seconds("solver set-up") + stage_seconds("linear solve")
say(f"the rest over PETSc's part: {total / petsc - 1:.2f}")
say(f"peak memory: {peak_gigabytes():.2f} GB")
