"""The state of a run between its slabs: the time, the temperature, and the current solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from dolfinx_stvem.analysis.maximum_principle import MaximumPrinciple
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.restart import RestartState
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver, SolvedSlab
from dolfinx_stvem.space.search_history import SearchHistory, SearchState
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import PROBES_IN_A_RUN, Interval, Run, Span
from dolfinx_stvem.stepping.start import Continuation, Start
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings, warn_once
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.timing import stage


class Step(NamedTuple):
    """A slab to try.

    Attributes:
        interval: Its start and its end.
        length: Its length as the matrix shall have it, which is the same number for all slabs that
            differ by round-off alone. It is infinite for a steady state.
        checked: Whether the slab may be rejected. Its data are then checked against the polynomials
            in time, and the next attempt finds no trace of it.
        before: The state to start from, if it is not the one that the run has reached.
        later_knots: The ends of the slabs that are planned after it, if they are known.
    """

    interval: Interval
    length: float
    checked: bool = False
    before: Snapshot | None = None
    later_knots: Floats | None = None


class TimeIntegrator:
    """A context manager that solves the slabs of a run, and goes on from those that are accepted.

    All methods are collective. :meth:`enter` must come before the first slab.

    Args:
        problem: The problem.
        settings: The user's choices.
        times: The user's first and last time. They are equal for a steady state.
        start: The start of the run, which may lie between them.
        searches: What the run that is continued has found in its data.

    Attributes:
        t: The time that has been reached.
        finished: Whether no slab is left.
        space: The user's space of the next slab.
        solver: The solver on that space.
        state: The solution at the time that has been reached.
    """

    solver: SlabSolver
    state: Snapshot

    def __init__(
        self,
        problem: ProblemData,
        settings: Settings,
        times: Interval,
        start: Start,
        searches: SearchState | None = None,
    ) -> None:
        self._problem = problem
        self._settings = settings
        first, self._end = times
        self._resolution = (self._end - first) / PROBES_IN_A_RUN or math.inf
        self._start = start
        self._history = SearchHistory(searches)
        self._run = Run(start.t, resumed=isinstance(start, Continuation))
        self.t = start.t
        self.finished = first < self._end <= start.t
        self.space: SlabSpace | None = None
        self._open_solver = ExitStack()
        self._principle: MaximumPrinciple | None = None
        self._warned: set[str] = set()
        self._undo: Callable[[], None] | None = None

    def __enter__(self) -> TimeIntegrator:
        return self

    def __exit__(self, *_: object) -> None:
        self._open_solver.close()

    def enter(self, V: SlabSpace, steps: Floats, provisional: bool = False) -> None:
        """Go on in a space, unless that is the current one.

        Args:
            V: The space.
            steps: The lengths of the slabs to come, or a guess, for the choice of a solver.
            provisional: Whether the space may be given up before a slab is accepted. Otherwise the
                user is warned at once if it does not suit the problem.
        """
        if V is self.space:
            return
        self._open_solver.close()
        space = unwrap(V).revolved(self._problem.symmetry)
        if self._settings.options.need_symmetry:
            space = space.with_one_gradient()
        with stage("data"):
            problem, self.state = self._start.prepare(
                self._problem, space, self._settings.quadrature_degree
            )
        if not provisional:
            warn_once(problem.warnings, self._warned)
        self.space = V
        self._steps = steps
        self._open(problem)

    def solve(self, step: Step) -> SolvedSlab:
        """Solve on a slab, without going on from it."""
        problem = self.solver.problem
        if self._undo is not None:
            self._undo()
        self._undo = problem.save_state() if step.checked else None
        degree = problem.space.time_degree if step.checked else None
        self._history.begin_slab()
        first, later = self._start.from_datum, step.later_knots
        span = Span(*step.interval, first, self._resolution, degree, self._history, later)
        return self.solver.solve(span, step.length, step.before or self.state)

    def accept(
        self,
        result: SlabResult,
        restart: RestartState,
        of_the_steps: AccuracyWarnings,
        events: tuple[Crossing, ...],
    ) -> Slab:
        """Go on from the end of a slab, and give its warnings.

        Args:
            result: The slab that has been solved last.
            restart: The state of the controller after it.
            of_the_steps: The warnings of the controller.
            events: The events at its end.
        """
        assert self.space is not None
        problem = self.solver.problem
        if self._principle is None:
            self._principle = MaximumPrinciple(self.state)
            self._principle.admit_temperatures(*self._start.temperature_range(problem, self.state))
        self.t = result.t1
        self.finished = self.t >= self._end
        self._continue_from(result.end())
        self._undo = None
        self._principle.admit_terms(problem.terms)
        steady = result.steady
        overshoots = self._principle.check(self.state, None if steady else self.t, self.finished)
        of_the_search = {} if steady else self._history.accept_slab(self.t)
        warnings = {**result.warnings, **of_the_steps, **of_the_search, **overshoots}
        warn_once(warnings, self._warned)
        if (searches := self._history.state) is not restart.searches:
            restart = replace(restart, searches=searches)
        accepted = result._replace(run=self._run, restart=restart, warnings=warnings)
        return Slab(accepted, self.space, events)

    def refresh(self) -> None:
        """Take up the changes that the user has made to the coefficients since the last slab."""
        if self.finished:
            return
        problem = self.solver.problem.refreshed()
        if problem is not self.solver.problem:
            self._open_solver.close()
            self._open(problem)
            self._continue_from(
                self.state.in_medium(problem.medium, self.state.enthalpy_correction)
            )

    def _continue_from(self, state: Snapshot) -> None:
        self.state = state
        self._start = Continuation(self.t, state)

    def _open(self, problem: DiscreteProblem) -> None:
        solver = SlabSolver(problem, self._settings, self._steps)
        self.solver = self._open_solver.enter_context(solver)
        self._undo = None
