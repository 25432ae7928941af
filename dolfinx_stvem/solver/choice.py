"""The choice between the direct solver and multigrid."""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.log import log


def choose_solver(settings: Settings, space: Discretisation, steps: Floats) -> Settings:
    """Replace ``"auto"`` by the solver that the options speak of, and else by the faster one."""
    if settings.solver != "auto":
        return settings
    options = settings.options
    exact = options.given("pc_type") in ("lu", "cholesky") or options.single_application
    if exact or any(name.startswith(("pc_factor_", "mat_mumps_")) for name in options.values):
        solver, reason = "direct", "the petsc_options ask for a factorisation"
    elif any(name.startswith(("mg_", "pc_mg_")) for name in options.values):
        solver, reason = "multigrid", "the petsc_options ask for it"
    else:
        solver = "direct" if _direct_is_faster(space, steps) else "multigrid"
        reason = f"it is expected to be faster for {len(steps)} solves"
    message = 'Chose solver="%s" for %d facet unknowns, since %s.'
    log(space.mesh.comm, message, solver, space.num_facet_dofs, reason)
    # A user who has not asked for an iteration shall hardly notice it in the result.
    return replace(settings, solver=solver, automatic=True, tolerance=1e-11)


def refactorisation_cost(settings: Settings, space: Discretisation) -> float:
    """Guess what a new factorisation costs, in slabs. The result does not depend on the ranks."""
    if space.mesh.dim == 1:
        return 1.0
    if settings.solver == "multigrid":
        return 2.0
    entries = sum((space.stationary if space.decouples else space).num_entries)
    return float(np.clip(np.sqrt(entries) / (110 if space.mesh.dim == 2 else 35), 1, 32))


def _direct_is_faster(space: Discretisation, steps: Floats) -> bool:
    """Compare the solvers on some steps. The result does not depend on the ranks.

    The model is the work of nested dissection, in seconds of one core, fitted to the runs of
    ``benchmarks/choice.py``. A brief factorisation is always taken, for its smaller error.
    """
    if space.mesh.dim == 1:
        return True
    if space.decouples:
        factorisation, saving = _symmetric_costs(space.stationary, width=2)
    elif space.symmetric:
        factorisation, saving = _symmetric_costs(space, width=1)
    else:
        factorisation, saving = _coupled_costs(space)
    factorisations = 1 + np.count_nonzero(np.diff(steps))
    affordable = factorisation < 100  # beyond this, the factors need many gigabytes
    return affordable and bool(factorisation * factorisations < max(saving * len(steps), 0.15))


def _coupled_costs(space: Discretisation) -> tuple[float, float]:
    """Return what an LU factorisation costs beyond multigrid, and what it saves on each slab."""
    entries = sum(space.num_entries)
    if space.mesh.dim == 2:
        factorisation = 3.5e-12 * entries**1.5 * min(_facets_per_cell(space), 6) ** 2
        factorisation *= 0.55 if space.block_size > 20 else 1  # large blocks suit the BLAS
    else:
        factorisation = 2.5e-11 * entries * space.num_facet_dofs
    return factorisation, 1.8e-8 * entries


def _symmetric_costs(space: Discretisation, width: int) -> tuple[float, float]:
    """Return the same for one symmetric system with ``width`` numbers for each unknown."""
    entries = width**2 * sum(space.num_entries)
    if space.mesh.dim == 2:
        factorisation = 1.25e-11 * entries**1.5 * min(_facets_per_cell(space), 6)
        return factorisation, 1e-7 * entries
    unknowns = width * space.num_facet_dofs
    factorisation = 1.6e-12 * entries * unknowns * min(_facets_per_cell(space), 16)
    if space.mesh.merge_facets:
        thin_walled = space.mesh.num_boundary_facets_global > 0.85 * space.mesh.num_cells_global
        return factorisation / (8 if thin_walled else 1), 9e-8 * entries
    return factorisation, 5e-8 * entries


def _facets_per_cell(space: Discretisation) -> float:
    return float(2 * space.mesh.facets.layout.size_global / space.mesh.num_cells_global)
