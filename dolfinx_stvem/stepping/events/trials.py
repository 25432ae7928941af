"""The solves that the search for events makes beside those of the controller."""

from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator


class Trials:
    """Solves on parts of a slab, and knows which came last, as only that one can be accepted.

    Args:
        integrator: The integrator.
        slab: The slab that it has solved last.

    Attributes:
        problem: The problem on the slab's space.
    """

    def __init__(self, integrator: TimeIntegrator, slab: SlabResult) -> None:
        self._integrator = integrator
        self._latest = slab
        self.problem = integrator.solver.problem

    def solve(self, t0: float, t1: float, before: Snapshot | None = None) -> SolvedSlab:
        """Solve between two times, from a state or else from the slab's start. It is collective."""
        solved = self._integrator.solve(Step((t0, t1), t1 - t0, before=before))
        self._latest = solved.result
        return solved

    def shortened(self, slab: SlabResult, t: float) -> SlabResult:
        """Return the solution from the start of a slab to a time, as the last solve."""
        if self._latest.interval != (slab.t0, t):
            self.solve(slab.t0, t, slab.before)
        return self._latest
