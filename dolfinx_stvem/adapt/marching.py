"""The controller whose meshes and steps follow the solution, within shares of a tolerance."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import space_and_time
from dolfinx_stvem.adapt.remeshing import Remesher
from dolfinx_stvem.analysis.estimate import Estimator
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.solution.restart import ErrorBudget, RestartState
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import BudgetExceeded
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.stepping.growth import measure_growth
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.interpolation import interpolation_error
from dolfinx_stvem.stepping.step_error import unseen_error
from dolfinx_stvem.stepping.tolerance import ChosenSteps
from dolfinx_stvem.terms.common.stacks import slab_stacks
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage

#: A guess at the slabs on one mesh, for the choice of a solver.
_TYPICAL_STEPS = np.ones(4)

#: The share of a slab's allowance that the step may take.
_FOR_THE_STEP = 0.4

#: Of the mesh and the step, one is left alone while its error is below this share of the other's.
_MINOR = 0.3

#: What a slab costs besides its unknowns, in unknowns.
_OVERHEAD = 10_000

#: Before the first slab, a run is taken to have had so many of its kind.
_SLABS_AT_THE_START = 7

#: A first slab that is shorter than this share of the run is not of the kind of the later ones.
_SINGULAR = 1e-3


class Goal(NamedTuple):
    """What a user asks of an adaptive march.

    Attributes:
        tolerance: The largest total of the error estimate.
        hp: Whether degrees may change.
        dofs_of_a_slab: The most unknowns that one slab may have.
        dofs_of_all: The most unknowns that all slabs may have together.
    """

    tolerance: float
    hp: bool
    dofs_of_a_slab: float
    dofs_of_all: float


class _SquaredErrors(NamedTuple):
    """The squared estimate of a slab, its two parts, and the mesh's part on each cell."""

    whole: float
    of_the_mesh: float
    of_the_step: float
    of_cells: Floats


class AdaptiveSlabs(ChosenSteps):
    """The slabs and the meshes whose estimates add up to no more than a tolerance.

    Args:
        hierarchy: The meshes.
        V: The space to try first.
        stops: The times that must be knots.
        goal: What to reach.
        restart: The state of the adaptive run that is continued.
    """

    def __init__(
        self, hierarchy: Hierarchy, V: SlabSpace, stops: Floats, goal: Goal, restart: RestartState
    ) -> None:
        super().__init__(V.mesh.comm, stops, goal.tolerance, restart)
        self._goal = goal
        self._budget = restart.budget or ErrorBudget()
        self._remesher = Remesher(hierarchy, V, goal.hp, restart)
        self._least_cost = V.num_dofs + _OVERHEAD
        #: The unknowns of the slabs that have been accepted.
        self._dofs = 0
        self._estimator: Estimator | None = None
        self._started = False

    def propose(self, integrator: TimeIntegrator) -> Step:
        if not self._started:
            self._check_budget()
        V = self._remesher.space()
        if V is not integrator.space:
            self._estimator = None  # so that two are never held at once
            integrator.enter(V, _TYPICAL_STEPS, provisional=True)
        problem = integrator.solver.problem
        if not self._started:
            self.step_size.begin(self.first_step(problem))
            self._started = True
        step = self.next_step(integrator, self._allowed_temperature(problem.space, problem.medium))
        self._prepare_estimator(problem)
        return step

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        if not self.tables_allow(step, solved):
            return False
        slab = solved.result
        errors = self._estimate(slab)
        order = slab.space.time_degree + 1  # long steps have shown no more than most of it
        self.step_size.orders = max(order / 2, 1), max(0.8 * order, 1)
        cost = slab.space.num_dofs + _OVERHEAD
        allowed = self._share(slab, cost) * (self.tolerance**2 - self._budget.spent)
        for_the_mesh = (1 - _FOR_THE_STEP) * allowed
        step_error = math.sqrt(errors.of_the_step / (_FOR_THE_STEP * allowed))
        if errors.whole > allowed:
            self._reject(step, solved, errors, for_the_mesh, step_error)
            return False
        law_error = self._law_error(step, solved)
        if law_error > 1:
            message = "Rejected the slab [%g, %g]: its laws err by %.3g times what is allowed."
            log(self.comm, message, *step.interval, law_error)
            self._shorten(step, solved, law_error)
            return False
        self.accept_step(step, max(step_error, law_error))
        budget = self._budget
        self._budget = ErrorBudget(
            budget.spent + errors.whole, budget.slabs + 1, budget.cost + cost
        )
        self._dofs += slab.space.num_dofs
        self._remesher.accept(slab, errors.of_cells, for_the_mesh)
        return True

    def restart_state(self) -> RestartState:
        assert self._estimator is not None
        remesher = self._remesher
        return RestartState(
            steps=self.step_size.history,
            budget=self._budget,
            meshes=remesher.history,
            coarsening=remesher.coarsening,
            refined=remesher.refined,
            capacity_factor=self._estimator.medium.capacity_factor,
            responses=self.tables.state,
        )

    def _check_budget(self) -> None:
        """Refuse to continue a run whose earlier slabs have used up the tolerance."""
        if self._budget.spent >= self.tolerance**2:
            raise ValueError(
                f"The slabs before start have the estimate {self._budget.spent**0.5:.3g}, which "
                f"leaves nothing of the tolerance {self.tolerance:g}. It holds for the whole run: "
                "raise it."
            )

    def _prepare_estimator(self, problem: DiscreteProblem) -> None:
        """Refuse a space that has too many unknowns, and else make its estimator."""
        room = min(self._goal.dofs_of_a_slab, self._goal.dofs_of_all - self._dofs)
        if problem.space.num_dofs > room:
            raise BudgetExceeded(
                f"a slab needs more than the {room:.3g} unknowns that max_dofs allows. Raise that, "
                "the tolerance or the degree"
            )
        if self._estimator is None or self._estimator.medium is not problem.medium:
            with stage("local matrices"):
                stacks = problem.batches.keep_stacks()
            self._estimator = Estimator(problem.space, problem.medium, stacks)

    def _estimate(self, slab: SlabResult) -> _SquaredErrors:
        assert self._estimator is not None
        with stage("estimate"):
            estimator = self._estimator
            if estimator.medium is not slab.medium:  # a law gives each slab its own coefficients
                estimator = Estimator(slab.space, slab.medium, slab_stacks(slab.space, slab.medium))
            squares = estimator.squares(slab)
        spatial, temporal = space_and_time(slab, squares)
        sums = [squares.whole.sum(), spatial.sum(), (temporal + squares.from_pulses).sum()]
        whole, of_the_mesh, of_the_step = reduce(slab.comm, sums).tolist()
        return _SquaredErrors(whole, of_the_mesh, of_the_step, spatial)

    def _law_error(self, step: Step, solved: SolvedSlab) -> float:
        """Measure what the estimate cannot see of laws, as a multiple of what is allowed.

        That is their course between the nodes in time, and the growth of an instability.
        """
        slab = solved.result
        if not slab.problem.nonlinear:
            return 0.0
        mesh = slab.space.mesh
        allowed = self._allowed_temperature(slab.space, slab.medium)
        table = unseen_error(solved, solved.perturbations(), interpolation_error(solved))
        squares = reduce(self.comm, slab.element_measures @ (table**2).sum(axis=(1, 2)))
        unseen = math.sqrt(squares * slab.inverse_step / mesh.volume) / allowed
        return max(unseen, self.growth_error(step, measure_growth(solved), allowed))

    def _allowed_temperature(self, space: Discretisation, medium: Medium) -> float:
        """Return what the errors that are measured as temperatures may be. This is collective.

        An error of that size has the tolerance as its energy, if it varies across the whole body
        and lasts for the whole run.
        """
        conductance = reduce(self.comm, space.mesh.cells.measures @ medium.conductivity.sizes)
        duration = self.stops[-1] - self.stops[0]
        return self.tolerance * space.mesh.size / math.sqrt(conductance * duration)

    def _share(self, slab: SlabResult, cost: float) -> float:
        """Return the share of what is left of the squared tolerance that a slab may take.

        That is its share of the remaining time, or of the remaining costs if these are at most
        twice those so far. The former alone would fail a quench, whose error hardly falls with the
        step. Either leaves something for all later slabs.
        """
        budget = self._budget
        duration = (slab.t1 - slab.t0) / (self.stops[-1] - slab.t0)
        if budget.slabs:
            typical = budget.cost / budget.slabs
        else:
            typical = self._least_cost if duration < _SINGULAR else cost
        return max(duration, 0.5 * cost / (cost + budget.cost + _SLABS_AT_THE_START * typical))

    def _reject(
        self,
        step: Step,
        solved: SolvedSlab,
        errors: _SquaredErrors,
        for_the_mesh: float,
        step_error: float,
    ) -> None:
        """Refine the mesh, shorten the step, or do both."""
        shorter = step_error > 1 and errors.of_the_step > _MINOR * errors.of_the_mesh
        finer = not shorter or errors.of_the_mesh > max(for_the_mesh, _MINOR * errors.of_the_step)
        log(
            self.comm,
            "Rejected the slab [%g, %g]: the errors of its step and of its mesh are %.3g and %.3g "
            "times what is allowed.",
            *step.interval,
            step_error,
            math.sqrt(errors.of_the_mesh / for_the_mesh),
        )
        depth = self._remesher.refine(solved.result, errors.of_cells, for_the_mesh) if finer else 2
        if shorter:  # far below the square of the cells, a step inflates their indicators
            self._shorten(step, solved, step_error, most=4**depth)

    def _shorten(self, step: Step, solved: SolvedSlab, error: float, most: float = 16) -> None:
        jump = min(perturbation.jump for perturbation in solved.perturbations())
        jump = min(jump, self.tables.first_edge(step.interval))
        self.step_size.reject(step.interval, error, jump, most)
