"""The quantities that a user wants, their times and their accuracies."""

from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.adapt.quantities.runs import OpenRun
from dolfinx_stvem.analysis.adjoint.march import BackwardMarch
from dolfinx_stvem.analysis.quantities.contributions import Contributions, contributions
from dolfinx_stvem.analysis.quantities.errors import QuantityErrors
from dolfinx_stvem.analysis.quantities.hidden_peaks import HiddenPeaks
from dolfinx_stvem.analysis.quantities.narrow_facets import NarrowFacets
from dolfinx_stvem.analysis.quantities.objective import ObjectiveWithMeans
from dolfinx_stvem.analysis.quantities.unbounded import on_a_point_source
from dolfinx_stvem.analysis.quantities.uncertainty import Uncertainty
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Maximum, Minimum, Power, Probe, Quantity
from dolfinx_stvem.solution.quantities.values import quantity_values
from dolfinx_stvem.solution.result import SolutionData
from dolfinx_stvem.solution.solution import Solution, record_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.space.times import find_slab
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce

#: The adjoint only marks, so it is solved to this relative residual.
_FEW_DIGITS = 1e-2

#: The solvers leave errors of this share of a value, which no refinement removes.
_SOLVER_ERROR = 1e-9


class Targets:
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
        # A source that is switched off at one of the times still counts there.
        before = np.append(times[:1], times[1:] - 4 * np.spacing(np.abs(times[1:])))
        self.infinite = np.column_stack(
            [on_a_point_source(problem, mesh, quantity, before) for quantity in accuracy]
        )
        self.infinite[0] &= self.steady
        #: Whether each value counts. A power at the start is infinite after a sudden change.
        self._counted = ~self.infinite
        self._counted[0] &= [self.steady or not isinstance(q, Power) for q in accuracy]

    def errors(
        self, result: Solution | SteadyState, enriched: OpenRun, before: QuantityErrors | None
    ) -> QuantityErrors:
        """Estimate the errors of a result, given the enriched run and the iteration before."""
        records = record_of(result), record_of(enriched.result)
        values = np.array([quantity_values(one, self.quantities, self.times) for one in records])
        if not self.steady:
            values[:, 0] = self._without_overshoots(values[:, 0], enriched.solver.problem)
        values *= self._counted
        differences = np.abs(values[1] - values[0])
        problem, narrow = enriched.solver.problem, NarrowFacets(records[1].slabs[0].space)
        uncertainties = dict(self._uncertainties(records, values, problem, narrow, before))
        for index, (excess, _) in uncertainties.items():
            differences[index] = max(differences[index], excess)

        def split(weights: Floats) -> Contributions:
            """Split the error of a weighted sum of the values among the cells and the slabs."""
            slabs = records[1].slabs
            known = np.zeros(slabs[0].space.mesh.num_cells)
            of_means: dict[float, Floats] = {}
            for index, (_, shares) in uncertainties.items():
                known += abs(weights[index]) * differences[index] * shares
                # The cause of a cell's uncertainty may lie elsewhere, which only an adjoint finds.
                t = self.times.item(index[0])
                of_means[t] = of_means.get(t, 0) + weights[index] * shares
            objective = ObjectiveWithMeans(
                records[1], self.quantities, self.times, weights, of_means
            )
            march = BackwardMarch(objective, _FEW_DIGITS, enriched.solver)
            parts = contributions(slabs, march, records[0].slabs[0].before, known, narrow)
            return parts.explaining(float(np.vdot(np.abs(weights), differences)), slabs)

        attainable = np.maximum(self._accuracies, _SOLVER_ERROR * np.abs(values[1]).max(axis=0))
        accuracies = np.where(self._counted, attainable, np.inf)
        return QuantityErrors.of(values[0], values[1], differences, accuracies, split, before)

    def _without_overshoots(self, values: Floats, problem: DiscreteProblem) -> Floats:
        """Clip the extremes at the start to the range of the initial datum.

        No mesh keeps the projection of a datum that jumps from overshooting. An earlier result
        jumps a little between all its cells. It has no such range, and its extremes are dropped.
        """
        low, high = problem.quadrature.diagnostics.range_of(problem.data.initial_data)
        low, high = reduce(problem.space.mesh.comm, [-low, high], MPI.MAX) * [-1, 1]
        clipped = values.clip(low, high) if low <= high else 0
        return np.where(
            [isinstance(q, Maximum | Minimum) for q in self.quantities], clipped, values
        )

    def _uncertainties(
        self,
        records: Sequence[SolutionData],
        values: Floats,
        problem: DiscreteProblem,
        narrow: NarrowFacets,
        before: QuantityErrors | None,
    ) -> Iterator[tuple[tuple[int, int], Uncertainty]]:
        """Yield the index and the uncertainty of each extreme or probe that has one."""
        hidden = HiddenPeaks(problem, None if self.steady else self.times[0])
        kinds = Maximum | Minimum | Probe if hidden.possible else Maximum | Minimum
        judged = self._counted & [isinstance(quantity, kinds) for quantity in self.quantities]
        judged[0] &= self.steady
        has_extremes = any(isinstance(quantity, Maximum | Minimum) for quantity in self.quantities)
        for i in np.flatnonzero(judged.any(axis=1)).tolist():
            states = [record.at(self.times[i]) for record in records]
            of_heat, of_ambients = hidden.at(states[1], self.times[i])
            peaks = of_heat + of_ambients
            if has_extremes:  # at a probe, the adjoint finds their effect
                slab = records[1].slabs[find_slab(records[1].times, self.times[i])[0]]
                peaks += narrow.peaks(problem, slab)
            for j in np.flatnonzero(judged[i]).tolist():
                match quantity := self.quantities[j]:
                    case Maximum() | Minimum():
                        earlier = before.estimates[i, j] if before else 0.0
                        extremes = values[:, i, j]
                        found = Uncertainty.of_extreme(quantity, states, extremes, earlier, peaks)
                        yield (i, j), found
                    case Probe():
                        found = Uncertainty.of_probe(quantity, states[1], of_heat)
                        if found.excess > np.ptp(values[:, i, j]):
                            yield (i, j), found
