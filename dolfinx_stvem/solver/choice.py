"""Choose between the direct solver and multigrid."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats


def direct_options(space: SlabSpace, settings: Settings) -> dict[str, Any]:
    """PETSc's options for an LU factorisation, by the package that is fastest on this space.

    PETSc's own triangular solves take half the time of those of MUMPS. Its factorisation is serial,
    and keeps up only on small systems or with large blocks.
    """
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    if settings.given("pc_type") not in ("", "lu"):
        return {"ksp_type": "gmres"}  # applying it once would not solve the system
    if settings.given("pc_factor_mat_solver_type"):
        return options
    mesh = space.mesh
    has = PETSc.Sys.hasExternalPackage
    small = mesh.dim == 1 or space._num_facet_dofs < 1500
    large_blocks = mesh.dim == 2 and space._block_size >= 15
    if has("mumps") and (mesh.comm.size > 1 or not (small or large_blocks)):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    if mesh.comm.size > 1:
        return options
    return options | {"pc_factor_mat_ordering_type": "natural"}  # which is a nested dissection


def decide(settings: Settings, space: SlabSpace, steps: Floats) -> Settings:
    """Replace ``"auto"`` by the solver that the options speak of, else by the faster one."""
    if settings.solver != "auto":
        return settings
    exact = settings.given("pc_type") == "lu" or settings.given("ksp_type") == "preonly"
    if exact or any(name.startswith(("pc_factor_", "mat_mumps_")) for name in settings.options):
        solver = "direct"
    elif any(name.startswith(("mg_", "pc_mg_")) for name in settings.options):
        solver = "multigrid"
    else:
        solver = _faster(space, len(steps), 1 + int(np.count_nonzero(np.diff(steps))))
    # Who has not asked for an iteration shall hardly notice it in the result.
    return replace(settings, solver=solver, tolerance=1e-11)


def _faster(space: SlabSpace, slabs: int, factorisations: int) -> str:
    """The solver that is expected to be faster. The choice does not depend on the ranks.

    The model is the work of nested dissection, in seconds of one core, fitted to the runs of
    ``benchmarks/choice.py``. A brief factorisation is always taken, for its smaller error.
    """
    mesh = space.mesh
    entries = space._num_entries
    if mesh.dim == 1:
        return "direct"
    facets_per_cell = 2 * mesh._counts[1] / mesh.num_cells_global
    if mesh.dim == 2:
        factorisation = 3.5e-12 * entries**1.5 * min(facets_per_cell, 6) ** 2
        factorisation *= 0.55 if space._block_size > 20 else 1  # large blocks suit the BLAS
    else:
        factorisation = 2.5e-11 * entries * space._num_facet_dofs
    saving = 1.8e-8 * entries * slabs
    affordable = factorisation < 100  # beyond this, the factors need many gigabytes
    return (
        "direct"
        if affordable and factorisation * factorisations < max(saving, 0.15)
        else "multigrid"
    )
