"""Choose between the direct solver and multigrid."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace


def direct_options(space: SlabSpace, settings: Settings) -> dict[str, Any]:
    """PETSc's options for an LU factorisation, by the package that is fastest on this space.

    PETSc's own triangular solves take half the time of those of MUMPS. Its factorisation is serial,
    and keeps up only on small systems or with large blocks.
    """
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    if settings.given("pc_factor_mat_solver_type") or settings.given("pc_type"):
        return options
    mesh, has = space.mesh, PETSc.Sys.hasExternalPackage
    small = mesh.dim == 1 or space._num_facet_dofs < 1500
    large_blocks = mesh.dim == 2 and space._block_size >= 15
    if has("mumps") and (mesh.comm.size > 1 or not (small or large_blocks)):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    if mesh.comm.size > 1:
        return options
    ordering = "rcm" if mesh.dim == 1 else "metisnd" if has("metis") and not small else "nd"
    return options | {"pc_factor_mat_ordering_type": ordering}


def choose(space: SlabSpace, slabs: int, factorisations: int) -> str:
    """The solver that is expected to be faster."""
    return "direct"
