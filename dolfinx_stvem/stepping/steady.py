"""The steady state that a body reaches from its start, as a run of slabs that have no length.

The first attempt is one step with ``1 / τ = 0``. Its result counts if :mod:`.analysis.feedback`
shows that the body moves to it. Otherwise the body is followed by implicit Euler steps in
pseudo-time, with the data held fixed, and the attempt is repeated whenever it slows down.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from dolfinx_stvem.analysis.feedback import FeedbackAnalysis
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.materials.shifted_law import Shifts
from dolfinx_stvem.materials.state import PseudoStep
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import ConvergenceError, NewtonFailure
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller
from dolfinx_stvem.stepping.pseudo_time import PseudoSteps
from dolfinx_stvem.stepping.steady_start import floating_cells, starting_state
from dolfinx_stvem.stepping.trajectory import Move, Trajectory
from dolfinx_stvem.util.arrays import NO_INDICES
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import extremes, on_any_rank

#: A move within this share of the range of the temperatures is not tested for having passed a
#: steady state. Otherwise no step could cross a jump of a law.
_RESOLUTION = 1e-5

#: A solve has not converged if this share of the heat that flows, or has flowed, goes missing.
_MOST_IMBALANCE = 0.1

#: The steady equations are tried again once the change in a step has fallen by this factor.
_SLOWED = 3

#: The march is given up after so many attempts, or after so many rejections without progress.
_MOST_ATTEMPTS = 5000
_MOST_REJECTIONS = 20


class SteadyStep(Controller):
    """The single slab of a steady state on a space, which serves if it has no other."""

    def __init__(self, V: SlabSpace) -> None:
        self._space = V

    def propose(self, integrator: TimeIntegrator) -> Step:
        integrator.enter(self._space, np.ones(1))
        return Step((integrator.t, integrator.t), math.inf)

    def explain(self, t: float, error: ConvergenceError) -> str:
        return f"For the steady state, {error}."


class PseudoTransient(SteadyStep):
    """The steady state of a nonlinear problem.

    The loop shall return the steady state alone. So :meth:`review` accepts nothing else, and keeps
    the good steps in pseudo-time in a :class:`Trajectory`, from whose end the next attempt starts.
    An attempt at the steady equations is a step of infinite length.
    """

    # These are made in the first proposal, when the problem has been discretised.
    _problem: DiscreteProblem
    _steps: PseudoSteps
    _trajectory: Trajectory

    def __init__(self, V: SlabSpace) -> None:
        super().__init__(V)
        self._attempts = 0
        #: The rejections at each milestone of the trajectory.
        self._rejections: Counter[int] = Counter()
        #: Whether the next attempt is one at the steady equations.
        self._tries_steady = False
        #: Whether the body is at rest in the longest step, so that no later attempt can differ.
        self._last_attempt = False
        #: The longest move since the steps have been shortened or the steady equations tried.
        self._longest_move = 0.0
        #: The largest flow of heat in any step so far.
        self._largest_flow = 0.0

    def propose(self, integrator: TimeIntegrator) -> Step:
        steady = super().propose(integrator)
        self._attempts += 1
        if self._attempts == 1:
            self._problem = integrator.solver.problem
            self._steps = PseudoSteps(self._problem)
            self._trajectory = Trajectory(starting_state(self._problem, integrator.t))
            return steady
        if self._attempts > _MOST_ATTEMPTS:
            raise ConvergenceError(
                f"the body has not come to rest in {_MOST_ATTEMPTS} steps in pseudo-time. A front "
                "may move slowly. Pass a guess at the steady state as the problem's initial"
            )
        length = math.inf if self._tries_steady else self._steps.length
        self._tries_steady = False
        return steady._replace(length=length, before=self._trajectory.state)

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        balance = solved.iterate.balance
        flowing = max(balance.flowing, self._largest_flow)
        if "balance" in solved.result.warnings and balance.missing > _MOST_IMBALANCE * flowing:
            self.failed(step, NewtonFailure("the heat does not balance"))
            return False
        move = self._trajectory.move_to(_state_of(solved))
        if step.length < math.inf:
            self._review_step(step, solved, move)
            return False
        if objection := self._objection(solved, move):
            self.failed(step, NewtonFailure(objection))
        return not objection

    def failed(self, step: Step, error: ConvergenceError) -> None:
        if not isinstance(error, NewtonFailure) or self._last_attempt:
            raise error
        comm = self._problem.space.mesh.comm
        log(comm, "Rejected a step of %g in pseudo-time: %s.", step.length, error.cause)
        if step.length == math.inf:
            return
        self._steps.reject()
        self._longest_move = 0.0
        milestone = self._trajectory.milestones
        self._rejections[milestone] += 1
        if self._rejections[milestone] > _MOST_REJECTIONS:
            hint = error.hint or "Refine the mesh, or make the laws smoother"
            cause = f"even in a step of {step.length:.2g} in pseudo-time, {error.cause}"
            raise type(error)(cause, hint) from error.__cause__

    def _objection(self, solved: SolvedSlab, move: Move) -> str:
        """Say why a root of the steady equations is not known to be reached, or return ``""``."""
        comm = solved.result.comm
        # Conduction spreads a distance from the root over the whole body.
        (down, _), (_, up) = extremes(comm, np.column_stack(move.shifts))
        shifts = Shifts(*(np.full(len(move.changes), shift) for shift in (down, up)))
        feedback = FeedbackAnalysis(solved, shifts)
        if not feedback.is_stable():
            if move.at_rest:
                raise ConvergenceError(
                    "the body rests in a state that is unstable, so the least disturbance decides "
                    "where it goes. Pass an initial that is a little warmer or a little colder"
                )
            return "the root is unstable"
        if move.short or not any(feedback.of_terms):  # nothing can lie in between
            return ""
        if self._floats(solved.result.span, feedback):
            return "the laws do not fix the level of the root"
        if not (feedback.ordered and feedback.loop_gain() < 1):
            return "another steady state may come first"
        return ""

    def _floats(self, instant: Span, feedback: FeedbackAnalysis) -> bool:
        """Tell whether some part of the body could rest at another level than that of a root."""
        problem = self._problem
        facet_cells = problem.space.mesh.facet_cells
        linear = [term for term in problem.conditions.terms if term.linear]
        facets_of = problem.space.moments.facets_of
        anchored = [facet_cells[facets_of(term.ambient(instant).dofs)] for term in linear]
        cracks = [NO_INDICES]
        for term, of_term in zip(problem.terms, feedback.of_terms, strict=True):
            anchored.append(of_term.anchored_cells if of_term else term.anchored_cells())
            cracks.append(of_term.cracks if of_term else NO_INDICES)
        floating = floating_cells(problem, np.concatenate(anchored), np.concatenate(cracks))
        return on_any_rank(problem.space.mesh.comm, floating)

    def _review_step(self, step: Step, solved: SolvedSlab, move: Move) -> None:
        """Go on from the end of a step in pseudo-time, or reject it."""
        steps = self._steps
        feedback = FeedbackAnalysis(solved, move.shifts)
        error = 0.0 if move.at_rest else steps.error(move.changes, move.spread, feedback.ordered)
        if error > 1:
            return self.failed(step, NewtonFailure("it is not accurate"))
        # Without order, the error reveals an instability, unless the move is too short to show it.
        if (feedback.ordered or move.short) and not feedback.is_stable():
            return self.failed(step, NewtonFailure("its result is unstable"))
        loop_gain = 0.0 if move.within(_RESOLUTION) else feedback.loop_gain()
        if not loop_gain < 1:
            return self.failed(step, NewtonFailure("it may have passed a steady state"))
        log(solved.result.comm, "Moved by %g in %g of pseudo-time.", move.distance, step.length)
        self._advance(solved, move)
        steps.accept(move.changes, error, loop_gain)
        self._plan_steady_attempt(step, move)

    def _advance(self, solved: SolvedSlab, move: Move) -> None:
        """Make the end of a step the start of the next."""
        iterate = solved.iterate
        taken = PseudoStep(iterate.unknowns, iterate.fields.facet_temperature, move.size)
        end = replace(_state_of(solved), pseudo_step=taken)
        self._trajectory.advance(end, move, self._steps)
        self._largest_flow = max(self._largest_flow, iterate.balance.flowing)

    def _plan_steady_attempt(self, step: Step, move: Move) -> None:
        """Decide after an accepted step whether the steady equations are tried next."""
        self._last_attempt = move.at_rest and step.length == self._steps.longest
        slowed = _SLOWED * move.distance < self._longest_move
        self._tries_steady = self._last_attempt or slowed
        # A move that is shorter only because its step is shorter does not show a slower body.
        shortened = self._steps.length < step.length / 2
        if self._tries_steady or shortened:
            self._longest_move = 0.0
        self._longest_move = max(self._longest_move, move.distance)


def _state_of(solved: SolvedSlab) -> Snapshot:
    """Return the solution of a slab without length, which its result holds as its own start."""
    return solved.result.before
