"""A run on one space, whose slabs are cut where a solve fails or the data are rough."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.iterations import Stop
from dolfinx_stvem.adapt.quantities.budget import Clock
from dolfinx_stvem.adapt.quantities.knots import shared_lengths, within
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.errors import ConvergenceError, NewtonFailure, OutOfRange
from dolfinx_stvem.solver.ranges import can_go_on
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver, SolvedSlab
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.stepping.growth import measure_growth
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller, time_loop
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.stepping.steady import PseudoTransient, SteadyStep
from dolfinx_stvem.stepping.steady_start import SteadyGuess
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.progress import TimeBar

#: A slab is not cut if it is so small a share of the planned one. Its length is then not to blame.
_SMALLEST_SHARE = 2.0**-10

#: With rough data, a slab may be so many times as long as its distance to the next stop,
#: which is a time at which the quantities are wanted.
_GRADING = 3

#: An instability may grow by e to this power in a slab. Much longer ones damp it at any degree.
_MOST_GROWTH = 2


class OpenRun(NamedTuple):
    """A result with its knots, and the solver whose factorisations its adjoint can use."""

    result: Solution | SteadyState
    knots: Floats
    solver: SlabSolver


class Runner(NamedTuple):
    """The runs of a problem.

    Attributes:
        problem: What to solve.
        settings: The user's choices.
        shown: Whether this rank shows a progress bar.
    """

    problem: ProblemData
    settings: Settings
    shown: bool

    @contextmanager
    def run(
        self, V: SlabSpace, knots: Floats, clock: Clock | None, stops: Floats | None = None
    ) -> Iterator[OpenRun]:
        """Solve, and keep the solver open within a ``with`` block. This is collective.

        Args:
            V: The space.
            knots: The knots, to which the run may add. Two equal ones stand for the steady state.
            clock: If it runs out before a slab, the iterations stop.
            stops: Some of the knots, towards which the slabs are graded if the data are rough.
        """
        t0, t1 = float(knots[0]), float(knots[-1])
        steady = t0 == t1
        start = SteadyGuess(t0) if steady else InitialDatum(t0)
        integrator = TimeIntegrator(self.problem, self.settings, (t0, t1), start)
        at_rest = PseudoTransient if self.problem.nonlinear else SteadyStep
        controller = at_rest(V) if steady else _SlabsWithCuts(V, knots, stops)
        slabs = []
        with closing(time_loop(integrator, controller)) as loop:
            shown = self.shown and not steady
            with closing(TimeBar(t0, t0, t1)) if shown else nullcontext() as bar:
                while not integrator.finished:
                    if clock and clock.has_run_out():
                        raise Stop("max_seconds")
                    slabs.append(next(loop))
                    if bar:
                        bar.advance(integrator.t)
            result = SteadyState(unwrap(slabs[0]), V) if steady else Solution(slabs)
            yield OpenRun(result, np.array([t0, *(slab.t1 for slab in slabs)]), integrator.solver)


class _SlabsWithCuts(Controller):
    """The slabs between some knots on one space, which are cut if they cannot serve.

    That is so if Newton's method fails, if the slab ends beyond the range of a law, or if two
    degrees would miss something alike. They do if an instability grows much within the slab, and
    if the slab ends shortly before a stop and its data are far from a polynomial in time.
    """

    #: The problem on the space, which is known once a step has been proposed.
    _problem: DiscreteProblem

    def __init__(self, V: SlabSpace, knots: Floats, stops: Floats | None) -> None:
        self._space = V
        self._stops = np.zeros(0) if stops is None else stops
        self._planned = self._knots = knots
        self._lengths = shared_lengths(knots)

    def propose(self, integrator: TimeIntegrator) -> Step:
        integrator.enter(self._space, self._lengths)
        self._problem = integrator.solver.problem
        i = bisect_right(self._knots, integrator.t) - 1
        t0, t1 = self._knots[i : i + 2].tolist()
        distance = (self._stops[self._stops >= t1] - t1).min(initial=np.inf)
        checked = bool(_GRADING * distance < t1 - t0)
        return Step((t0, t1), self._lengths.item(i), checked, later_knots=self._knots[i + 2 :])

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        rough = [p for p in solved.perturbations() if p.ratio == np.inf] if step.checked else []
        if rough and self._cut(step, min(p.jump for p in rough)):
            return False
        if not can_go_on(self._problem, solved.result) and self._cut(step):
            return False
        growth = measure_growth(solved)
        return not (growth and growth.exponent > _MOST_GROWTH and self._cut(step))

    def failed(self, step: Step, error: ConvergenceError) -> None:
        if not isinstance(error, NewtonFailure):
            raise error
        if not self._cut(step):
            cause = f"even on a slab of the length {step.length:.2g}, {error.cause}"
            hint = "Check that the temperature does not run away, and make the laws smoother"
            raise type(error)(
                cause, error.hint if isinstance(error, OutOfRange) else hint
            ) from error.__cause__

    def explain(self, t: float, error: ConvergenceError) -> str:
        return f"At t = {t:g}, {error}."

    def _cut(self, step: Step, jump: float = np.inf) -> bool:
        """Cut a slab at a jump of the data or else in the middle. Tell whether it has been."""
        t0, t1 = step.interval
        planned = np.diff(self._planned)[bisect_right(self._planned, t0) - 1]
        cuts = within(t0, t1, [[jump]]) or within(t0, t1, [[(t0 + t1) / 2]])
        if not cuts or step.length <= _SMALLEST_SHARE * planned:
            return False
        self._knots = np.union1d(self._knots, cuts)
        self._lengths = shared_lengths(self._knots)
        return True
