"""The quantities that a user wants, their times and their accuracies."""

from collections.abc import Mapping

import numpy as np

from dolfinx_stvem.adapt.quantities.runs import Run
from dolfinx_stvem.analysis.adjoint.march import BackwardMarch
from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.analysis.contributions import Contributions, contributions
from dolfinx_stvem.analysis.unbounded import on_a_point_source
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Maximum, Minimum, Power, Quantity
from dolfinx_stvem.solution.quantities.values import quantity_values
from dolfinx_stvem.solution.solution import Solution, record_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.space.times import time_slack
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes

#: The adjoint only marks, so it is solved to this relative residual.
_FEW_DIGITS = 1e-2

#: The solvers leave errors of this share of a value, which no refinement removes.
_SOLVER_ERROR = 1e-9


class Goals:
    """Some quantities, each to an accuracy at some times. All methods are collective.

    Args:
        problem: The problem.
        mesh: One of its meshes.
        times: The start and the later times, or the one time of a steady state.
        accuracy: The absolute error that each quantity may have.

    Attributes:
        times: As given.
        steady: Whether the steady state is wanted.
        quantities: The quantities.
        infinite: Whether each quantity is known to be infinite at each time.
    """

    def __init__(
        self,
        problem: ProblemData,
        mesh: MeshData,
        times: Floats,
        accuracy: Mapping[Quantity, float],
    ) -> None:
        self.times = times
        self.steady = len(times) == 1
        self.quantities = list(accuracy)
        self._accuracies = np.array(list(accuracy.values()))
        before = np.append(times[:1], times[1:] - 4 * np.spacing(np.abs(times[1:])))
        self.infinite = np.column_stack(
            [on_a_point_source(problem, mesh, quantity, before) for quantity in accuracy]
        )
        self.infinite[0] &= self.steady
        #: Whether each value has a say. A power at the start is infinite after a sudden change.
        self._counted = ~self.infinite
        self._counted[0] &= [self.steady or not isinstance(q, Power) for q in accuracy]

    def values(self, result: Solution | SteadyState, enriched: Run) -> Floats:
        """Return the values ``(2, times, quantities)`` of two results, or 0 if they have no say."""
        values = np.array(
            [
                quantity_values(record_of(one), self.quantities, self.times)
                for one in (result, enriched.result)
            ]
        )
        if not self.steady:
            # No mesh keeps the projection of a datum that jumps from overshooting.
            problem = enriched.solver.problem
            seen = problem.quadrature.diagnostics.range_of(problem.data.initial_data)
            low, high = extremes(
                problem.space.mesh.comm, np.array(seen if seen[0] <= seen[1] else [])
            )
            columns = [isinstance(quantity, Maximum | Minimum) for quantity in self.quantities]
            values[:, 0, columns] = values[:, 0, columns].clip(low, high) if low <= high else 0
        return values * self._counted

    def accuracies(self, values: Floats) -> Floats:
        """Return the error that each of some values may have, as far as the solvers allow."""
        attainable = np.maximum(self._accuracies, _SOLVER_ERROR * np.abs(values).max(axis=0))
        return np.where(self._counted, attainable, np.inf)

    def split_error(self, enriched: Run, weights: Floats) -> Contributions:
        """Split the error of a weighted sum of the values among the cells and the slabs."""
        record = record_of(enriched.result)
        # The values at the start have no adjoint, but those just after it have the same errors.
        times = self.times.copy()
        times[0] += 0 if self.steady else 4 * time_slack(*record.slabs[0].interval)
        objective = Objective(record, self.quantities, times, weights)
        return contributions(record.slabs, BackwardMarch(objective, _FEW_DIGITS, enriched.solver))
