"""GMRES with a two-level preconditioner, whose coarse space is a subset of the unknowns."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.facet_solver import Adder, FacetSolver
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import Comm

_DEFAULTS = {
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


class MultigridSolver(FacetSolver):
    """A solver that smooths on all unknowns, and runs GAMG on the coarse ones.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        tolerance: The relative residual at which the iteration ends.
        coarse: Whether each unknown belongs to the coarse space.
        block_size: The number of coarse unknowns in each block.
    """

    def __init__(
        self,
        dofmap: DofMap,
        fixed: Bools,
        options: Options,
        tolerance: float,
        coarse: Bools,
        block_size: int,
    ) -> None:
        defaults = _DEFAULTS | {"ksp_rtol": tolerance}
        # An overlap costs a copy of the matrix. On four ranks it can halve the iterations.
        defaults["mg_levels_pc_type"] = "asm" if dofmap.comm.size > 2 else "bjacobi"
        if options.given("ksp_type") != "preonly":  # start from the last five solutions
            defaults |= {"ksp_guess_type": "pod", "ksp_guess_pod_size": 5}
        super().__init__(dofmap, fixed, options, defaults)

        coarse_before = offsets_of(coarse)
        first_of_facets = offsets_of(dofmap.blocks) * dofmap.block_size
        counts = np.diff(coarse_before[first_of_facets])
        subspace = DofMap(dofmap.facet_map, dofmap.cell_facets, counts, block_size)
        self._matrices.append(_CoarseMatrix(self._comm, subspace, fixed, coarse))

        # The injection has a 1 in the row of each coarse unknown.
        starts = coarse_before[: dofmap.num_owned + 1].astype(PETSc.IntType)
        columns = subspace.index_map.local_range[0] * block_size + np.arange(subspace.num_owned)
        self._injection = PETSc.Mat().createAIJ(
            ((dofmap.num_owned, None), (subspace.num_owned, None)),
            csr=(starts, columns.astype(PETSc.IntType), np.ones(len(columns))),
            comm=self._comm,
        )

    @contextmanager
    def assembly(self, jumps: bool) -> Iterator[Adder]:
        # Aggregates must not cross a large jump, so weak couplings are dropped if there is one.
        self._defaults["mg_coarse_pc_gamg_threshold"] = 0.003 if jumps else -1
        with super().assembly(jumps) as add:
            yield add

    def destroy(self) -> None:
        self._injection.destroy()
        super().destroy()

    def _configure(self) -> None:
        super()._configure()
        pc = self._ksp.getPC()
        if pc.getType() == "mg":
            pc.setMGInterpolation(1, self._injection)
            pc.getMGCoarseSolve().setOperators(self._matrices[1].mat)


class _CoarseMatrix(FacetMatrix):
    """The rows and columns of the coarse unknowns, assembled from the fine contributions.

    It is the Galerkin operator of the injection, which PETSc cannot form from a blocked matrix.
    """

    def __init__(self, comm: Comm, subspace: DofMap, fixed: Bools, coarse: Bools) -> None:
        super().__init__(comm, subspace, fixed[coarse], "aij")
        self._padding = int(coarse.sum())
        numbers = np.where(coarse, np.cumsum(coarse) - 1, self._padding)
        #: The coarse number of each fine unknown. All others count as padding.
        self._numbers = np.append(numbers, self._padding)

    def add(self, dofs: Ints, matrices: Floats) -> None:
        """Add the coarse rows and columns of matrices on the fine unknowns."""
        numbers = self._numbers[dofs]
        dropped = numbers == self._padding
        width = (~dropped).sum(axis=1).max(initial=0)
        kept = np.argsort(dropped, axis=1, kind="stable")[:, :width]  # the coarse ones come first
        cells = np.arange(len(dofs))[:, None]
        submatrices = matrices[cells[..., None] % len(matrices), kept[..., None], kept[:, None]]
        super().add(numbers[cells, kept], submatrices)
