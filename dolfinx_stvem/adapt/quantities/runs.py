"""A run on one space, whose slabs are halved where a solve fails."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.quantities.knots import can_halve, halved
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.errors import ConvergenceError, NewtonFailure
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import step_lengths
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller, time_loop
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.stepping.steady import PseudoTransient, SteadyStep
from dolfinx_stvem.stepping.steady_start import SteadyGuess
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap

#: If a solve fails on so small a share of a planned slab, the step is not the cause.
_SMALLEST_SHARE = 2.0**-10


class Run(NamedTuple):
    """A result, its knots, and its solver."""

    result: Solution | SteadyState
    knots: Floats
    solver: SlabSolver


@contextmanager
def run(
    problem: ProblemData,
    V: SlabSpace,
    knots: Floats,
    settings: Settings,
    before_a_slab: Callable[[float], None],
) -> Iterator[Run]:
    """Solve between some knots, or for the steady state if they are equal. This is collective.

    The solver stays open within the ``with`` block.

    Args:
        problem: What to solve.
        V: The space.
        knots: The knots, to which the run may add.
        settings: The user's choices.
        before_a_slab: It is called with the start of each slab, and may raise an exception.
    """
    times = float(knots[0]), float(knots[-1])
    steady = times[0] == times[1]
    start = SteadyGuess if steady else InitialDatum
    integrator = TimeIntegrator(problem, settings, times, start(times[0]))
    at_rest = PseudoTransient if problem.nonlinear else SteadyStep
    slabs = []
    with closing(time_loop(integrator, at_rest(V) if steady else _Halving(V, knots))) as loop:
        while not integrator.finished:
            before_a_slab(integrator.t)
            slabs.append(next(loop))
        result = SteadyState(unwrap(slabs[0]), V) if steady else Solution(slabs)
        yield Run(result, np.array([times[0], *(slab.t1 for slab in slabs)]), integrator.solver)


class _Halving(Controller):
    """The slabs between some knots on one space. One on which Newton's method fails is halved."""

    def __init__(self, V: SlabSpace, knots: Floats) -> None:
        self._space = V
        self._planned = self._knots = knots
        self._lengths = step_lengths(knots)

    def propose(self, integrator: TimeIntegrator) -> Step:
        integrator.enter(self._space, self._lengths)
        i = bisect_right(self._knots, integrator.t) - 1
        interval = self._knots.item(i), self._knots.item(i + 1)
        return Step(interval, self._lengths.item(i), later_knots=self._knots[i + 2 :])

    def failed(self, step: Step, error: ConvergenceError) -> None:
        t0 = step.interval[0]
        planned = np.diff(self._planned)[bisect_right(self._planned, t0) - 1]
        too_short = step.length <= _SMALLEST_SHARE * planned or not can_halve(
            np.array(step.interval)
        )
        if too_short or not isinstance(error, NewtonFailure):
            raise error
        self._knots = halved(self._knots, (self._knots[:-1] == t0) * 1)
        self._lengths = step_lengths(self._knots)

    def explain(self, t: float, error: ConvergenceError) -> str:
        return f"At t = {t:g}, {error}."
