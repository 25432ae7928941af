"""An objective that also reads the means of cells, at knots."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.solution.quantities.weights import ResultWeights
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.util.arrays import Floats


class ObjectiveWithMeans(Objective):
    """An :class:`Objective`, plus a weighted sum of the cells' mean temperatures at some knots.

    Args:
        solution: As for an objective, but without substeps.
        quantities: As for an objective.
        times: As for an objective. They are knots.
        weights: As for an objective.
        of_means: For some of the times, the weight of each cell of this rank.
    """

    def __init__(
        self,
        solution: SolutionData,
        quantities: Sequence[Quantity],
        times: Floats,
        weights: Floats,
        of_means: Mapping[float, Floats],
    ) -> None:
        super().__init__(solution, quantities, times, weights)
        self._of_means = of_means

    def add_derivative(self, slab: SlabResult, total: ResultWeights) -> None:
        super().add_derivative(slab, total)
        if slab.t1 in self._of_means:
            top = legendre_ends(slab.space.time_degree)[1]
            total.field[:, :, 0] += np.outer(self._of_means[slab.t1], top)
