"""The choice between the direct solver and multigrid, by counts of operations."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.linalg.direct import can_factorise
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.fill import factor_size
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.log import log

#: A factorisation works on dense blocks, and so multiplies this much faster than a sparse product.
_DENSE_SPEEDUP = 10

#: An iteration of multigrid costs about so many products with the matrix.
_PRODUCTS_PER_ITERATION = 4

#: Multigrid usually needs so many iterations.
_USUAL_ITERATIONS = 10

#: Factorisations with fewer multiplications take a fraction of a second, and have a smaller error.
_NEGLIGIBLE = 5e8

#: Factors with more entries than this, which take 4 GB, are left to the user to ask for.
_MOST_ENTRIES = 5e8

#: With one of these options, the user has said how an iteration shall run or end.
_NO_CHANGE_OVER = "pc_type", "ksp_max_it", "ksp_error_if_not_converged"


class _DirectCost(NamedTuple):
    """What the direct solver needs for some steps.

    Attributes:
        entries: The entries of the factors for one step.
        operations: The multiplications of all factorisations.
        iterations: The iterations of multigrid in each solve that would cost as much in all.
    """

    entries: float
    operations: float
    iterations: float


def choose_solver(settings: Settings, space: Discretisation, steps: Floats) -> Settings:
    """Replace ``"auto"`` by the solver that the options speak of, and else by the cheaper one.

    This is collective, and the result does not depend on the number of ranks.

    Args:
        settings: The user's choices.
        space: The space.
        steps: The lengths of the slabs to come, or a guess.
    """
    if settings.solver != "auto":
        return settings
    options = settings.options
    exact = options.given("pc_type") in ("lu", "cholesky") or options.single_application
    limit = None
    if exact or any(name.startswith(("pc_factor_", "mat_mumps_")) for name in options.values):
        solver, reason = "direct", "the petsc_options ask for a factorisation"
    elif any(name.startswith(("mg_", "pc_mg_")) for name in options.values):
        solver, reason = "multigrid", "the petsc_options ask for it"
    elif not can_factorise(space.mesh.comm):
        solver, reason = "multigrid", "PETSc has no MUMPS"
    elif space.mesh.dim == 1:
        solver, reason = "direct", "a factorisation has no fill in 1D"
    elif (cost := _direct_cost(space, steps)).entries > _MOST_ENTRIES:
        solver, reason = "multigrid", f"the factors would have {cost.entries:.1e} entries"
    elif cost.operations < _NEGLIGIBLE:
        solver, reason = "direct", f"factorising takes only {cost.operations:.1e} multiplications"
    else:
        solver = "direct" if cost.iterations < _USUAL_ITERATIONS else "multigrid"
        reason = (
            f"each of {len(steps)} direct solves would cost as much as {cost.iterations:.1f} "
            f"iterations, and multigrid usually needs {_USUAL_ITERATIONS}"
        )
        if solver == "multigrid" and not any(map(options.has, _NO_CHANGE_OVER)):
            limit = math.ceil(2 * cost.iterations)  # in a near tie, a change would not pay
    message = 'Chose solver="%s" for %d facet unknowns, since %s.'
    log(space.mesh.comm, message, solver, space.num_facet_dofs, reason)
    # A user who has not asked for an iteration shall hardly notice it in the result.
    return replace(settings, solver=solver, automatic=True, tolerance=1e-11, change_over_at=limit)


def refactorisation_cost(settings: Settings, space: Discretisation) -> float:
    """Guess what a new factorisation costs, in slabs. The result does not depend on the ranks."""
    if space.mesh.dim == 1:
        return 1.0
    if settings.solver == "multigrid":
        return 2.0
    entries = sum((space.stationary if space.decouples else space).num_entries)
    return float(np.clip(np.sqrt(entries) / (110 if space.mesh.dim == 2 else 35), 1, 32))


def _direct_cost(space: Discretisation, steps: Floats) -> _DirectCost:
    """Count the work of the direct solver from a symbolic factorisation."""
    widths = np.ones(1)
    if space.decouples:  # a complex shift has two numbers for each unknown, and a real one has one
        widths = np.repeat([2, 1], divmod(space.time_degree + 1, 2))
        space = space.stationary
    factor = factor_size(space.mesh, space.moments.counts)
    triangles = 1 if space.symmetric else 2
    factorisations = 1 + np.count_nonzero(np.diff(steps))
    operations = factorisations * triangles * factor.operations * np.sum(widths**3)
    entries = factor.entries * np.sum(widths**2)
    per_solve = operations / _DENSE_SPEEDUP / len(steps) + 2 * entries
    per_iteration = _PRODUCTS_PER_ITERATION * sum(space.num_entries) * np.sum(widths**2)
    return _DirectCost(triangles * entries, operations, per_solve / per_iteration)
