"""The march of the adjoint, from the last slab of a run back to its start."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack
from itertools import groupby

import numpy as np

from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.assembly.problem import rediscretise
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.quantities.weights import ResultWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver
from dolfinx_stvem.util.timing import stage

#: The relative residual to which the adjoint of a slab with laws is solved by default.
_TOLERANCE = 1e-9


class BackwardMarch:
    """The adjoint of each slab that an objective depends on, from the last one to the first.

    The slabs, their meshes and the rules for their data are held fixed, and the data must not have
    changed since the solve. Iterating is collective.

    Args:
        objective: The objective.
        tolerance: The relative residual at which the iteration on a slab with laws stops.
        solver: A solver of the run that is still open. It serves the slabs that it has solved.
        end: The derivative of the objective by the end of the last slab, if another run goes on
            from there.

    Attributes:
        weights: The derivative of the objective by the state that the march has reached. After the
            last iteration, this is the state before the first slab.
    """

    def __init__(
        self,
        objective: Objective,
        tolerance: float = _TOLERANCE,
        solver: SlabSolver | None = None,
        end: StateWeights | None = None,
    ) -> None:
        self._objective = objective
        self._tolerance = tolerance
        self._open_solver = solver
        self.weights = end or StateWeights.zeros(objective.slabs[-1].space)

    def __iter__(self) -> Generator[SlabAdjoint, None, None]:
        for _, run in groupby(reversed(self._objective.slabs), key=lambda slab: slab.conditions):
            slabs = list(run)
            with ExitStack() as stack:
                solver = self._solver(slabs, stack)
                for slab in slabs:
                    yield self._step(solver, slab)
        self._objective.add_start_derivative(self.weights)

    def _solver(self, slabs: Sequence[SlabResult], stack: ExitStack) -> SlabSolver:
        """Return a solver for slabs with the same terms. If it is new, the stack closes it."""
        conditions, data = slabs[0].conditions, slabs[0].adjoint_data
        if self._open_solver and self._open_solver.problem.conditions is conditions:
            return self._open_solver
        with stage("data"):
            problem = rediscretise(slabs[0].problem, conditions)
        of_newton = Options({}, data.options.prefix)  # the adjoint is linear
        options = data.options.without_absolute_tolerance()
        settings = Settings(data.solver, options, of_newton, conditions.degree)
        steps = np.array([slab.adjoint_data.step if not slab.steady else 1.0 for slab in slabs])
        return stack.enter_context(SlabSolver(problem, settings, steps))

    def _step(self, solver: SlabSolver, slab: SlabResult) -> SlabAdjoint:
        """Solve the adjoint of a slab, and go on to its start."""
        weights = ResultWeights.of_end(slab, self.weights)
        self._objective.add_derivative(slab, weights)
        try:
            adjoint = SlabAdjoint(solver, slab, weights, self._tolerance)
        except ConvergenceError as error:
            error.args = (f"For the adjoint of {slab.name}, {error}.",)
            raise
        self.weights = adjoint.of_start()
        return adjoint
