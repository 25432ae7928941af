"""Adaptivity in space and time, as users call it."""

from collections.abc import Generator, Iterable, Iterator
from typing import Any, cast

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.adapt.energy import EnergyAssessment, EnergyEstimator
from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.iterations import (
    DEFAULT_MAX_DOFS,
    AdaptiveIterations,
    give_accuracy_warnings,
    without_accuracy_warnings,
)
from dolfinx_stvem.adapt.marching import AdaptiveSlabs, Goal
from dolfinx_stvem.adapt.planning import Entry, first_plan, knots_of
from dolfinx_stvem.api.marching import collect, solve, with_bar
from dolfinx_stvem.api.resuming import (
    as_checkpoint,
    check_alike,
    integrator_from,
    resumed_time,
    with_markers_of,
)
from dolfinx_stvem.api.times import agreed_times
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.checkpoint import Checkpoint
from dolfinx_stvem.solution.restart import FRESH_START, ErrorBudget, RestartState
from dolfinx_stvem.solution.result import HistoryEntry
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.errors import BudgetExceeded, ToleranceNotReached
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import PerCell, SlabSpace, without_substeps
from dolfinx_stvem.stepping.loop import time_loop
from dolfinx_stvem.util.checks import AccuracyWarning, instance_of, warn
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import agreed_limit, collective
from dolfinx_stvem.util.progress import shows_progress


def march_adaptive(
    problem: HeatProblem,
    mesh: PolytopalMesh,
    times: npt.ArrayLike,
    degree: PerCell,
    *,
    tolerance: float,
    max_dofs: float | None = None,
    scheme: str = "standard",
    time_degree: int | None = None,
    hp: bool = False,
    progress: bool | None = None,
    start: Slab | Checkpoint | None = None,
    **options: Any,
) -> Iterator[Slab]:
    """Choose the mesh and the step of each slab in turn. All ranks must iterate together.

    Args:
        problem: What to solve.
        mesh: The coarsest mesh. Each slab gets a refinement of it, with its tags.
        times: The stops, which become knots.
        degree: The degree on the coarsest mesh, as for :class:`SlabSpace`.
        tolerance: The total of :func:`estimate` over the whole run is at most this. It is an
            energy, and not a temperature.
        max_dofs: The most unknowns that one slab may have. The default is 20 million.
        scheme: The scheme, as for :class:`SlabSpace`.
        time_degree: The degree in time of the tensor scheme, which stays as it is.
        hp: Whether to raise the degree, in place of splitting, where the solution is smooth.
        progress: Whether rank 0 shows a progress bar. By default it does on a terminal.
        start: A slab, or a checkpoint, to continue from. One of an adaptive run brings its meshes
            and degrees, so ``mesh`` may be ``start.space.mesh``.
        options: ``solver``, ``petsc_options``, ``petsc_options_prefix`` and ``quadrature_degree``,
            as for :func:`march`.

    Returns:
        An iterator that solves on the next slab each time it is asked for one.

    Raises:
        ConvergenceError: If the linear solver fails, or the tolerance cannot be met.
    """
    run = _AdaptiveRun(problem, mesh, times, degree, scheme, time_degree, progress, start, options)
    limit = agreed_limit(mesh.comm, "tolerance", tolerance)
    if limit is None:
        raise ValueError(
            "march_adaptive needs a tolerance. For a budget alone, use solve_adaptive."
        )
    most = agreed_limit(mesh.comm, "max_dofs", max_dofs) or DEFAULT_MAX_DOFS
    return run.march(Goal(limit, hp, dofs_of_a_slab=most, dofs_of_all=np.inf))


def solve_adaptive(
    problem: HeatProblem,
    mesh: PolytopalMesh,
    times: npt.ArrayLike,
    degree: PerCell,
    *,
    tolerance: float | None = None,
    max_dofs: float | None = None,
    scheme: str = "standard",
    time_degree: int | None = None,
    hp: bool = False,
    progress: bool | None = None,
    start: Slab | Checkpoint | None = None,
    **options: Any,
) -> Solution:
    """Refine in space and in time, each where it is needed, and keep the slabs. This is collective.

    The first iteration solves on the given mesh and times. If that misses the tolerance, the second
    one is a run of :func:`march_adaptive`. A nonlinear problem starts with that run. Without a
    tolerance, or if the run is stopped by ``max_dofs`` or by round-off, each further iteration
    solves on all slabs and refines the worst elements. If round-off was the cause and the tolerance
    is still missed, a warning says so.

    Args:
        problem: What to solve.
        mesh: The coarsest mesh. Each slab gets a refinement of it, with its tags.
        times: The coarsest knots. They remain knots.
        degree: The degree on the coarsest mesh, as for :class:`SlabSpace`.
        tolerance: The iterations stop when the total of :func:`estimate` is at most this. It is an
            energy, and not a temperature.
        max_dofs: The iterations stop before the unknowns of all slabs exceed this. The default is
            20 million.
        scheme: The scheme, as for :class:`SlabSpace`.
        time_degree: The degree in time of the tensor scheme, which stays as it is.
        hp: Whether to raise the degree, in place of splitting, where the solution is smooth.
        progress: Whether rank 0 reports the iterations. By default it does on a terminal.
        start: A slab, or a checkpoint, to continue from. One of an adaptive run brings its meshes.
        options: The arguments of :func:`march` that choose the solver and the quadrature.

    Returns:
        The solution of the last iteration. Its ``stopped_by`` says why the iterations ended, and
        its ``history`` has the unknowns and the estimate of each.
    """
    run = _AdaptiveRun(problem, mesh, times, degree, scheme, time_degree, progress, start, options)
    tolerance = agreed_limit(mesh.comm, "tolerance", tolerance)
    max_dofs = agreed_limit(mesh.comm, "max_dofs", max_dofs)
    if tolerance is None and max_dofs is None:
        raise ValueError("Give a tolerance, max_dofs or both, so that the refinement ends.")

    # Only a march sees what laws do between the nodes in time.
    must_march = tolerance is not None and unwrap(problem).nonlinear
    iterations = None if must_march or run.restart.budget else run.first_iteration(max_dofs, hp)
    history = iterations.history if iterations else []
    obstacle = None
    if tolerance is not None and not (history and history[0].estimate <= tolerance):
        most = max_dofs or DEFAULT_MAX_DOFS
        try:
            return run.marching_iteration(Goal(tolerance, hp, most, most), history)
        except ToleranceNotReached as error:
            log(mesh.comm, "%s Going on with iterations on all slabs.", error)
            obstacle = None if isinstance(error, BudgetExceeded) else str(error)
    iterations = iterations or run.first_iteration(max_dofs, hp)
    stopped_by = iterations.refine(tolerance)
    if obstacle and stopped_by != "tolerance":
        warn(
            f"The tolerance is out of reach with any max_dofs. {obstacle} The result is that of "
            f"iterations on all slabs, and has the estimate {iterations.history[-1].estimate:.3g}.",
            AccuracyWarning,
        )
    result = cast(Solution, iterations.latest.result)
    give_accuracy_warnings(result)
    return Solution(as_adaptive(result.slabs, run.hierarchy), iterations.history, stopped_by)


def as_adaptive(slabs: Iterable[Slab], hierarchy: Hierarchy) -> Iterator[Slab]:
    """Mark the slabs of an iteration, so that their checkpoints hold the mesh."""
    for slab in slabs:
        restart = RestartState(refined=hierarchy.is_refined(slab.space.mesh))
        yield Slab(unwrap(slab)._replace(restart=restart), slab.space)


class _AdaptiveRun:
    """The checked arguments of an adaptive run.

    Attributes:
        settings: The choices for the solver.
        hierarchy: The meshes.
        restart: The state of the adaptive run that is continued, or else a fresh one.
    """

    def __init__(
        self,
        problem: HeatProblem,
        mesh: PolytopalMesh,
        times: npt.ArrayLike,
        degree: PerCell,
        scheme: str,
        time_degree: int | None,
        progress: bool | None,
        start: Slab | Checkpoint | None,
        options: dict[str, Any],
    ) -> None:
        instance_of("problem", problem, HeatProblem)
        instance_of("mesh", mesh, PolytopalMesh, "For a DOLFINx mesh, call mesh.from_dolfinx.")
        self._problem = problem
        self._options = options
        self._shown = shows_progress(mesh.comm, progress)
        self._times = agreed_times(mesh.comm, times)
        with collective(mesh.comm):
            if "events" in options:
                raise TypeError("An adaptive run takes no events. Use march with a tolerance.")
            self.settings = Settings.from_keywords(options, "an adaptive run. Check its spelling.")
        self._t = float(self._times[0])
        self._start = None if start is None else as_checkpoint(start)
        self.restart = FRESH_START
        if self._start is not None:
            check_alike([mesh, self._start.space.mesh])
            self._t = resumed_time(self._times, self._start.t1, anywhere=True)
        if self._start is None or not unwrap(self._start).restart.adaptive:
            self._space = SlabSpace(mesh, degree, scheme=scheme, time_degree=time_degree)
            self.hierarchy = Hierarchy(unwrap(problem), mesh)
            return
        self._start = with_markers_of(unwrap(problem), self._start)
        self.restart = unwrap(self._start).restart
        V = self._start.space
        if scheme != V.scheme or time_degree not in (None, V.time_degree):
            raise ValueError(f"start is of a run with {V}. Pass its scheme and its time_degree.")
        self._space = without_substeps(V)
        refined = self.restart.refined and isinstance(unwrap(V.mesh).support, Leaves)
        self.hierarchy = Hierarchy(unwrap(problem), None if refined else V.mesh)

    def first_iteration(
        self, max_dofs: float | None, hp: bool
    ) -> AdaptiveIterations[EnergyAssessment]:
        """Solve on the given mesh and times."""
        knots = [self._t, *self._times[self._times > self._t].tolist()]
        if len(knots) == 1:
            raise ValueError(
                "start lies at the last of the times, so there is nothing left to solve."
            )
        estimator = EnergyEstimator(
            self._problem, self._solve, self.hierarchy, self.settings, max_dofs, hp
        )
        return AdaptiveIterations(estimator, first_plan(self._space, knots), self._shown)

    def march(self, goal: Goal) -> Iterator[Slab]:
        """Adapt slab after slab."""
        slabs = self._slabs(goal)
        return with_bar(slabs, self._times, self._t) if self._shown else slabs

    def marching_iteration(self, goal: Goal, history: list[HistoryEntry]) -> Solution:
        """Adapt slab after slab, and return the slabs as the iteration after some earlier ones."""
        with without_accuracy_warnings():
            solution = collect(self.march(goal))
        before, after = (
            self.restart.budget or ErrorBudget(),
            unwrap(solution.slabs[-1]).restart.budget,
        )
        assert after is not None
        estimate = (after.spent - before.spent) ** 0.5
        give_accuracy_warnings(solution)
        return Solution(
            solution.slabs, [*history, HistoryEntry(solution.num_dofs, estimate)], "tolerance"
        )

    def _solve(self, plan: list[Entry]) -> Solution:
        spaces = [entry.space for entry in plan]
        options = self._options | {"progress": self._shown, "start": self._start}
        return solve(self._problem, spaces, knots_of(plan), **options)

    def _slabs(self, goal: Goal) -> Generator[Slab, None, None]:
        problem = unwrap(self._problem)
        integrator = integrator_from(problem, self.settings, self._times, self._t, self._start)
        controller = AdaptiveSlabs(self.hierarchy, self._space, self._times, goal, self.restart)
        yield from time_loop(integrator, controller)
