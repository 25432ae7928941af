"""The controllers that choose their steps to meet a tolerance."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solution.restart import Quench, RestartState
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import ConvergenceError, NewtonFailure, ToleranceNotReached
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.stepping.growth import Growth, measure_growth
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller
from dolfinx_stvem.stepping.quench import find_quench, first_step_of_quench, quench_allowance
from dolfinx_stvem.stepping.step_error import step_error
from dolfinx_stvem.stepping.step_size import StepSizeController
from dolfinx_stvem.stepping.tables.planner import TablePlanner
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import Comm, extremes

#: A guess at the slabs of a run, for the choice of a solver.
_TYPICAL_STEPS = np.arange(8.0).repeat(6)

#: A tolerance below this share of the temperature is lost in round-off.
_ROUND_OFF = 1e-13

#: The search for the edges of tables begins within so many of the last steps.
_FIRST_LOOK = 8

#: The user is warned if, at the rate of the latest edges, so many more will each end a slab.
_MANY_EDGES = 200_000
_LATEST_EDGES = 100

#: The user is warned if the error is thought to exceed this multiple of the tolerance.
_PROMISED = 2


class ChosenSteps(Controller):
    """The base of the controllers that choose the slabs between some stops.

    Args:
        comm: The ranks.
        stops: The times that must be knots.
        tolerance: The error that is acceptable.
        restart: The state of the run that is continued.
    """

    def __init__(self, comm: Comm, stops: Floats, tolerance: float, restart: RestartState) -> None:
        self.comm = comm
        self.stops = stops
        self.tolerance = tolerance
        self.step_size = StepSizeController(stops, restart.steps)
        self.tables = TablePlanner(comm, restart.responses)
        self._edge_stops: deque[float] = deque(maxlen=_LATEST_EDGES)

    def next_step(self, integrator: TimeIntegrator, allowed: float) -> Step:
        """Return the step to try, on which the tables in time err by no more than a temperature."""
        step_size, tables, t = self.step_size, self.tables, integrator.t
        tables.enter(integrator.solver.problem, allowed)
        size = tables.edge_size(t, step_size.step_after_edge)
        step_size.expect_edge(size)
        if size > 0 and t not in self._edge_stops:
            self._edge_stops.append(t)
        last, longest = step_size.steps(t)
        # With a step to spare, an edge is seen with all that follows it.
        horizon = min(t + 2 * longest, step_size.next_stop(t))
        reach = tables.reach(t, t + _FIRST_LOOK * last, horizon)
        interval, length = step_size.propose(t, *reach)
        while tables.error(interval) > 1:
            reach = tables.reach(t, interval[1], interval[1])
            interval, length = step_size.propose(t, *reach)
        return Step(interval, length, checked=True)

    def tables_allow(self, step: Step, solved: SolvedSlab) -> bool:
        """Tell whether the error of the tables is still small enough, as a slab has measured it."""
        load_has_grown = self.tables.measure(solved)
        error = self.tables.error(step.interval)
        if error > 1:
            message = "Rejected the slab [%g, %g]: its tables err by %.3g times what is allowed."
            log(self.comm, message, *step.interval, error)
            if load_has_grown:  # as a film's does with its drive. A short slab would forget that.
                self.step_size.halve(step.interval)
        return error <= 1

    def accept_step(self, step: Step, error: float) -> None:
        """Choose the next step after a slab that is good enough."""
        self.step_size.accept(step.interval, step.length, error)
        if (size := self.tables.edge_size(step.interval[0], step.length)) > self.tables.allowed:
            self.step_size.record_edge(step.length, error, size)

    def warnings(self) -> AccuracyWarnings:
        stops, end = self._edge_stops, float(self.stops[-1])
        if len(stops) < _LATEST_EDGES:
            return {}
        expected = len(stops) * (end - stops[-1]) / (stops[-1] - stops[0])
        count = min(expected, self.tables.count_edges(stops[-1], end))
        if count < _MANY_EDGES:
            return {}
        return {
            "edges": "The ripple of a table of of_time exceeds the tolerance, so the slabs end at "
            f"its edges, of which about {count:.1g} are still to come. If only its mean effect "
            "matters, raise the tolerance, or give the steps without one."
        }

    def failed(self, step: Step, error: ConvergenceError) -> None:
        """Cut a slab on which Newton's method has failed."""
        if not isinstance(error, NewtonFailure):
            raise error
        log(self.comm, "Rejected the slab [%g, %g]: %s.", *step.interval, error.cause)
        self.step_size.cut(step.interval, error)

    def explain(self, t: float, error: ConvergenceError) -> str:
        return f"The tolerance {self.tolerance:g} has been met up to t = {t:.12g}. There, {error}."

    def growth_error(self, step: Step, growth: Growth | None, allowed: float) -> float:
        """Return the error that an instability will make of a slab's, over a temperature."""
        slabs_to_go = (float(self.stops[-1]) - step.interval[0]) / step.length
        return growth.step_error(slabs_to_go, allowed) if growth else 0.0

    def first_step(self, problem: DiscreteProblem) -> float:
        """Guess a step that is short for the run, and for diffusion through the body."""
        through_the_body = problem.medium.diffusion_time(problem.space.mesh.size)
        return min(float(self.stops[-1] - self.stops[0]), through_the_body) / 16


class TemperatureTolerance(ChosenSteps):
    """The slabs whose :mod:`.step_error` is within a tolerance, which is a temperature.

    Args:
        spaces: The space between each two stops.
        stops: The times that must be knots.
        tolerance: The error that is acceptable.
        restart: The state of the run that is continued.
    """

    def __init__(
        self, spaces: Sequence[SlabSpace], stops: Floats, tolerance: float, restart: RestartState
    ) -> None:
        super().__init__(spaces[0].mesh.comm, stops, tolerance, restart)
        self._spaces = spaces
        self._quench = restart.quench
        self._started = False
        #: What an instability has made of the errors of the slabs so far.
        self._grown_error = 0.0

    def propose(self, integrator: TimeIntegrator) -> Step:
        index = self.step_size.last_stop(integrator.t)
        integrator.enter(self._spaces[index], _TYPICAL_STEPS)
        if not self._started:
            self._begin(integrator, float(self.stops[index + 1]))
        space = integrator.solver.problem.space
        order = space.time_degree + 1
        self.step_size.orders = order if space.scheme.product else 1, order
        self.step_size.refactorisation_cost = integrator.solver.refactorisation_cost
        return self.next_step(integrator, self.tolerance)

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        assert self._quench is not None
        if not self.tables_allow(step, solved):
            return False
        slab = solved.result
        allowed = self.tolerance * quench_allowance(self._quench, slab.t1, slab.space)
        perturbations = solved.perturbations()
        error = step_error(solved, perturbations, allowed)
        error = max(error - self.tables.ripple_in_jump(step.interval), 0.0)
        growth = measure_growth(solved) if error <= 1 else None
        error = max(error, self.growth_error(step, growth, allowed))
        if error > 1:
            message = "Rejected the slab [%g, %g]: its error is %.3g times what is allowed."
            log(self.comm, message, *step.interval, error)
            self._check_digits(slab.before)
            self.step_size.reject(step.interval, error, min(p.jump for p in perturbations))
            return False
        self._grown_error = (
            growth.magnified(self._grown_error) + growth.observed_error if growth else 0
        )
        if allowed > self.tolerance:  # the first instants say nothing of the slabs to come
            self.step_size.keep_step()
        else:
            self.accept_step(step, error)
        return True

    def warnings(self) -> AccuracyWarnings:
        if self._grown_error <= _PROMISED * self.tolerance:
            return super().warnings()
        return {
            **super().warnings(),
            "growth": "A law heats the body the more the warmer it is, as in an ignition, and may "
            "have magnified the errors of earlier steps beyond the tolerance. The rise may come "
            'too early or too late. Lower the tolerance, or use scheme="tensor" with a higher '
            "time_degree, and compare the results.",
        }

    def restart_state(self) -> RestartState:
        return RestartState(self.step_size.history, self._quench, responses=self.tables.state)

    def _begin(self, integrator: TimeIntegrator, first_stop: float) -> None:
        """Look for a quench, and choose the first step."""
        problem, state, t = integrator.solver.problem, integrator.state, integrator.t
        quench: Quench = self._quench or find_quench(
            problem, state, (t, first_stop), self.tolerance
        )
        self._check_digits(state, quench.gap)
        if t < quench.origin + quench.duration:
            self.step_size.begin(first_step_of_quench(quench, self.tolerance, problem.space))
        else:
            self.step_size.begin(self.first_step(problem))
        self._quench = quench
        self._started = True

    def _check_digits(self, state: Snapshot, gap: float = 0) -> None:
        """Refuse a tolerance that a temperature, or its gap to the ambient, has no digits for."""
        size = max(float(extremes(self.comm, np.abs(state.field[:, 0]))[1]), gap)
        if self.tolerance < _ROUND_OFF * size:
            raise ToleranceNotReached(
                f"the temperature is {size:.3g}, and its round-off exceeds the tolerance. Raise "
                f"that to at least {_ROUND_OFF * size:.1g}, or mend data that make the temperature "
                "run away"
            )
