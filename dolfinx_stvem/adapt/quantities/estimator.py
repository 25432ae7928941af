"""The estimator of the errors of some quantities, for adaptive iterations."""

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.iterations import Assessment, Proposal, RunEstimator, Stop
from dolfinx_stvem.adapt.planning import Entry, first_plan, knots_of
from dolfinx_stvem.adapt.quantities.budget import Clock, fits_into_memory
from dolfinx_stvem.adapt.quantities.choices import Candidates, Choice, cell_work
from dolfinx_stvem.adapt.quantities.knots import can_halve, evened, first_knots, halved, tables_of
from dolfinx_stvem.adapt.quantities.runs import Runner
from dolfinx_stvem.adapt.quantities.targets import Targets
from dolfinx_stvem.analysis.quantities.contributions import SLOWEST_DECAY
from dolfinx_stvem.analysis.quantities.errors import QuantityErrors
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.memory import MemoryShortage
from dolfinx_stvem.util.parallel import fetch

#: The degree in space at the start, and the degree in time.
_FIRST_DEGREE, _TIME_DEGREE = 1, 2

#: A refinement aims at this share of the accuracy, since a near miss costs a whole iteration.
_AIM = 0.6

#: Below this share of the accuracy, an estimate may end the iterations even if it has grown.
_SAFE_RATIO = 0.1

#: The least and the largest factor by which an iteration has more work than the one before.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 8

#: On the best meshes for the first degree in 3D, the error falls as this power of the work.
_CONVERGENCE_RATE = 4 / 3

#: Degrees rise only while an error is so many times its accuracy. Nearer to it, splits cost less.
_RAISE_DEGREES_ABOVE = 100

#: The iterations end if all refinements together would remove less than this share of the error.
_LEAST_ATTAINABLE = 0.5

#: If the first iteration fails, each cell is split into four, up to so many times.
_MOST_RETRIES = 3

#: The iterations end if so many have not halved the error of a quantity.
_MOST_STALLS = 8


@dataclass(frozen=True)
class QuantityAssessment(Assessment):
    """An iteration, whose total is the largest ratio of an error to its accuracy.

    Attributes:
        errors: The errors of the quantities.
        seconds: The time that the iteration has taken.
        refactorisation_cost: What a change of the step has cost, in slabs.
    """

    errors: QuantityErrors
    seconds: float
    refactorisation_cost: float


class QuantityEstimator(RunEstimator[QuantityAssessment]):
    """The errors of some quantities, by which the steps and one mesh for all slabs are refined.

    Args:
        problem: What to solve.
        targets: The quantities and their accuracies.
        hierarchy: The meshes.
        settings: The user's choices for the solver.
        clock: The time that is left.
        shown: Whether this rank shows the progress of each run.
    """

    compares_iterations = True

    def __init__(
        self,
        problem: ProblemData,
        targets: Targets,
        hierarchy: Hierarchy,
        settings: Settings,
        clock: Clock,
        shown: bool,
    ) -> None:
        self._problem = problem
        self._targets = targets
        self._hierarchy = hierarchy
        self._clock = clock
        self._runner = Runner(problem, settings, shown)
        self._tables = tables_of(problem)

    def first_plan(self, mesh: PolytopalMesh) -> list[Entry]:
        """Return the plan of the first iteration on a mesh."""
        times = self._targets.times
        knots = times.repeat(2) if self._targets.steady else first_knots(times, self._tables)
        return _plan(mesh, np.full(mesh.num_cells, _FIRST_DEGREE), knots)

    def assess(self, proposal: Proposal, before: QuantityAssessment | None) -> QuantityAssessment:
        if before is None:
            return self._first_assessment(proposal.plan)
        try:
            return self._assessment(proposal.plan, before.errors)
        except MemoryError as error:
            if before.plan[0].space.mesh.comm.size > 1 and not isinstance(error, MemoryShortage):
                raise  # the other ranks may know nothing of it
            raise Stop("memory", str(error)) from None
        except ConvergenceError as error:
            raise Stop("limit", f"A solve on a finer mesh has failed. {error}") from None

    def propose(self, latest: QuantityAssessment, tolerance: float | None) -> Proposal:
        if latest.errors.stalls.max() >= _MOST_STALLS:
            raise Stop("limit", "Refinement has ceased to reduce the error.")
        V = latest.plan[0].space
        reduction = _AIM / max(latest.total, _AIM)
        candidates = Candidates(
            unwrap(V),
            latest.errors.contributions,
            self._hierarchy.can_split(V.mesh),
            can_halve(knots_of(latest.plan)),
            latest.refactorisation_cost,
            reduction,
            hp=latest.total > _RAISE_DEGREES_ABOVE,
        )
        if latest.total > 1 and candidates.attainable < _LEAST_ATTAINABLE:
            raise Stop("limit", "The cells or the steps are as small as round-off allows.")
        needed = np.clip(reduction ** (-1 / _CONVERGENCE_RATE), _LEAST_GROWTH**2, _MOST_GROWTH)
        growth, reason = min(needed, self._clock.affordable_growth(latest.seconds)), "max_seconds"
        while growth >= _LEAST_GROWTH:
            choice = candidates.choose(_LEAST_GROWTH, growth)
            plan = self._refined(latest.plan, choice, latest.refactorisation_cost)
            if fits_into_memory(unwrap(_enriched(plan[0].space)), len(plan)):
                return Proposal(plan)
            growth, reason = growth / 2, "memory"
        raise Stop(reason)

    def describe(self, latest: QuantityAssessment) -> str:
        return f"the errors are up to {latest.total:.3g} times the accuracy"

    def _first_assessment(self, plan: list[Entry]) -> QuantityAssessment:
        """Run the first iteration, on finer meshes if a nonlinear solve fails on the coarsest."""
        for _ in range(_MOST_RETRIES * self._problem.nonlinear):
            mesh = plan[0].space.mesh
            try:
                return self._assessment(plan, None)
            except ConvergenceError as error:
                if self._clock.has_run_out():
                    raise
                log(mesh.comm, "Splitting all cells after a failure. %s", error)
            splits = np.full(mesh.num_cells, 2 / mesh.dim)
            choice = Choice(splits, np.zeros(mesh.num_cells, bool), np.zeros(len(plan), np.int64))
            plan = self._refined(plan, choice, refactorisation_cost=0)
        return self._assessment(plan, None)

    def _assessment(self, plan: list[Entry], before: QuantityErrors | None) -> QuantityAssessment:
        """Solve on a plan and on its enriched space, and estimate the errors."""
        start = self._clock.elapsed()
        V, run = plan[0].space, self._runner.run
        # The first iteration looks for rough data, and is finished whatever the time.
        stops, clock = (self._targets.times, None) if before is None else (None, self._clock)
        with run(V, knots_of(plan), clock, stops) as plain:
            result, knots = plain.result, plain.knots
        del plain  # frees its solver
        with run(_enriched(V), knots, clock) as enriched:
            if len(enriched.knots) > len(knots):  # both solutions need the same slabs
                with run(V, enriched.knots, clock) as plain:
                    result = plain.result
            errors = self._targets.errors(result, enriched, before)
        return QuantityAssessment(
            first_plan(V, enriched.knots.tolist()),
            result,
            float(errors.ratios.max()),
            before is not None and _confirms(errors, before),
            errors,
            self._clock.elapsed() - start,
            enriched.solver.refactorisation_cost,
        )

    def _refined(
        self, plan: list[Entry], choice: Choice, refactorisation_cost: float
    ) -> list[Entry]:
        """Return the plan that comes from another one by the chosen refinements."""
        V, knots = plan[0].space, knots_of(plan)
        degrees = unwrap(V).degrees + choice.raised
        costs = cell_work(V.mesh.dim, degrees)
        mesh, parents = self._hierarchy.changed(V.mesh, choice.splits, costs)
        if not self._targets.steady:
            knots = evened(halved(knots, choice.halvings, self._tables), refactorisation_cost)
        return _plan(mesh, fetch(mesh.comm, degrees, parents), knots)


def _confirms(errors: QuantityErrors, before: QuantityErrors) -> bool:
    """Tell whether an estimate can be trusted, given that of the iteration before.

    It can if it or the sum of its contributions has fallen. An estimate that has grown may have
    begun to show a feature that the coarser mesh has missed.
    """
    fallen = errors.contributions.total <= SLOWEST_DECAY * before.contributions.total
    return bool(fallen or errors.ratios.max() <= before.ratios.max(initial=_SAFE_RATIO))


def _plan(mesh: PolytopalMesh, degrees: Ints, knots: Floats) -> list[Entry]:
    V = SlabSpace(mesh, degrees, scheme="tensor", time_degree=_TIME_DEGREE)
    return first_plan(V, knots.tolist())


def _enriched(V: SlabSpace) -> SlabSpace:
    """Return the space with one degree more in space and in time."""
    return SlabSpace(V.mesh, unwrap(V).degrees + 1, scheme="tensor", time_degree=_TIME_DEGREE + 1)
