"""The steady solve as users call it, on a given mesh or on a refinement of it."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np

from dolfinx_stvem.adapt.energy import EnergyEstimator
from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.iterations import AdaptiveIterations, give_accuracy_warnings
from dolfinx_stvem.adapt.planning import Entry
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace, without_substeps
from dolfinx_stvem.stepping.integrator import TimeIntegrator
from dolfinx_stvem.stepping.loop import time_loop
from dolfinx_stvem.stepping.steady import PseudoTransient, SteadyStep
from dolfinx_stvem.stepping.steady_start import SteadyGuess
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import agreed_limit, check_same, collective
from dolfinx_stvem.util.progress import shows_progress


def solve_steady(
    problem: HeatProblem,
    V: SlabSpace,
    *,
    t: float = 0.0,
    tolerance: float | None = None,
    max_dofs: float | None = None,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    quadrature_degree: int | None = None,
) -> SteadyState:
    """Solve ``-div(conductivity ∇u) = source``. This is collective.

    With a ``tolerance`` or ``max_dofs``, cells are split where that is needed, in iterations.

    Args:
        problem: What to solve. If it is nonlinear, the result is the state that the body reaches
            from the initial datum, or from the temperature of its surroundings if that is left out.
        V: A space of any scheme. Its degree in time and its substeps are not used.
        t: The time at which the data are read.
        tolerance: The iterations stop when the total of :func:`estimate` is at most this. It is an
            energy, and not a temperature.
        max_dofs: The iterations stop before the unknowns exceed this. The default is 20 million.
        solver: ``"direct"``, ``"multigrid"``, or ``"auto"`` for the one expected to be faster.
        petsc_options: Options for the KSP and the SNES, which override our own.
        petsc_options_prefix: Their prefix in PETSc's database. The default is ``"stvem_"``.
        quadrature_degree: The degree of the rules for the data. See :func:`march` for the default.

    Returns:
        The steady temperature. After iterations, its ``stopped_by`` says why they ended.

    Raises:
        ValueError: If nothing fixes the level of the temperature in some connected body.
        ConvergenceError: If the temperature runs away, if the body starts in an unstable steady
            state, or if the linear solver or Newton's method fails.
    """
    instance_of("problem", problem, HeatProblem)
    instance_of("V", V, SlabSpace, "Make one with SlabSpace(mesh, degree).")
    comm = V.mesh.comm
    with collective(comm):
        settings = Settings.checked(solver, petsc_options, petsc_options_prefix, quadrature_degree)
        if not isinstance(t, Real) or isinstance(t, np.timedelta64) or not np.isfinite(float(t)):
            raise ValueError(f"t must be one finite number, not {t!r:.80}.")
    check_same(comm, "t", t)
    tolerance = agreed_limit(comm, "tolerance", tolerance)
    max_dofs = agreed_limit(comm, "max_dofs", max_dofs)

    def solve(plan: list[Entry]) -> SteadyState:
        time = float(t)
        integrator = TimeIntegrator(unwrap(problem), settings, (time, time), SteadyGuess(time))
        controller = PseudoTransient if unwrap(problem).nonlinear else SteadyStep
        (slab,) = time_loop(integrator, controller(plan[0].space))
        return SteadyState(unwrap(slab), slab.space)

    if tolerance is None and max_dofs is None:
        return solve([Entry(t, t, V)])
    plan = [Entry(t, t, without_substeps(V))]
    hierarchy = Hierarchy(unwrap(problem), V.mesh)
    estimator = EnergyEstimator(problem, solve, hierarchy, settings, max_dofs)
    iterations = AdaptiveIterations(estimator, plan, shows_progress(comm, None))
    stopped_by = iterations.refine(tolerance)
    result = cast(SteadyState, iterations.latest.result)
    give_accuracy_warnings(result)
    return SteadyState(unwrap(result), result.space, iterations.history, stopped_by)
