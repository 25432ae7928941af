"""The estimator of the errors of some quantities, for adaptive iterations."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.iterations import Assessment, Estimator, Proposal, Stop
from dolfinx_stvem.adapt.planning import Entry, first_plan
from dolfinx_stvem.adapt.quantities.budget import Clock, fits_into_memory
from dolfinx_stvem.adapt.quantities.choices import Choices, Marks, cell_work
from dolfinx_stvem.adapt.quantities.goals import Goals
from dolfinx_stvem.adapt.quantities.knots import can_halve, first_knots, halved, tables_of
from dolfinx_stvem.adapt.quantities.runs import Run, run
from dolfinx_stvem.analysis.quantity_errors import QuantityErrors
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import distinct, fetch
from dolfinx_stvem.util.progress import TimeBar

#: A refinement aims at this share of the accuracy.
_AIM = 0.5

#: The least and the largest factor by which an iteration has more work than the one before.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 8

#: Setting up a space takes about as long as so many slabs, of a linear and of a nonlinear problem.
_SETUP_IF_LINEAR, _SETUP_IF_NONLINEAR = 16, 2

#: The degree in time is the highest one in space, within these bounds.
_TIME_DEGREES = 2, 4

#: If the first iteration fails, its cells are split until they are so many times as many.
_MOST_REMEDY = 64

#: The iterations end if so many in a row have not halved the estimate.
_MOST_STALLS = 8


@dataclass(frozen=True)
class QuantityAssessment(Assessment):
    """An iteration, whose total is the largest ratio of an error to its accuracy.

    Attributes:
        errors: The errors of the quantities.
        seconds: The time that the iteration has taken.
        records: For each quantity, the last estimate that was below half of the record before it.
        stalls: For each quantity, the iterations since then, as long as it misses its accuracy.
    """

    errors: QuantityErrors
    seconds: float
    records: Floats
    stalls: Ints


class QuantityEstimator(Estimator[QuantityAssessment]):
    """The errors of some quantities, by which one mesh for all slabs and the steps are refined.

    Args:
        problem: What to solve.
        goals: The quantities and their accuracies.
        hierarchy: The meshes.
        settings: The user's choices for the solver.
        clock: The time that is left.
        shown: Whether this rank shows the progress of each run.
    """

    compares_iterations = True

    def __init__(
        self,
        problem: ProblemData,
        goals: Goals,
        hierarchy: Hierarchy,
        settings: Settings,
        clock: Clock,
        shown: bool,
    ) -> None:
        self._problem = problem
        self._goals = goals
        self._hierarchy = hierarchy
        self._settings = settings
        self._clock = clock
        self._shown = shown and not goals.steady
        self._tables = [] if goals.steady else tables_of(problem)

    def first_plan(self, mesh: PolytopalMesh) -> list[Entry]:
        """Return the plan of the first iteration on a mesh."""
        times = self._goals.times
        knots = times.repeat(2) if self._goals.steady else first_knots(times, self._tables)
        return first_plan(_space(mesh, np.ones(mesh.num_cells, dtype=np.int64)), knots.tolist())

    def assess(self, proposal: Proposal, before: QuantityAssessment | None) -> QuantityAssessment:
        if before is None:
            return self._first_assessment(proposal.plan)
        try:
            return self._assessment(proposal.plan, before)
        except MemoryError as error:
            raise Stop("memory", str(error)) from None
        except ConvergenceError as error:
            raise Stop("limit", f"A solve on a finer mesh has failed. {error}") from None

    def propose(self, latest: QuantityAssessment, tolerance: float | None) -> Proposal:
        V, knots = latest.plan[0].space, _knots(latest.plan)
        if latest.stalls.max() >= _MOST_STALLS:
            raise Stop("limit", "Refinement has ceased to reduce the error.")
        setup = _SETUP_IF_NONLINEAR if self._problem.nonlinear else _SETUP_IF_LINEAR
        possible = self._hierarchy.can_split(V.mesh), can_halve(knots)
        choices = Choices(unwrap(V), latest.errors.contributions, *possible, setup)
        if choices.attainable < 0.5 < latest.total - 0.5:
            raise Stop("limit", "The cells or the steps are as small as round-off allows.")
        growth, reason = (
            min(self._clock.affordable_growth(latest.seconds), _MOST_GROWTH),
            "max_seconds",
        )
        while growth >= _LEAST_GROWTH:
            marks = choices.mark(_AIM / max(latest.total, _AIM), (_LEAST_GROWTH, growth))
            plan = self._refined(latest.plan, marks)
            if fits_into_memory(unwrap(_enriched(plan[0].space)), len(plan)):
                return Proposal(plan)
            growth, reason = growth / 2, "memory"
        raise Stop(reason)

    def describe(self, latest: QuantityAssessment) -> str:
        return f"the errors are up to {latest.total:.3g} times the accuracy"

    def _first_assessment(self, plan: list[Entry]) -> QuantityAssessment:
        """Run the first iteration, on finer meshes if a nonlinear solve fails on the coarsest."""
        first = plan[0].space.mesh
        while True:
            mesh = plan[0].space.mesh
            try:
                return self._assessment(plan, None)
            except ConvergenceError as error:
                hopeless = mesh.num_cells_global * 4 > _MOST_REMEDY * first.num_cells_global
                if hopeless or not self._problem.nonlinear or self._clock.has_run_out():
                    raise
                log(mesh.comm, "Splitting all cells after a failure. %s", error)
            splits = np.full(mesh.num_cells, 2 / mesh.dim)
            plan = self._refined(plan, Marks(splits, splits < 0, np.zeros(len(plan), dtype=int)))

    def _assessment(
        self, plan: list[Entry], before: QuantityAssessment | None
    ) -> QuantityAssessment:
        """Solve with two degrees, and estimate the errors."""
        start = self._clock.elapsed()
        goals, V = self._goals, plan[0].space
        solve = partial(self._run, may_stop=before is not None)
        with ExitStack() as stack:
            result, knots = solve(V, _knots(plan), stack)[:2]
        with ExitStack() as stack:
            enriched = solve(_enriched(V), knots, stack)
            if len(enriched.knots) > len(knots):
                result = solve(V, enriched.knots, stack).result
            values, better = goals.values(result, enriched)
            accuracies = goals.accuracies(better)
            split = partial(goals.split_error, enriched)
            errors = QuantityErrors.of(
                values, better, accuracies, split, before.errors if before else None
            )
        ratios = (errors.estimates / accuracies).max(axis=0)
        records = ratios
        stalls: Ints = np.zeros(len(ratios), dtype=np.int64)
        if before is not None:
            stalled = (ratios > before.records / 2) & (ratios > 1)
            records, stalls = (
                np.where(stalled, before.records, ratios),
                (before.stalls + 1) * stalled,
            )
        plan = first_plan(V, enriched.knots.tolist())
        seconds = self._clock.elapsed() - start
        return QuantityAssessment(
            plan, result, float(ratios.max()), errors, seconds, records, stalls
        )

    def _run(self, V: SlabSpace, knots: Floats, stack: ExitStack, may_stop: bool) -> Run:
        """Solve on a space, with a solver that stays open as long as a stack."""
        with ExitStack() as shown:
            bar = None
            if self._shown:
                bar = shown.enter_context(closing(TimeBar(knots[0], knots[0], knots[-1])))

            def before_a_slab(t: float) -> None:
                if may_stop and self._clock.has_run_out():
                    raise Stop("max_seconds")
                if bar and t > knots[0]:
                    bar.advance(t)

            return stack.enter_context(run(self._problem, V, knots, self._settings, before_a_slab))

    def _refined(self, plan: list[Entry], marks: Marks) -> list[Entry]:
        """Carry out a refinement."""
        V, knots = plan[0].space, _knots(plan)
        degrees = unwrap(V).degrees + marks.raised
        mesh, parents = self._hierarchy.changed(
            V.mesh, marks.splits, cell_work(V.mesh.dim, degrees)
        )
        if not self._goals.steady:
            knots = halved(knots, marks.halvings, self._tables)
        return first_plan(_space(mesh, fetch(mesh.comm, degrees, parents)), knots.tolist())


def _knots(plan: list[Entry]) -> Floats:
    return np.array([plan[0].t0, *(entry.t1 for entry in plan)])


def _space(mesh: PolytopalMesh, degrees: Ints) -> SlabSpace:
    time_degree = int(np.clip(distinct(mesh.comm, degrees)[-1], *_TIME_DEGREES))
    return SlabSpace(mesh, degrees, scheme="tensor", time_degree=time_degree)


def _enriched(V: SlabSpace) -> SlabSpace:
    """Return the space with one degree more in space and in time."""
    space = unwrap(V)
    return SlabSpace(V.mesh, space.degrees + 1, scheme="tensor", time_degree=space.time_degree + 1)
