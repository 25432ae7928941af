"""A two-level preconditioner whose coarse space is the facet moments that are constant in space."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import Comm, reduce

_OPTIONS = {
    "ksp_type": "gmres",
    "ksp_atol": 1e-300,
    "ksp_divtol": 1e300,  # a poor first guess is no failure
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    # Two cycles on the coarse space. A cycle falls short on smooth errors, hence the factor.
    "mg_coarse_ksp_type": "richardson",
    "mg_coarse_ksp_max_it": 2,
    "mg_coarse_ksp_richardson_scale": 1.3,
    "mg_coarse_ksp_norm_type": "none",
    "mg_coarse_ksp_convergence_test": "skip",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_reuse_interpolation": False,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 1,
    "mg_coarse_mg_levels_pc_type": "bjacobi",
}


#: Start from the best combination of the last slabs.
GUESS = {"ksp_guess_type": "pod", "ksp_guess_pod_size": 5}


def options(space: SlabSpace, medium: Medium, step: float) -> dict[str, Any]:
    """PETSc's options for a step length (collective).

    Aggregates must not cross a large jump in conductivity, so weak couplings are dropped there. In
    a very short step all couplings are weak, and GAMG would then fail to coarsen and fill in.
    """
    kappa = medium.conductivity.sizes
    mesh = space.mesh
    extremes = [kappa, 1 / kappa, medium.capacity.sizes * mesh._diameters**2 / kappa]
    high, low, slowest = reduce(mesh.comm, np.max(extremes, axis=1, initial=0), MPI.MAX)
    selective = high * low > 2e3 and step > 0.03 * slowest
    return _OPTIONS | {
        "mg_coarse_pc_gamg_threshold": 0.003 if selective else -1,
        # An overlap costs a copy of the matrix. On four ranks it can halve the iterations.
        "mg_levels_pc_type": "asm" if mesh.comm.size > 2 else "bjacobi",
    }


class CoarseLevel:
    """The Galerkin operator of the injection, assembled beside the fine one.

    PETSc cannot form that product from a blocked matrix.
    """

    def __init__(self, comm: Comm, space: SlabSpace, fine: DofMap, fixed: Bools) -> None:
        moments = space._moments
        chosen = moments.table.space[moments.rows] == 0
        block_size = space._max_degree + 1 if fine.block_size > 1 else 1
        coarse = DofMap(space.mesh, moments.pieces * (moments.degrees + 1), block_size)
        self.matrix = FacetMatrix(comm, coarse, fixed[chosen], "aij")
        self._padding = int(chosen.sum())
        self._index = np.append(
            np.where(chosen, np.cumsum(chosen) - 1, self._padding), self._padding
        )

        owned = chosen[: fine.num_owned]
        columns = coarse.index_map.local_range[0] * block_size + np.arange(coarse.num_owned)
        rows = [array.astype(PETSc.IntType) for array in (offsets_of(owned), columns)]
        self._injection = PETSc.Mat().createAIJ(
            ((fine.num_owned, None), (coarse.num_owned, None)),
            csr=(*rows, np.ones(len(columns))),
            comm=comm,
        )

    def add(self, dofs: Ints, matrices: Floats) -> None:
        """Add the coarse part of some fine matrices."""
        index = self._index[dofs]
        unused = index == self._padding
        order = np.argsort(unused, axis=1, kind="stable")[:, : (~unused).sum(axis=1).max()]
        cells = np.arange(len(dofs))[:, None]
        part = matrices[cells[..., None], order[..., None], order[:, None]]
        self.matrix.add(index[cells, order], part)

    def attach(self, pc: PETSc.PC) -> None:
        """Make this the coarse level of a PCMG."""
        pc.setMGInterpolation(1, self._injection)
        pc.getMGCoarseSolve().setOperators(self.matrix.mat)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self.matrix.mat.destroy()
        self._injection.destroy()
