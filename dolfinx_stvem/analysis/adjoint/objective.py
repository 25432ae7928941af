"""A weighted sum of quantities at some times, and its derivative by what a result keeps."""

from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.quantities import Power, Quantity
from dolfinx_stvem.solution.instants import sort_times
from dolfinx_stvem.solution.quantities.reader import TemperatureReader
from dolfinx_stvem.solution.quantities.values import reader_of
from dolfinx_stvem.solution.quantities.weights import ResultWeights, SparseWeights
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.space.times import find_slabs
from dolfinx_stvem.util.arrays import Floats


class Objective:
    """The sum of ``weights * quantity_values(solution, quantities, times)``. It is collective.

    Args:
        solution: The slabs of one run, or a steady state.
        quantities: The quantities.
        times: The times, in any order. A steady state answers for any.
        weights: The weights, of the shape ``(times, quantities)``.

    Attributes:
        quantities: The quantities.
        problem: The problem of the run.
        start_weights: The weight of each quantity in the state before the first slab.
        slabs: The slabs up to that of the last time. No later one has any effect.
    """

    def __init__(
        self, solution: SolutionData, quantities: Sequence[Quantity], times: Floats, weights: Floats
    ) -> None:
        self.quantities = quantities
        self.problem = solution.slabs[0].problem
        by_space, at_start, _ = sort_times(solution, times)
        # At the start, temperatures are those of the state before the first slab.
        of_state = np.array([not isinstance(quantity, Power) for quantity in quantities], bool)
        self.start_weights = weights[at_start].sum(axis=0) * of_state
        weights = weights.copy()
        weights[at_start] *= ~of_state
        self.slabs = solution.slabs[: find_slabs(solution.times, times)[0].max(initial=0) + 1]
        #: For the ``t1`` of each slab that holds some of the times: the weights of all such slabs
        #: on its space, and its position among them.
        self._derivatives: dict[float, tuple[SparseWeights, int]] = {}
        for rows, instants in by_space:
            total = SparseWeights()
            for quantity, column in zip(quantities, weights[rows].T, strict=True):
                reader = reader_of(instants.slabs[0], quantity)
                if len(counted := np.flatnonzero(column)):
                    reader.add_derivative(instants.part(counted), column[counted], total)
            self._derivatives |= {slab.t1: (total, i) for i, slab in enumerate(instants.slabs)}

    @classmethod
    def without_quantities(cls, solution: SolutionData) -> Self:
        """Return the empty sum at the end of a solution that only a later run reads."""
        return cls(solution, [], solution.times[-1:], np.zeros((1, 0)))

    def add_derivative(self, slab: SlabResult, total: ResultWeights) -> None:
        """Add the derivative by one of the :attr:`slabs`, with all others held fixed."""
        if slab.t1 in self._derivatives:
            weights, position = self._derivatives[slab.t1]
            weights.add_to(position, slab, total)

    def add_start_derivative(self, total: StateWeights) -> None:
        """Add the derivative by the state before the first slab, with the slabs held fixed."""
        state = self.slabs[0].before
        for quantity, weight in zip(self.quantities, self.start_weights, strict=True):
            if weight:
                reader = cast(TemperatureReader, reader_of(state, quantity))
                reader.add_state_derivative(state, weight, total)
