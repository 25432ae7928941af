"""Choose between the direct solver and multigrid."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from dolfinx_stvem.space.slab_space import SlabSpace


def direct_options(space: SlabSpace) -> dict[str, Any]:
    """PETSc's options for an LU factorisation."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    if space.mesh.comm.size == 1:
        return options | {"pc_factor_mat_ordering_type": "nd"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps"}
    return options


def choose(space: SlabSpace, slabs: int, factorisations: int) -> str:
    """The solver that is expected to be faster."""
    return "direct"
