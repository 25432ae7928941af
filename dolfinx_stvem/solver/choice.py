"""The choice of a linear solver, by the user's options and by counts of operations."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.linalg.direct import can_factorise
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.solver.costs import ChangeOver, Workload, count_costs
from dolfinx_stvem.solver.linear_solvers import factorised_facets, frontal_capacity
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.memory import memory_shortage

#: A user who has not asked for an iteration shall hardly notice it in the result.
_TIGHT_TOLERANCE = 1e-11

#: On an easy problem, multigrid needs so many iterations for each digit of its tolerance. It gets
#: the benefit of the doubt, since its iterations soon show a wrong choice.
_ITERATIONS_PER_DIGIT = 0.6

#: Factorisations with fewer multiplications take a fraction of a second, and have a smaller error.
_NEGLIGIBLE = 5e8

#: Factors with more entries than this, which take 4 GB, are made only if multigrid fails.
_MOST_ENTRIES = 5e8

#: A factorisation needs about so much memory for each entry of the factors, with its work space.
_BYTES_PER_ENTRY = 16

#: The solver that has each preconditioner. With any other, the solver is ``"custom"``.
_SOLVERS = {"lu": "direct", "cholesky": "direct", "mg": "multigrid"}


def choose_solver(
    settings: Settings,
    problem: DiscreteProblem,
    space: Discretisation,
    work: Workload,
    tolerance: float | None = None,
) -> Settings:
    """Settle on the solver that the user asks for, and else on the cheaper one.

    This is collective. One rank, which has a faster direct solver, takes that one more often.

    Args:
        settings: The user's choices.
        problem: The problem.
        space: Its space, whose time modes may be coupled even if they could be decoupled.
        work: What the solver will have to do, or a guess.
        tolerance: The relative residual at which an iteration shall stop, if not the usual one.
    """
    comm = space.mesh.comm
    usual = _TIGHT_TOLERANCE if settings.solver == "auto" else settings.tolerance
    settings = replace(settings, tolerance=tolerance or usual)
    if preconditioner := settings.options.given("pc_type"):
        return replace(settings, solver=_SOLVERS.get(preconditioner, "custom"))
    if settings.solver != "auto":
        return settings
    if solver := _implied_solver(settings.options):
        settings, reason = replace(settings, solver=solver), "the petsc_options belong to it"
    elif not can_factorise(comm):
        settings, reason = replace(settings, solver="multigrid"), "PETSc has no MUMPS"
    elif space.mesh.dim == 1:
        settings = replace(settings, solver="direct", has_fallback=True)
        reason = "a factorisation has no fill in 1D"
    else:
        settings, reason = _cheaper_solver(settings, problem, space, work)
    message = 'Chose solver="%s" for %d facet unknowns, since %s.'
    log(comm, message, settings.solver, space.num_facet_dofs, reason)
    return settings


def refactorisation_cost(settings: Settings, space: Discretisation) -> float:
    """Guess what a new factorisation costs, in slabs. The result does not depend on the ranks."""
    if space.mesh.dim == 1:
        return 1.0
    if settings.solver != "direct":
        return 2.0
    entries = sum((space.stationary if space.decouples else space).num_entries)
    return float(np.clip(np.sqrt(entries) / (110 if space.mesh.dim == 2 else 35), 1, 32))


def _implied_solver(options: Options) -> str:
    """Return the solver that alone can use the options, or ``""``."""
    if options.single_application or options.names("pc_factor_", "mat_mumps_"):
        return "direct"
    return "multigrid" if options.names("mg_", "pc_mg_") else ""


def _cheaper_solver(
    settings: Settings, problem: DiscreteProblem, space: Discretisation, work: Workload
) -> tuple[Settings, str]:
    """Return the settings for the solver that promises less work, and the reason."""
    exact = factorised_facets(space, problem.medium)
    costs = count_costs(space, problem.symmetric, exact, frontal_capacity(space, settings.options))
    direct = replace(settings, solver="direct", has_fallback=True)
    multigrid = replace(direct, solver="multigrid")
    comm = space.mesh.comm
    if memory_shortage(comm, _BYTES_PER_ENTRY * costs.entries / comm.size):
        reason = f"factors of {costs.entries:.1e} entries might not fit into the memory"
        return replace(multigrid, has_fallback=False), reason
    if costs.entries > _MOST_ENTRIES:
        return multigrid, f"the factors would have {costs.entries:.1e} entries"
    if (operations := work.matrices * costs.operations) < _NEGLIGIBLE:
        return direct, f"factorising takes only {operations:.1e} multiplications"
    iterations = -_ITERATIONS_PER_DIGIT * math.log10(settings.tolerance)
    if problem.linear:  # the earlier slabs give a first guess
        iterations *= (1 + work.matrices / work.solves) / 2
    ratio = costs.direct(work) / costs.multigrid(work, iterations)
    reason = (
        f"{work.solves:g} direct solves with {work.matrices:g} matrices would cost {ratio:.2f} "
        f"times as much as multigrid with {iterations:.0f} iterations each"
    )
    return direct if ratio < 1 else replace(multigrid, change_over=ChangeOver(costs, work)), reason
