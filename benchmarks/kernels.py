"""What each compiled kernel gains on whole runs: the time with its twin, over the time with it."""

import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from support import heat_sink, hot_spot, laws, steel_block

import dolfinx_stvem as stvem
from dolfinx_stvem.kernels import compiler

KERNELS = sorted(path.stem for path in Path(compiler.__file__).parent.glob("*.c"))


def grains():
    """Make a Voronoi mesh and solve ten slabs of degree 0 on it."""
    start = time.perf_counter()
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 5000, dim=3), 0, scheme="tensor")
    problem = stvem.HeatProblem(
        initial=lambda x: np.sin(np.pi * x).prod(axis=0), bcs=[stvem.DirichletBC(0.0)]
    )
    stvem.solve(problem, V, np.linspace(0, 0.05, 11), progress=False)
    return (time.perf_counter() - start,)


RUNS = {
    "hot spot": partial(hot_spot.tensor, hot_spot.voronoi, 9, 40, 8, 4),
    "heat sink": partial(heat_sink.tensor, 1, 13, 2, 7),
    "steel, degree 1": partial(steel_block.tensor, 1, 2, 15, 2, 0, 2, 4),
    "steel, degree 2": partial(steel_block.tensor, 2, 6, 15, 2, 8, 2, 4),
    "laws, 100 cells": partial(laws.run, laws.PROBLEMS["smooth laws"], *laws.SPACES[0]),
    "laws, 2,000 cells": partial(laws.run, laws.PROBLEMS["smooth laws"], *laws.SPACES[1]),
    "5,000 polyhedra": grains,
    "melting": partial(laws.run, laws.PROBLEMS["wide melting"], *laws.SPACES[1]),
}

ROUNDS = 3


def seconds(run, without):
    """The seconds of a run in which some kernels are missing."""
    load = compiler.load
    with patch.object(compiler, "load", lambda *k: None if k[0] in without else load(*k)):
        return run()[0]


warnings.filterwarnings("ignore", "The temperature reaches")
choices = {"none": [], **{name: [name] for name in KERNELS}, "all": KERNELS}
print(f"{'':18}", *(f"{name:>14}" for name in list(choices)[1:]))
for title, run in RUNS.items():
    run()
    rounds = [[seconds(run, without) for without in choices.values()] for _ in range(ROUNDS)]
    compiled, *others = map(min, zip(*rounds, strict=True))
    print(f"{title:18}", *(f"{other / compiled:14.2f}" for other in others), flush=True)
