"""The choice between the direct solver and multigrid."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from dolfinx_stvem.element.decoupling import decoupling
from dolfinx_stvem.linalg.decoupled import DecoupledSolver
from dolfinx_stvem.linalg.direct import DirectSolver, dissection
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.linalg.multigrid import MultigridSolver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats


def create_solver(
    space: Discretisation, fixed: Bools, settings: Settings
) -> FacetSolver | DecoupledSolver:
    """Make the solver that the settings name, once :func:`decide` has replaced ``"auto"``."""
    modes = space.moments.by_time_mode if space.decouples else None
    if modes is not None:
        fixed = fixed[modes[0]]
    local = space if modes is None else space.stationary
    dofmaps = cache(local.dofmap)
    dissect = cache(lambda: dissection(dofmaps(1), space.mesh.cells.centroids))

    def create(width: int) -> FacetSolver:
        """Make a solver that has ``width`` consecutive numbers for each unknown."""
        common = dofmaps(width), np.repeat(fixed, width), settings.options, settings.tolerance
        if settings.solver == "direct":
            symmetric = local.time_degree == 0 and local.all_substeps == [1]
            return DirectSolver(*common, space.mesh.dim, dissect, symmetric)
        # The coarse space is the facet moments that are constant in space.
        coarse = np.repeat((local.moments.table.space == 0)[local.moments.rows], width)
        return MultigridSolver(*common, coarse, width * (local.block.time_degree + 1))

    return create(1) if modes is None else DecoupledSolver(decoupling(space.time_degree), modes, create)


def decide(settings: Settings, space: Discretisation, steps: Floats) -> Settings:
    """Replace ``"auto"`` by the solver that the options speak of, and else by the faster one."""
    if settings.solver != "auto":
        return settings
    options = settings.options
    exact = options.given("pc_type") == "lu" or options.given("ksp_type") == "preonly"
    if exact or any(name.startswith(("pc_factor_", "mat_mumps_")) for name in options.values):
        solver = "direct"
    elif any(name.startswith(("mg_", "pc_mg_")) for name in options.values):
        solver = "multigrid"
    else:
        solver = "direct" if _direct_is_faster(space, steps) else "multigrid"
    # A user who has not asked for an iteration shall hardly notice it in the result.
    return replace(settings, solver=solver, tolerance=1e-11)


def _direct_is_faster(space: Discretisation, steps: Floats) -> bool:
    """Compare the solvers on some steps. The result does not depend on the ranks.

    The model is the work of nested dissection, in seconds of one core, fitted to the runs of
    ``benchmarks/choice.py``. A brief factorisation is always taken, for its smaller error.
    """
    mesh = space.mesh
    if mesh.dim == 1:
        return True
    entries = sum(space.num_entries)
    if mesh.dim == 2:
        facets_per_cell = 2 * mesh.facets.index_map.size_global / mesh.num_cells_global
        factorisation = 3.5e-12 * entries**1.5 * min(facets_per_cell, 6) ** 2
        factorisation *= 0.55 if len(space.block) > 20 else 1  # large blocks suit the BLAS
    else:
        factorisation = 2.5e-11 * entries * space.num_facet_dofs
    factorisations = 1 + np.count_nonzero(np.diff(steps))
    saving = 1.8e-8 * entries * len(steps)
    affordable = factorisation < 100  # beyond this, the factors need many gigabytes
    return affordable and factorisation * factorisations < max(saving, 0.15)
