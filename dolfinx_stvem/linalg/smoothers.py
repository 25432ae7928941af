"""The smoothers of multigrid, on the fine level and on the levels of GAMG."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools

#: Sweeps are weaker than ILU, which one more cycle makes up for.
_SWEEPS_IN_GAMG = {"mg_coarse_mg_levels_pc_type": "sor", "mg_coarse_ksp_max_it": 3}


class Smoother:
    """ILU(0) on each rank.

    From three ranks on it overlaps, which costs a copy of the matrix and can halve the iterations,
    and GAMG gets one more cycle.
    """

    def __init__(self, dofmap: DofMap) -> None:
        self._ranks = dofmap.comm.size

    def defaults(self) -> dict[str, Any]:
        """Return the options for PETSc."""
        return {
            "mg_levels_pc_type": "asm" if self._ranks > 2 else "bjacobi",
            "mg_coarse_mg_levels_pc_type": "bjacobi",
            "mg_coarse_ksp_max_it": 3 if self._ranks > 2 else 2,
        }

    def configure(self, pc: PETSc.PC) -> None:
        """Set up what options cannot say, in the preconditioner of the fine level."""


class GaussSeidel(Smoother):
    """Symmetric sweeps, for matrices with a stabilisation so strong that ILU can break down."""

    def defaults(self) -> dict[str, Any]:
        if self._ranks == 1:
            return _SWEEPS_IN_GAMG | {"mg_levels_pc_type": "sor", "mg_levels_pc_sor_lits": 2}
        overlapping = {"mg_levels_pc_type": "asm", "mg_levels_sub_pc_type": "sor"}
        return _SWEEPS_IN_GAMG | overlapping | {"mg_levels_sub_pc_sor_lits": 2}


class PartlyExact(Smoother):
    """A sweep over all unknowns, and then an exact solve for some, such as those of thin cells.

    Across a layer of thin cells, polynomials of any degree along it are smooth. The coarse space
    lacks them, and a sweep moves them by one cell.

    Args:
        dofmap: The unknowns.
        exact: Whether each unknown of the rank is solved for.
    """

    def __init__(self, dofmap: DofMap, exact: Bools) -> None:
        super().__init__(dofmap)
        owned = dofmap.halo.add(exact * 1.0)[: dofmap.num_owned : dofmap.block_size]
        self._blocks = dofmap.global_blocks[np.flatnonzero(owned)].astype(PETSc.IntType)
        self._block_size = dofmap.block_size

    def defaults(self) -> dict[str, Any]:
        mumps = len(self._blocks) and PETSc.Sys.hasExternalPackage("mumps")
        return _SWEEPS_IN_GAMG | {
            "mg_levels_pc_type": "composite",
            "mg_levels_sub_1_pc_asm_overlap": 1,
            "mg_levels_sub_1_sub_pc_type": "lu",
            "mg_levels_sub_1_sub_pc_factor_mat_solver_type": "mumps" if mumps else "petsc",
        }

    def configure(self, pc: PETSc.PC) -> None:
        pc.setType("composite")
        pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.addCompositePCType("sor")
        pc.addCompositePCType("asm")
        region = PETSc.IS().createBlock(self._block_size, self._blocks, comm=PETSc.COMM_SELF)
        pc.getCompositePC(1).setASMLocalSubdomains(1, [region])
        region.destroy()
