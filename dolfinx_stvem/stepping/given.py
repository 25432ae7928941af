"""The controller of a run whose slabs the user has given."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import takewhile

from dolfinx_stvem.analysis.film_pulses import FilmPulses
from dolfinx_stvem.solver.errors import ConvergenceError, OutOfRange
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import step_lengths
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings


class GivenSteps(Controller):
    """The slabs between some knots, each with its space. Those in a row on one share a solver."""

    def __init__(self, spaces: Sequence[SlabSpace], knots: Floats) -> None:
        self._spaces = spaces
        self._knots = knots
        self._times: list[float] = knots.tolist()
        self._lengths = step_lengths(knots)
        self._pulses = FilmPulses(float(knots[-1]))

    def propose(self, integrator: TimeIntegrator) -> Step:
        index, t0, t1 = self._slab_from(integrator.t)
        V = self._spaces[index]
        if V is not integrator.space:
            later = range(index, len(self._spaces))
            on_this_space = list(takewhile(lambda i: self._spaces[i] is V, later))
            integrator.enter(V, self._lengths[on_this_space])
        length = self._lengths.item(index) if t0 == self._times[index] else t1 - t0
        return Step((t0, t1), length, later_knots=self._knots[index + 2 :])

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        self._pulses.add(solved)
        return True

    def warnings(self) -> AccuracyWarnings:
        return self._pulses.warnings()

    def explain(self, t: float, error: ConvergenceError) -> str:
        index, t0, t1 = self._slab_from(t)
        message = f"On slab {index}, [{t0:g}, {t1:g}], {error}."
        if isinstance(error, OutOfRange):
            message += (
                " A step that is too long overshoots too: pass a tolerance, or shorter steps."
            )
        return message

    def _slab_from(self, t: float) -> tuple[int, float, float]:
        """Return the number, the start and the end of the slab from a knot or an event on."""
        index = bisect_right(self._times, t) - 1
        return index, t, self._times[index + 1]
