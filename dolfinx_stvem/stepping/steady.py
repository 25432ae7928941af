"""The steady state that a body reaches from its start, as a run of slabs that have no length.

The first attempt is one step with ``1 / τ = 0``. Its result counts if :mod:`.analysis.feedback`
shows that the body moves to it. Otherwise the body is followed by implicit Euler steps in
pseudo-time, with the data held fixed, and the attempt is repeated whenever it slows down.
"""

import math
from dataclasses import replace
from typing import NamedTuple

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
from dolfinx_stvem.stepping.step_error import peaks
from dolfinx_stvem.util.arrays import NO_INDICES, Floats
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import extremes, first_row, on_any_rank

#: Within this share of the range of the temperatures, a law counts as straight. Otherwise a jump
#: of a law would stop the march.
_RESOLUTION = 1e-3

#: A body is at rest if it moves by less than these shares of that range and of its temperature.
_AT_REST = 1e-9
_ROUND_OFF = 1e-12

#: A solve has not converged if this share of the heat that flows goes missing.
_MOST_IMBALANCE = 0.1

#: The steady equations are tried again once the change in a step has fallen by this factor.
_SLOWED = 3

#: The body runs away if its temperature grows by this factor, or if it still grows in a step that
#: is this share of the time so far.
_GROWTH = 1e20
_BLOW_UP = 1e-14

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


class _Move(NamedTuple):
    """The way from one state to another.

    Attributes:
        changes: The change of each cell's mean.
        shifts: Where the first state lies, as seen from the second.
        distance: The largest change of a mean.
        bounds: The least and the largest temperature that the body has had, up to the second.
    """

    changes: Floats
    shifts: Shifts
    distance: float
    bounds: tuple[float, float]

    @property
    def spread(self) -> float:
        """The width of the bounds."""
        return self.bounds[1] - self.bounds[0]

    @property
    def at_rest(self) -> bool:
        """Whether the two states are the same, to the accuracy of a solve."""
        return self.distance <= _AT_REST * self.spread + _ROUND_OFF * max(map(abs, self.bounds))

    @property
    def short(self) -> bool:
        """Whether the way is too short for the bends of a law to matter."""
        return self.at_rest or self.distance <= _RESOLUTION * self.spread


class PseudoTransient(SteadyStep):
    """The steady state of a nonlinear problem. All steps but the last are formally rejected."""

    _problem: DiscreteProblem
    _steps: PseudoSteps
    #: The state that the body has reached, and the bounds of its temperatures so far.
    _state: Snapshot
    _bounds: tuple[float, float]

    def __init__(self, V: SlabSpace) -> None:
        super().__init__(V)
        self._attempts = 0
        #: The rejections since the body has last moved notably, and how far it has moved since.
        self._rejections = 0
        self._progress = 0.0
        self._tries_steady = False
        #: Whether the body is at rest in the longest step, so that no later attempt can differ.
        self._final = False
        #: The size of the temperatures after the first step.
        self._size = 0.0
        #: The change in the last step, and the largest since the steps have last been shortened.
        self._distance = math.inf
        self._fastest = 0.0

    def propose(self, integrator: TimeIntegrator) -> Step:
        steady = super().propose(integrator)
        self._attempts += 1
        if self._attempts == 1:
            self._problem = integrator.solver.problem
            self._steps = PseudoSteps(self._problem)
            self._state = starting_state(self._problem, integrator.state, integrator.t)
            self._bounds = _bounds(self._state)
            return steady
        if self._attempts > _MOST_ATTEMPTS:
            raise ConvergenceError(
                f"the body has not come to rest in {_MOST_ATTEMPTS} steps in pseudo-time. It may "
                "oscillate, or a front may move slowly. Follow it with solve, or pass a guess at "
                "the steady state as the problem's initial"
            )
        length = math.inf if self._tries_steady else self._steps.length
        self._tries_steady = False
        return steady._replace(length=length, before=self._state)

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        balance = solved.iterate.balance
        missing = balance.missing / (balance.flowing or 1)
        if "balance" in solved.result.warnings and missing > _MOST_IMBALANCE:
            self.failed(step, NewtonFailure("the heat does not balance"))
            return False
        move = self._move_to(solved.result.before)
        if step.length < math.inf:
            self._review_step(solved, move)
            return False
        if objection := self._objection(solved, move):
            self.failed(step, NewtonFailure(objection))
        return not objection

    def failed(self, step: Step, error: ConvergenceError) -> None:
        if not isinstance(error, NewtonFailure) or self._final:
            raise error
        comm = self._problem.space.mesh.comm
        log(comm, "Rejected a step of %g in pseudo-time: %s.", step.length, error.cause)
        if step.length == math.inf:
            return
        self._steps.reject()
        self._fastest = 0.0
        self._rejections += 1
        if self._rejections > _MOST_REJECTIONS:
            hint = error.hint or "Refine the mesh, or make the laws smoother"
            cause = f"even in a step of {step.length:.2g} in pseudo-time, {error.cause}"
            raise type(error)(cause, hint) from error.__cause__

    def _objection(self, solved: SolvedSlab, move: _Move) -> str:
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
        if move.short or not any(feedback.of_terms):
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
        anchored = [facet_cells[term.ambient(instant)[0]] for term in linear]
        cracks = [NO_INDICES]
        for term, of_term in zip(problem.terms, feedback.of_terms, strict=True):
            anchored.append(of_term.anchored_cells if of_term else term.anchored_cells())
            cracks.append(of_term.cracks if of_term else NO_INDICES)
        floating = floating_cells(problem, np.concatenate(anchored), np.concatenate(cracks))
        return on_any_rank(problem.space.mesh.comm, floating)

    def _review_step(self, solved: SolvedSlab, move: _Move) -> None:
        """Go on from the end of a step in pseudo-time, or prepare a shorter one."""
        steps = self._steps
        step = Step(solved.result.interval, steps.length)
        feedback = FeedbackAnalysis(solved, move.shifts)
        error = 0.0 if move.at_rest else steps.error(move.changes, move.spread, feedback.ordered)
        # Without order, the control of the error must do, but that is blind to a short move.
        stable = error <= 1 and (not (feedback.ordered or move.short) or feedback.is_stable())
        loop_gain = feedback.loop_gain() if stable and not move.short else 0.0
        if not (stable and loop_gain < 1):
            cause = "it is not accurate" if error > 1 else "it may have passed a steady state"
            self.failed(step, NewtonFailure(cause))
            return
        log(
            solved.result.comm,
            "A step of %g in pseudo-time moved by %g.",
            step.length,
            move.distance,
        )
        steps.accept(move.changes, error, loop_gain)
        taken = PseudoStep(solved.iterate.unknowns, solved.iterate.fields.facet_temperature)
        self._state = replace(solved.result.before, pseudo_step=taken)
        self._progress += move.distance
        if self._progress > _RESOLUTION * move.spread:
            self._progress, self._rejections = 0.0, 0
        size = max(map(abs, move.bounds))
        self._size = self._size or size
        spreads = np.ptp(self._bounds) < (1 - _RESOLUTION) * move.spread
        self._bounds = move.bounds
        if size > _GROWTH * self._size or (spreads and step.length < _BLOW_UP * steps.elapsed):
            raise self._runaway()
        if step.length == steps.longest:
            self._final = move.at_rest
            if not self._final and move.distance > 0.9 * self._distance:
                raise self._runaway()
            self._distance = move.distance
        self._tries_steady = self._final or _SLOWED * move.distance < self._fastest
        slows = self._tries_steady or steps.length < step.length / 2
        self._fastest = move.distance if slows else max(self._fastest, move.distance)

    def _move_to(self, state: Snapshot) -> _Move:
        """Measure the way from the state that the body has reached to another."""
        back = self._state.field - state.field
        variations = _variations(state, back)
        shifts = Shifts(
            np.minimum(back[:, 0] - variations, 0), np.maximum(back[:, 0] + variations, 0)
        )
        _, distance = extremes(state.space.mesh.comm, np.abs(back[:, 0]))
        low, high = _bounds(state)
        bounds = min(low, self._bounds[0]), max(high, self._bounds[1])
        return _Move(-back[:, 0], shifts, float(distance), bounds)

    def _runaway(self) -> ConvergenceError:
        """Return the error of a body that does not come to rest."""
        mesh = self._problem.space.mesh
        means = self._state.field[:, 0]
        _, largest = extremes(mesh.comm, np.abs(means))
        rows = np.column_stack([means, mesh.cells.centroids])
        u, *point = first_row(mesh.comm, rows[np.abs(means) == largest])
        return ConvergenceError(
            "Newton's method has found none that the body reaches from its start. The temperature "
            f"runs away: followed in time, it passes {u:.3g} in the cell at {coordinates(point)} "
            "and does not slow down. There may be no steady state at all. Check that the sources "
            "do not outgrow the losses, and that heat can leave and enter each part, also through "
            "films and contacts whose laws are 0"
        )


def _variations(state: Snapshot, polynomials: Floats) -> Floats:
    """Estimate how far a polynomial on each cell departs from its mean."""
    return peaks(state.space, polynomials * (np.arange(polynomials.shape[1]) > 0))


def _bounds(state: Snapshot) -> tuple[float, float]:
    """Estimate the least and the largest temperature of a state. This is collective."""
    means, variations = state.field[:, 0], _variations(state, state.field)
    low, high = extremes(state.space.mesh.comm, np.append(means - variations, means + variations))
    return float(low), float(high)
