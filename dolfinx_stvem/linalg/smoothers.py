"""The smoothers of multigrid, on the fine level and on the levels of GAMG."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools


class Smoother:
    """ILU(0) on each rank. On several ranks it overlaps, which can halve the iterations."""

    def __init__(self, dofmap: DofMap) -> None:
        self._overlaps = dofmap.comm.size > 1

    def defaults(self) -> dict[str, Any]:
        """Return the options for PETSc."""
        return {
            "mg_levels_pc_type": "asm" if self._overlaps else "bjacobi",
            "mg_coarse_mg_levels_pc_type": "bjacobi",
        }

    def configure(self, pc: PETSc.PC) -> None:
        """Set up what options cannot say, in the preconditioner of the fine level."""


class GaussSeidel(Smoother):
    """Symmetric sweeps, for matrices with a stabilisation so strong that ILU can break down.

    Args:
        dofmap: The unknowns.
        everywhere: Whether the levels of GAMG need them too.
    """

    def __init__(self, dofmap: DofMap, everywhere: bool) -> None:
        super().__init__(dofmap)
        self._everywhere = everywhere

    def defaults(self) -> dict[str, Any]:
        defaults = super().defaults()
        prefix = "mg_levels_sub_" if self._overlaps else "mg_levels_"
        defaults |= {f"{prefix}pc_type": "sor", f"{prefix}pc_sor_lits": 2}
        if self._everywhere:
            defaults["mg_coarse_mg_levels_pc_type"] = "sor"
        return defaults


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
        return {
            "mg_levels_pc_type": "composite",
            "mg_levels_sub_1_pc_asm_overlap": 1,
            "mg_levels_sub_1_sub_pc_type": "lu",
            "mg_levels_sub_1_sub_pc_factor_mat_solver_type": "mumps" if mumps else "petsc",
            "mg_coarse_mg_levels_pc_type": "sor",
        }

    def configure(self, pc: PETSc.PC) -> None:
        pc.setType("composite")
        pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.addCompositePCType("sor")
        pc.addCompositePCType("asm")
        region = PETSc.IS().createBlock(self._block_size, self._blocks, comm=PETSc.COMM_SELF)
        pc.getCompositePC(1).setASMLocalSubdomains(1, [region])
        region.destroy()
