"""The choice between the direct solver and multigrid."""

from dataclasses import replace
from functools import cache

import numpy as np

from dolfinx_stvem.element.decoupling import decoupling
from dolfinx_stvem.linalg.decoupled import DecoupledSolver
from dolfinx_stvem.linalg.direct import DirectSolver, dissection
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.linalg.multigrid import MultigridSolver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats

#: Round-off keeps an iteration from going much further.
_LEAST_TOLERANCE = 1e-13


def create_solver(
    space: Discretisation, fixed: Bools, settings: Settings
) -> FacetSolver | DecoupledSolver:
    """Make the solver that the settings name, once :func:`decide` has replaced ``"auto"``."""
    if not space.decouples:
        return _FacetSolvers(space, fixed, settings).create(1)
    time = decoupling(space.time_degree)
    modes = space.moments.by_time_mode
    tolerance = max(settings.tolerance / time.amplification, _LEAST_TOLERANCE)
    in_space = _FacetSolvers(
        space.stationary, fixed[modes[0]], replace(settings, tolerance=tolerance)
    )
    return DecoupledSolver(time, modes, in_space.create)


class _FacetSolvers:
    """A maker of solvers on one space, which share their dof maps and their ordering."""

    def __init__(self, space: Discretisation, fixed: Bools, settings: Settings) -> None:
        self._space = space
        self._fixed = fixed
        self._settings = settings
        self._dofmap = cache(space.dofmap)
        self._dissection = cache(lambda: dissection(space.dofmap(), space.mesh.cells.centroids))

    def create(self, width: int) -> FacetSolver:
        """Make a solver that has ``width`` consecutive numbers for each unknown."""
        space = self._space
        settings = self._settings
        dim = space.mesh.dim
        common = (
            self._dofmap(width),
            self._fixed.repeat(width),
            settings.options,
            settings.tolerance,
        )
        if settings.solver == "direct":
            return DirectSolver(*common, dim, self._dissection, space.symmetric)
        # The coarse space is the facet moments that are constant in space. In 1D those are all
        # too, but the smoother is then exact.
        coarse = (space.moments.table.space == 0)[space.moments.rows].repeat(width)
        proper = dim == 1 or space.facet_basis.degree > 0
        block_size = width * (space.block.time_degree + 1)
        return MultigridSolver(*common, coarse if proper else None, block_size)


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
